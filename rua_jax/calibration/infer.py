"""`infer`: the posterior for a log likelihood that the user writes, or for a NumPyro model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from rua_jax.calibration.fixed import FixedUnknowns, NumPyroTarget, as_sample, fixed_shapes
from rua_jax.calibration.options import check_options, earlier_run, posterior_of
from rua_jax.calibration.posterior import Posterior
from rua_jax.calibration.sampler import Run, Sampler
from rua_jax.errors import InputError
from rua_jax.execution.digests import Applied
from rua_jax.execution.log_likelihood import LogLikelihood
from rua_jax.execution.provenance import earlier_runs, stamped
from rua_jax.execution.resuming import checkpoints
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.result import conclude
from rua_jax.tracing import Key, as_stream
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.numpyro_model import NumPyroModel
from rua_jax.variables.parameters import Interval, Sample
from rua_jax.variables.unknowns import Theta


class _Factors(eqx.Module):
    """The log likelihoods of all the data so far. If `resuming`, the last is told apart."""

    factors: tuple[LogLikelihood, ...]
    resuming: bool = eqx.field(static=True)

    def __call__(self, prior: Inputs, values: Theta) -> tuple[Array, Any]:
        x = as_sample(prior, values)
        *earlier, last = (factor(x) for factor in self.factors)
        return (last, sum(earlier)) if self.resuming else (last + sum(earlier), None)


def _numpyro_posterior(model: NumPyroModel, method: Sampler, run: Run) -> Posterior:
    # These only name the sites and give their shapes: the model holds the prior.
    sites = Inputs({name: Interval(np.zeros(shape), 0) for name, shape in model.shapes})
    target = NumPyroTarget(model.dimension, model)
    return posterior_of(target, method, method._run(target, run), sites, sites.names)


@stoppable
def infer(
    log_likelihood: Callable[[Sample], Any] | NumPyroModel,
    prior: Inputs | Posterior | Sampler | None = None,
    method: Sampler | None = None,
    *,
    key: Key = 0,
    on_nan: str = "error",
    throw: bool = True,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of everything in `prior` that is not constant.

    `log_likelihood(x)` sees each variable and each unknown parameter by name, and may return minus
    infinity. Where it is NaN, `on_nan` raises an `"error"` or takes the point as `"impossible"`.
    The prior may be an earlier result of `infer`. A `NumPyroModel` brings its own.
    """
    if isinstance(log_likelihood, NumPyroModel) and method is None and isinstance(prior, Sampler):
        prior, method = None, prior
    method = check_options("infer", method, on_nan, throw)
    run = Run(as_stream(key), on_nan == "error", progress)
    options = {"method": method, "key": run.stream, "on_nan": on_nan}
    if isinstance(log_likelihood, NumPyroModel):
        if prior is not None:
            raise InputError("A NumPyroModel holds its own prior: pass only the method.")
        with checkpoints.analysis("infer", model=log_likelihood, **options):
            posterior = _numpyro_posterior(log_likelihood, method, run)
        return conclude(stamped(posterior, "infer", key, method=method, on_nan=on_nan), throw)

    earlier: tuple[LogLikelihood, ...] = ()
    before = prior if isinstance(prior, Posterior) else None
    if isinstance(prior, Posterior):
        prior._require_data()
        if prior.target is None and prior.fit is None:
            raise InputError(
                "A loaded posterior has no log likelihood, which is code. Call infer with the "
                "first prior, and a log likelihood of all the data."
            )
        score = getattr(prior.target, "score", None)
        if not isinstance(score, _Factors):
            raise InputError(
                "infer can go on only from its own posterior of a log likelihood. Pass one from "
                "calibrate to calibrate, and give a NumPyroModel all the data."
            )
        earlier, run, prior = score.factors, earlier_run(prior, method, run), prior.inputs
    inputs = current_inputs(prior, "prior")
    shapes = fixed_shapes(inputs)
    for factor in earlier:
        factor.require_unchanged()
    latest = LogLikelihood(log_likelihood, shapes, inputs)
    if method._needs_gradient:
        latest.model.require_derivative()
    target = FixedUnknowns(inputs, _Factors((*earlier, latest), run.start is not None))
    factors = [Applied(factor.model, shapes) for factor in (*earlier, latest)]
    with checkpoints.analysis("infer", model=factors, inputs=inputs, earlier=before, **options):
        sampled = method._run(target, run)
    posterior = posterior_of(target, method, sampled, inputs, target.names)
    stamped(posterior, "infer", key, method=method, on_nan=on_nan, earlier=earlier_runs(before))
    return conclude(posterior, throw)

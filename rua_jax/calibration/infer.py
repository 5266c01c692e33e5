"""`infer`: the posterior for a log likelihood that the user writes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.calibration import tmcmc
from rua_jax.calibration.posterior import Posterior
from rua_jax.calibration.sampling import check_options, sampler_fields
from rua_jax.errors import InputError
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.model import UNNAMED, Model
from rua_jax.execution.settings import unknown_count
from rua_jax.result import conclude
from rua_jax.tracing import Key, arrays, as_stream, tracing
from rua_jax.variables import joint
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample, show_sample
from rua_jax.variables.unknowns import Scores, Theta, theta_from_normal

# A likelihood usually sums over data, so it gets smaller chunks than a limit state.
_CALLS_PER_LIKELIHOOD = 32


def _inferred_names(prior: Inputs) -> tuple[str, ...]:
    return (*(name for name, v in prior.items() if isinstance(v, Distribution)), *prior.unknowns)


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0))
def _from_normal(prior: Inputs, z: Scores) -> tuple[Theta, Float[Array, ""], Array]:
    split = unknown_count(prior)
    theta, log_weight = theta_from_normal(prior._blocks(), z[:split])
    setting = joint.prepare(prior, theta)
    x, broken = joint.sample_from_normal(prior, setting, z[split:])
    values = {name: (theta | x)[name] for name in _inferred_names(prior)}
    return values, jnp.where(setting.valid, log_weight, -jnp.inf), broken


def _score(log_likelihood: Model, prior: Inputs, values: Theta) -> Float[Array, ""]:
    x = {name: jnp.asarray(values.get(name, variable)) for name, variable in prior.items()}
    return log_likelihood(x | values)[UNNAMED].reshape(())


def infer(
    log_likelihood: Callable[[Sample], Any],
    prior: Inputs,
    method: tmcmc.TMCMC | None = None,
    *,
    key: Key = 0,
    on_nan: str = "error",
    throw: bool = True,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of everything in `prior` that is not constant.

    `log_likelihood(x)` sees each variable and each unknown parameter by name, and may return minus
    infinity. Where it is NaN, `on_nan` raises an `"error"` or takes the point as `"impossible"`.
    """
    prior = current_inputs(prior, "prior")
    method = check_options("infer", method, on_nan, throw)
    names = _inferred_names(prior)
    if not names:
        raise InputError("The prior holds only constants, so there is nothing to infer.")
    dimension = unknown_count(prior) + joint.dimension(prior)
    example, _, _ = eqx.filter_eval_shape(
        _from_normal, prior, np.zeros((method.samples, dimension))
    )
    shapes = dict(prior.layout.shapes) | {name: example[name].shape[1:] for name in names}
    model = Model(log_likelihood, tuple(shapes.items()), "the log likelihood")
    if model.outputs not in (((UNNAMED, ()),), ((UNNAMED, (1,)),)):
        raise InputError("The log likelihood must return one number: sum it over the observations.")
    score, chunk = (
        eqx.Partial(_score, model, prior),
        chunk_size(method.samples, _CALLS_PER_LIKELIHOOD),
    )

    def evaluate(z: tmcmc.Points) -> tuple[Any, Any]:
        values, log_weights, broken = _from_normal(prior, z)
        return arrays().where(broken, np.nan, map_rows(score, values, chunk)), log_weights

    strict = on_nan == "error"
    state = tmcmc.run(method, evaluate, dimension, as_stream(key), strict, progress)
    values, _, _ = _from_normal(prior, state.particles.z)
    nan_example = ""
    if not tracing() and state.ledger.invalid:
        offender, _, _ = _from_normal(prior, state.ledger.invalid_z[None])
        nan_example = show_sample({name: offender[name][0] for name in names})
    posterior = Posterior(
        code=tmcmc.status(state, strict),
        calls=state.ledger.evaluations,
        names=names,
        draws=tuple(arrays().asarray(values[name]) for name in names),
        nan_count=state.ledger.invalid,
        nan_example=nan_example,
        inputs=prior,
        fit=None,
        remarks=(),
        **sampler_fields(state),
    )
    return conclude(posterior, throw)

"""`calibrate`: the unknowns of the inputs, from measurements of the outputs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rua_jax.calibration.gaussian_error import GaussianError
from rua_jax.calibration.histories import Feature, reduce_histories
from rua_jax.calibration.job import Job
from rua_jax.calibration.likelihood import Likelihood
from rua_jax.calibration.noisy import calibrate_fixed
from rua_jax.calibration.observations import check_data, stack_data
from rua_jax.calibration.options import check_options, earlier_run
from rua_jax.calibration.posterior import Posterior
from rua_jax.calibration.sampler import Run, Sampler
from rua_jax.calibration.simulation import Simulator, output_width
from rua_jax.calibration.stochastic import calibrate_variability
from rua_jax.calibration.synthetic import SyntheticLikelihood
from rua_jax.errors import InputError, true_or_false
from rua_jax.execution.model import Model
from rua_jax.execution.reading import inputs_read
from rua_jax.result import conclude
from rua_jax.tracing import Key, arrays, as_stream, same_trees
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample


def _continued(job: Job, earlier: Posterior, likelihood: Any) -> Job:
    """The job with all the data so far, and the earlier posterior's likelihood."""
    fit = earlier.fit
    assert fit is not None
    if likelihood is not None:
        raise InputError(
            "An update keeps the earlier posterior's likelihood: leave likelihood out."
        )
    model = job.simulator.model
    same = model.fingerprint == fit.model.fingerprint and same_trees(model.arrays, fit.model.arrays)
    if not same or job.columns != fit.columns:
        raise InputError(
            "An update needs the same model, features and measured outputs as the earlier "
            "posterior. Otherwise start again from the inputs, with all the data."
        )
    return job._replace(
        observed=arrays().concatenate([np.asarray(fit.observed), job.observed], axis=1),
        run=earlier_run(earlier, job.method, job.run),
        earlier=earlier,
    )


def calibrate(
    model: Callable[[Sample], Mapping[str, Any]],
    inputs: Inputs | Posterior,
    data: Mapping[str, Any],
    method: Sampler | None = None,
    *,
    likelihood: Likelihood | GaussianError | None = None,
    features: Feature | Mapping[str, Feature] | None = None,
    split_modes: bool = True,
    key: Key = 0,
    on_nan: str = "error",
    throw: bool = True,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of the unknowns in `inputs`, from `data`: {output name: observations}.

    `model(x)` maps one specimen's inputs to named outputs. `inputs` may be an earlier posterior,
    to add data to it. `features` reduce time histories. With `split_modes`, staircases whose
    separate parts give the same outputs are calibrated part by part.

    Where an output is NaN or infinite, `on_nan` raises an `"error"` or takes those values of the
    unknowns as `"impossible"`. If the calibrated model cannot reproduce the data, this warns and
    the posterior is not `ok`.
    """
    earlier = inputs if isinstance(inputs, Posterior) else None
    if earlier is not None and earlier.fit is None:
        raise InputError("This posterior came from infer: pass it to infer, with the new data.")
    prior = current_inputs(inputs if earlier is None or earlier.fit is None else earlier.fit.prior)
    method = check_options("calibrate", method, on_nan, throw)
    if not isinstance(likelihood, Likelihood | GaussianError | None):
        raise InputError(
            "likelihood must be rua.SyntheticLikelihood(), rua.ABC(...) or rua.GaussianError(), "
            f"not {likelihood!r}. For a log likelihood of your own, use infer."
        )
    if not prior.unknowns and not isinstance(likelihood, GaussianError) and earlier is None:
        raise InputError(
            "Nothing in the inputs is unknown. Make a parameter an Interval, or use a Staircase; "
            "if the distributions are priors of fixed values, pass likelihood=rua.GaussianError(). "
            "For known inputs, use failure_probability."
        )
    traced = Model(model, prior.layout.shapes, "the model")
    measured, width = check_data(data, traced), output_width(traced)
    if features is not None:
        traced, measured = reduce_histories(traced, prior.layout.shapes, measured, features)
    columns, observed = stack_data(measured)
    job = Job(
        simulator=Simulator(traced, prior, columns.names, width),
        read=inputs_read(traced, prior, columns.names),
        columns=columns,
        observed=observed,
        method=method,
        run=Run(as_stream(key), on_nan == "error", progress),
    )
    if earlier is not None:
        job, likelihood = _continued(job, earlier, likelihood), earlier.likelihood
    elif likelihood is None:
        varies = any(isinstance(prior[name], Distribution) for name in job.read)
        likelihood = SyntheticLikelihood() if varies else GaussianError()
    true_or_false("split_modes", split_modes)
    if isinstance(likelihood, GaussianError):
        return conclude(calibrate_fixed(job, likelihood, measured), throw)
    return conclude(calibrate_variability(job, likelihood, split_modes), throw)

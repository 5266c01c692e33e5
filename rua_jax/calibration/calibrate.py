"""`calibrate`: the unknowns of the inputs, from measurements of the outputs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rua_jax.calibration.gaussian_error import GaussianError
from rua_jax.calibration.histories import Feature, features_by_output, reduce_data, reduce_model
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
from rua_jax.execution.provenance import data_digest, digest_of, earlier_runs, in_words, stamped
from rua_jax.execution.reading import inputs_read
from rua_jax.execution.resuming import checkpoints
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.result import conclude
from rua_jax.tracing import Key, arrays, as_stream, same_trees
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample


def _same_features(earlier: Posterior, features: Any) -> bool:
    """A loaded posterior knows them only by their description, which a user's own code lacks."""
    record, own = earlier.provenance, in_words({"features": features}).get("features")
    parts = [own, *own.values()] if own else []
    described = not any(isinstance(part, dict) and "python" in part for part in parts)
    return described and bool(record["verb"]) and record["settings"].get("features") == own


def _continued(job: Job, earlier: Posterior, likelihood: Any, features: Any) -> Job:
    """The job with all the data so far, and the earlier posterior's likelihood."""
    fit = earlier.fit
    assert fit is not None
    if likelihood is not None:
        raise InputError(
            "An update keeps the earlier posterior's likelihood: leave likelihood out."
        )
    model = job.simulator.model
    if (old := fit.model) is None:
        same = _same_features(earlier, features)
    else:
        same = model.fingerprint == old.fingerprint and same_trees(model.arrays, old.arrays)
    if not same or job.columns != fit.columns:
        raise InputError(
            "An update needs the same model, features and measured outputs as the earlier "
            "posterior. Otherwise start again from the inputs, with all the data."
        )
    run = earlier_run(earlier, job.method, job.run)
    job = job._replace(observed=arrays().concatenate([np.asarray(fit.observed), job.observed], 1))
    # Nothing shows that a file's draws belong to this model, so that run starts from the prior.
    return job if old is None else job._replace(run=run, earlier=earlier)


def check_likelihood(likelihood: Any, prior: Inputs, updating: bool = False) -> None:
    if not isinstance(likelihood, Likelihood | GaussianError | None):
        raise InputError(
            "likelihood must be rua.SyntheticLikelihood(), rua.ABC(...) or rua.GaussianError(), "
            f"not {likelihood!r}. For a log likelihood of your own, use infer."
        )
    if not (prior.unknowns or isinstance(likelihood, GaussianError) or updating):
        raise InputError(
            "Nothing in the inputs is unknown. Make a parameter an Interval, or use a Staircase; "
            "if the distributions are priors of fixed values, pass likelihood=rua.GaussianError(). "
            "For known inputs, use failure_probability."
        )


def job_of(
    model: Model, prior: Inputs, data: Mapping[str, Any], features: Any, method: Sampler, run: Run
) -> Job:
    """For checked data."""
    if method._needs_gradient:
        model.require_derivative()
    features = features_by_output(features, data)
    reduced = reduce_model(model, prior.layout.shapes, features)
    columns, observed = stack_data(reduce_data(data, features))
    simulator = Simulator(reduced, prior, columns.names, output_width(model))
    return Job(
        simulator, inputs_read(reduced, prior, columns.names), columns, observed, method, run
    )


def default_likelihood(job: Job) -> Likelihood | GaussianError:
    return SyntheticLikelihood() if job.varies else GaussianError()


def run_job(job: Job, likelihood: Likelihood | GaussianError, split_modes: bool) -> Posterior:
    if isinstance(likelihood, GaussianError):
        return calibrate_fixed(job, likelihood)
    return calibrate_variability(job, likelihood, split_modes)


@stoppable
def calibrate(
    model: Callable[[Sample], Mapping[str, Any]],
    inputs: Inputs | Posterior,
    data: Any,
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

    `data` may also be a pandas or xarray table, or the path of a file that `read_table` takes.

    `model(x)` maps one specimen's inputs to named outputs. `inputs` may be an earlier posterior,
    to add data to it; a loaded one starts again from its prior, with all the data. `features`
    reduce time histories. With `split_modes`, staircases whose separate parts give the same
    outputs are calibrated part by part.

    Where an output is NaN or infinite, `on_nan` raises an `"error"` or takes those values of the
    unknowns as `"impossible"`. If the calibrated model cannot reproduce the data, this warns and
    the posterior is not `ok`.
    """
    earlier = inputs if isinstance(inputs, Posterior) else None
    if earlier is not None and earlier.fit is None:
        earlier._require_data()
        raise InputError("This posterior came from infer: pass it to infer, with the new data.")
    prior = current_inputs(inputs if earlier is None or earlier.fit is None else earlier.fit.prior)
    method = check_options("calibrate", method, on_nan, throw)
    check_likelihood(likelihood, prior, updating=earlier is not None)
    true_or_false("split_modes", split_modes)
    traced = Model.of(model, prior, "the model")
    run = Run(as_stream(key), on_nan == "error", progress)
    checked = check_data(data, traced)
    job = job_of(traced, prior, checked, features, method, run)
    identity = {"model": traced, "inputs": prior, "data": job.observed, "method": method}
    identity |= {"likelihood": likelihood, "key": run.stream, "earlier": earlier}
    settings = job.columns, features, split_modes, on_nan
    if earlier is not None:
        job, likelihood = _continued(job, earlier, likelihood, features), earlier.likelihood
    likelihood = likelihood or default_likelihood(job)
    stated: dict[str, Any] = {"method": method, "likelihood": likelihood, "features": features}
    stated |= {"split_modes": split_modes, "on_nan": on_nan, "earlier": earlier_runs(earlier)}
    digest = data_digest(checked, digest_of(earlier))
    with checkpoints.analysis("calibrate", **identity, settings=settings):
        posterior = run_job(job, likelihood, split_modes)
        return conclude(stamped(posterior, "calibrate", key, digest, **stated), throw)

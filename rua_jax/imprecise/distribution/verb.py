"""`failure_distribution`: checking the call, and choosing the method and the draws."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rua_jax.calibration.posterior import Posterior
from rua_jax.errors import InputError
from rua_jax.execution.provenance import digest_of, earlier_runs, stamped
from rua_jax.execution.resuming import checkpoints
from rua_jax.execution.settings import (
    settings_from_normal,
    settings_of,
    spread_indices,
    unknown_count,
)
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.imprecise import faults
from rua_jax.imprecise.distribution import gridded, sampled
from rua_jax.imprecise.distribution.knowledge import Cloud, Knowledge, settings_at
from rua_jax.imprecise.distribution.outcome import FailureDistribution, Limit
from rua_jax.imprecise.distribution.sampling import DEFAULT_DRAWS, Sampling
from rua_jax.imprecise.distribution.sparse_grid import SparseGrid
from rua_jax.imprecise.rows import take
from rua_jax.kernels import random
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.resampling import effective_size, resample
from rua_jax.reliability.estimate import Run
from rua_jax.reliability.system import LimitState, limit_state, stated_cut_sets
from rua_jax.result import Status, check_throw, conclude, first_fault
from rua_jax.tracing import Key, arrays, tracing
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.staircase import Staircase

METHODS = (SparseGrid, Sampling)
NAN_RULES = faults.NAN_RULES
_CANDIDATES_PER_DRAW, _MOST_FOR_A_GRID = 8, 12


def prior_settings(
    inputs: Inputs, draws: int, stream: random.Stream
) -> tuple[joint.Setting, tuple[Any, Any]]:
    """Draws from the prior, a status that says whether enough of it was valid, and that share."""
    z, for_resampling = _candidates(stream, _CANDIDATES_PER_DRAW * draws, unknown_count(inputs))
    settings, log_weights = settings_from_normal(inputs, z)
    chosen, effective = jax.tree.map(arrays().asarray, _choose(for_resampling, log_weights, draws))
    code = first_fault((effective < draws / 4, Status.TOO_FEW_POSSIBLE))
    valid_share = arrays().isfinite(log_weights).mean()
    return take(settings, chosen), (code, valid_share)


@filter_jit
def _candidates(stream: random.Stream, count: int, size: int) -> tuple[Any, random.Stream]:
    # The draws' own streams are numbered from zero.
    for_scores, for_resampling = random.substream(stream, np.array([-1, -2]))
    return random.normal(for_scores, (count, size)), for_resampling


@filter_jit
def _choose(stream: random.Stream, log_weights: Any, draws: int) -> tuple[Any, Any]:
    return resample(stream, log_weights, draws), effective_size(log_weights)


def check_posterior(posterior: Posterior) -> None:
    if posterior.fit is None:
        posterior._require_data()
        raise InputError(
            "A posterior from infer fixes every variable, so each draw either fails or does not. "
            "Its failure probability is the share of posterior.predictive(model=g).outputs <= 0."
        )
    if np.ndim(posterior.code):
        raise InputError("failure_distribution takes one posterior: use vmap for a batch.")


def posterior_settings(posterior: Posterior, inputs: Inputs, draws: int | None) -> joint.Setting:
    available = len(posterior.log_likelihood)
    if draws is not None and draws > available:
        raise InputError(f"draws must be at most {available}, the posterior's number of samples.")
    chosen = spread_indices(available, draws or min(available, DEFAULT_DRAWS))
    return settings_of(inputs, {name: v[chosen] for name, v in posterior.samples.items()})


def _posterior_cloud(posterior: Posterior, inputs: Inputs) -> Cloud:
    z = np.asarray(posterior.sampled.z)
    if posterior._finished() and z.shape[1] == unknown_count(inputs):
        theta = settings_at(inputs, z)[0].theta
        if all(np.allclose(own, posterior.samples[name], atol=0) for name, own in theta.items()):
            return Cloud(z, np.full(len(z), 1 / len(z)))
    raise InputError(
        "SparseGrid needs a finished posterior of the inputs' own unknowns, with no split modes "
        "and no variable calibrated as a fixed value. Use Sampling()."
    )


def _observed(posterior: Posterior | None, inputs: Inputs) -> dict[str, Any]:
    if posterior is None or posterior.fit is None:
        return {}
    columns = zip(posterior.fit.columns.labels, posterior.fit.observed, strict=False)
    return {label: values for label, values in columns if label in inputs.names}


def _by_grid(
    method: SparseGrid, g: LimitState, inputs: Inputs, posterior: Posterior | None, run: Run
) -> FailureDistribution:
    faults.refuse_tracing("SparseGrid")
    method._check(inputs, faults.nan_rule(run))
    frozen = None if posterior is None else _posterior_cloud(posterior, inputs)
    knowledge = Knowledge(inputs, frozen=frozen)
    gridded.check_updating(method, knowledge)
    return gridded.build(method, g, knowledge, None if posterior is None else posterior.status, run)


def _by_sampling(
    method: Sampling, g: LimitState, inputs: Inputs, posterior: Posterior | None, run: Run
) -> sampled.SampledDistribution:
    if posterior is None:
        settings, source = prior_settings(inputs, method.draws or DEFAULT_DRAWS, run.stream)
    else:
        settings = posterior_settings(posterior, inputs, method.draws)
        source = posterior.code, posterior.valid_share
    return sampled.count(method, g, inputs, settings, source, posterior is None, run)


def _suits_a_grid(inputs: Inputs) -> bool:
    """Over the moments of a staircase, beta is infinite wherever its tail is empty."""
    shapeless = any(isinstance(v, Staircase) and not v._known() for _, v in inputs.items())
    few = unknown_count(inputs) <= _MOST_FOR_A_GRID
    return few and not shapeless and not tracing() and joint.dimension(inputs) > 0


def _by_default(
    g: LimitState, inputs: Inputs, posterior: Posterior | None, run: Run
) -> FailureDistribution:
    if posterior is not None or not _suits_a_grid(inputs):
        return _by_sampling(Sampling(), g, inputs, posterior, run)
    grid = _by_grid(SparseGrid(), g, inputs, None, run)
    if grid.ok or grid.status in (Status.NOT_A_NUMBER, Status.TOO_FEW_POSSIBLE):
        return grid
    counted = _by_sampling(Sampling(), g, inputs, None, run)._plain()
    calls = grid.calls + counted.calls
    # A mere limit on pf says less than a rough distribution of it.
    closer = counted.ok and np.isfinite(counted._resolved_mean()) and counted.error < grid.error
    if grid._finished() and not closer:
        return dataclasses.replace(grid, calls=calls)
    rough = counted.ok and SparseGrid().tolerance < counted.error < np.inf
    note = "A grid did not suit this problem, so it was sampled: mind the error of the mean."
    return dataclasses.replace(counted, calls=calls, notes=(note,) * bool(rough))


@stoppable
def failure_distribution(
    g: Limit,
    inputs: Inputs | Posterior,
    method: SparseGrid | Sampling | None = None,
    *,
    key: Key = 0,
    on_nan: str = "error",
    throw: bool = True,
    progress: bool | None = None,
) -> FailureDistribution:
    """How P(g(x) <= 0) varies over the prior of `Inputs`, or over a posterior from `calibrate`.

    The result's `update` takes in measurements with no new model runs. The default method is a
    `SparseGrid` where that suits the prior, and `Sampling` otherwise.

    Where g is NaN, `on_nan` raises an `"error"` or counts the sample as a `"fail"`. The result is
    `ok` only if the posterior was.
    """
    posterior = inputs if isinstance(inputs, Posterior) else None
    problem = current_inputs(inputs if posterior is None else posterior.inputs)
    if not isinstance(method, SparseGrid | Sampling | None):
        raise InputError(
            f"failure_distribution takes rua.SparseGrid() or rua.Sampling(), not {method!r}."
        )
    run = faults.checked_run(key, on_nan, progress)
    check_throw(throw)
    model = limit_state(g, problem)
    if posterior is not None:
        check_posterior(posterior)
    elif not problem.unknowns:
        raise InputError(
            "Nothing in the inputs is unknown, so pf is one number: use failure_probability."
        )
    stated = {"model": model, "inputs": problem, "posterior": posterior, "method": method}
    with checkpoints.analysis("failure_distribution", **stated, key=run.stream, on_nan=on_nan):
        if isinstance(method, SparseGrid):
            result = _by_grid(method, model, problem, posterior, run)
        elif isinstance(method, Sampling):
            result = _by_sampling(method, model, problem, posterior, run)
        else:
            result = _by_default(model, problem, posterior, run)
    result = dataclasses.replace(result, calibrated_on=_observed(posterior, problem))
    settings: dict[str, Any] = {"method": result._method(), "on_nan": on_nan}
    settings |= {"cut_sets": stated_cut_sets(g), "earlier": earlier_runs(posterior)}
    stamped(result, "failure_distribution", key, digest_of(posterior), **settings)
    return conclude(result, throw)

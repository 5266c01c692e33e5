"""Calibrating the inputs' distributions, by comparing simulated specimens with measured ones."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from rua_jax.calibration import checks, population, splitting
from rua_jax.calibration.job import Job
from rua_jax.calibration.likelihood import Context, Likelihood
from rua_jax.calibration.observations import Outputs, Real
from rua_jax.calibration.options import posterior_of
from rua_jax.calibration.posterior import Fit, Mode, Posterior
from rua_jax.calibration.projection import PILOT_SPECIMENS, worth_revisiting
from rua_jax.calibration.simulation import Simulated, Simulator, pose, prior_specimens
from rua_jax.calibration.synthetic import SyntheticLikelihood
from rua_jax.errors import InputError
from rua_jax.execution.reading import uncertain_inputs
from rua_jax.execution.settings import settings_from_normal, spread_indices, unknown_count
from rua_jax.kernels import random
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays, tracing
from rua_jax.variables import joint


def context_of(job: Job, wanted: tuple[str, ...], spent: list[int]) -> Context:
    """`wanted` are the uncertain inputs. A pilot adds its runs of the model to `spent`."""
    inputs = job.simulator.inputs
    if not wanted:
        raise InputError("The measured outputs depend on none of the unknowns.")

    def pilot() -> tuple[Array, Outputs]:
        samples, streams = job.method.samples, job.streams
        z = population.draw_prior(streams.pilot_unknowns, samples, unknown_count(inputs))
        spent.append(2 * samples * (each := -(-PILOT_SPECIMENS // samples)))
        x, y = prior_specimens(job.simulator, wanted, z, each, streams.pilot_points)
        # A wide prior leaves too few specimens near the data to fit the weaker inputs there.
        z = worth_revisiting(z, x, y, job.observed, job.real)
        near_x, near_y = prior_specimens(job.simulator, wanted, z, each, streams.pilot_near)
        return arrays().hstack([x, near_x]), arrays().hstack([y, near_y])

    shapes = dict(inputs.layout.shapes)
    elements = sum(math.prod(shapes[name]) for name in wanted)
    return Context(job.columns, job.observed, job.varies, elements, pilot, job.real)


def _fitted(job: Job, likelihood: Likelihood) -> tuple[Likelihood, int]:
    """The likelihood ready for these data, and the runs of the model that it took."""
    spent: list[int] = []
    context = context_of(job, uncertain_inputs(job.simulator.inputs, job.read), spent)
    likelihood._check(context)
    return likelihood._fitted(context), sum(spent)


def _posed(job: Job, likelihood: Likelihood) -> Simulated:
    problem = pose(job.simulator, likelihood, job.observed, job.streams.points, job.real)
    if job.earlier is None or not job.used:
        return problem
    # The earlier draws belong to the earlier points, so those stay.
    before = job.earlier.target
    return Simulated(
        problem.dimension, job.simulator, likelihood, before.points, problem.target, before.target
    )


def _replicate(
    simulator: Simulator, size: int, real: Real, stream: random.Stream, row: Any
) -> tuple[Outputs, Array]:
    setting, number = row
    first = number * (size if real is None else real.sum())
    outputs, invalid = simulator(
        setting, joint.random_points(simulator.inputs, stream, first, size)
    )
    return outputs, invalid.any(where=real)


def _sample(job: Job, problem: Simulated) -> Posterior:
    simulator, likelihood, count = job.simulator, problem.likelihood, job.observed.shape[1]
    inputs, sampled = simulator.inputs, job.method._run(problem, job.sampling)
    settings, _ = settings_from_normal(inputs, sampled.z)
    replicate = eqx.Partial(_replicate, simulator, count, job.real, job.streams.check)
    chunk = simulator.chunk(checks.REPLICATES, count)
    check, lost = checks.predictive_check(replicate, settings, job.observed, job.real, chunk)
    widths = checks.staircase_widths(inputs, settings)
    fit = Fit(simulator.model, inputs, likelihood, job.observed, check, widths, job.columns)
    return posterior_of(problem, job.method, sampled, inputs, inputs.unknowns)._with_fit(
        fit, lost, job.run.strict, checks.REPLICATES * count, likelihood._remarks(job.observed)
    )


def _merged(job: Job, modes: list[Mode], split: tuple[str, ...]) -> Posterior:
    """One posterior with each mode's share of the draws, and its supports among the unknowns."""
    weights, first = np.array([mode.weight for mode in modes]), modes[0].posterior
    weights, total = weights / weights.sum(), job.method.samples
    counts = np.diff(np.round(np.cumsum([0, *weights]) * total).astype(int))
    posteriors = [mode.posterior for mode in modes]

    def gather(columns: Any) -> Any:
        parts = zip(columns, counts, strict=True)
        return np.concatenate([np.asarray(c)[spread_indices(total, n)] for c, n in parts])

    ends = {
        f"{name}.{end}": gather(np.full(total, p.inputs[name].parameters[end]) for p in posteriors)
        for name in split
        for end in ("low", "high")
    }
    runs = jax.tree.map(lambda *parts: np.stack(parts), *(p.sampled for p in posteriors))
    best = runs.log_evidence.max()
    sampled = first.sampled._replace(
        z=gather(runs.z),
        log_likelihood=gather(runs.log_likelihood),
        log_evidence=best + np.log(weights @ np.exp(runs.log_evidence - best)),
        log_evidence_error=runs.log_evidence_error.max(),
        effective_samples=np.minimum(runs.effective_samples, counts).sum(),
        stages=runs.stages.sum(),
    )
    worst = next((p for p in posteriors if not p.ok), first)
    assert worst.fit is not None
    return worst._changed(
        names=(*first.names, *ends),
        draws=(*map(gather, zip(*(p.draws for p in posteriors), strict=True)), *ends.values()),
        sampled=sampled,
        inputs=job.simulator.inputs,
        fit=eqx.tree_at(lambda fit: fit.prior, worst.fit, job.simulator.inputs),
        modes=tuple(Mode(float(w), p) for w, p in zip(weights, posteriors, strict=True)),
    )


def _by_mode(job: Job, problem: Simulated, solutions: splitting.Solutions) -> Posterior:
    modes = []
    for weight, inputs in splitting.split_supports(job.simulator.inputs, solutions):
        narrowed = eqx.tree_at(lambda p: p.simulator.inputs, problem, inputs)
        modes.append(
            Mode(weight, _sample(job._replace(simulator=narrowed.simulator), narrowed)._plain())
        )
    calls = sum(mode.posterior.calls for mode in modes)
    # One that gives a typical specimen, but not the spread of them all, is no solution.
    ruled_out = Status.POOR_FIT, Status.BAD_PARAMETERS, Status.ALL_IMPOSSIBLE
    if fitting := [mode for mode in modes if mode.posterior.status not in ruled_out]:
        merged, dropped = _merged(job, fitting, solutions.names), len(modes) - len(fitting)
        remark = f"{dropped} of {len(modes)} separate solutions could not fit, and were left out."
        return merged._changed(calls=calls, remarks=merged.remarks + (remark,) * bool(dropped))
    whole = _sample(job, problem)
    return whole._changed(calls=whole.calls + calls)


def calibrate_variability(job: Job, likelihood: Likelihood, split_modes: bool) -> Posterior:
    if job.method._needs_gradient and not likelihood._smooth():
        raise InputError(
            "Bins and the sharp kernel have no gradient to follow. Use TMCMC with its default "
            "moves, or BUS, or SyntheticLikelihood."
        )
    likelihood, calls = _fitted(job, likelihood)
    if job.earlier is not None:
        # ABC can allow with all the data what it ruled out with some, and more need more points.
        same_points = job.earlier.target.calls_each == likelihood._simulation_count(job.observed)
        if not (isinstance(likelihood, SyntheticLikelihood) and same_points):
            job = job._replace(run=job.run._replace(start=None))
    problem = _posed(job, likelihood)
    names = splitting.splittable(job.simulator.inputs, job.read)
    if not (split_modes and names and job.run.start is None and job.has_typical_specimen):
        posterior = _sample(job, problem)
        return posterior._changed(calls=posterior.calls + calls)

    solutions = splitting.find_solutions(job, problem, names)
    separate = splitting.are_separate(solutions)
    if not tracing() and separate:
        posterior = _by_mode(job, problem, solutions)
    else:
        posterior = _sample(job, problem)
        code = first_fault((separate, Status.MISSED_REGION), (True, posterior.code))
        posterior = posterior._changed(code=code)
    return posterior._changed(calls=posterior.calls + calls + solutions.calls)

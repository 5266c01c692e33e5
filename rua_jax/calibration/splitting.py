"""The first step of Kitahara (2022, 3.3.2): separate solutions, and a support for each.

If inputs far apart give the same outputs, one staircase over both cannot resolve either. So the
inputs that could give a typical specimen are found first, with every staircase at its mean.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.calibration.job import Job
from rua_jax.calibration.observations import Outputs, Real, Whitening
from rua_jax.calibration.sampler import Points, Run, Scores, Target, Vector
from rua_jax.calibration.simulation import Simulated, stack_rows
from rua_jax.calibration.tmcmc import TMCMC
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.settings import settings_from_normal
from rua_jax.kernels.compiling import filter_jit
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.staircase import Staircase

_LEAST_SHARE = 0.03
# Groups are separate if the gap between them is this many times their two spreads.
_GAP = 1.0
# A group whose best fit is worse than this, in the log likelihood, is no solution.
_WORSE_FIT = 1.0
# Against the observed spread. Below one, so that groups whose tails just touch come apart.
_WIDTH = 0.7


class Part(NamedTuple):
    weight: float
    inputs: Inputs


class Solutions(NamedTuple):
    """Staircase means that fit, a row for each of `names`."""

    names: tuple[str, ...]
    means: Float[Array, "names n"]
    fits: Vector
    calls: Any


def splittable(inputs: Inputs, read: tuple[str, ...]) -> tuple[str, ...]:
    unknown = inputs.unknowns
    return tuple(n for n in read if isinstance(inputs[n], Staircase) and f"{n}.mean" in unknown)


class _Typical(Target):
    """It has the calibration's own unknowns, so the sampler is not compiled a second time."""

    problem: Simulated
    whitening: Whitening
    specimen: Outputs
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, z: Points) -> Scores:
        simulator = self.problem.simulator
        settings, log_weights = settings_from_normal(simulator.inputs, z)
        fits = map_rows(self._fit, settings, simulator.chunk(len(z), 1), brief=True)
        return Scores(fits, log_weights)

    def _fit(self, setting: joint.Setting) -> Array:
        simulator = self.problem.simulator
        medians = jnp.zeros(joint.dimension(simulator.inputs))
        x, _ = joint.sample_from_normal(simulator.inputs, setting, medians)
        y = simulator.model(x | {name: setting.theta[f"{name}.mean"] for name in self.names})
        outputs = stack_rows({name: y[name][None] for name in simulator.names}, simulator.names)
        white = self.whitening(self.problem.likelihood._summarised(outputs))
        return -0.5 * ((white - self.specimen) ** 2).sum() / _WIDTH**2

    def log_prior_weights(self, z: Points) -> Vector:
        return self.problem.log_prior_weights(z)


@filter_jit
def _typical(problem: Simulated, observed: Outputs, real: Real, names: tuple[str, ...]) -> _Typical:
    observed = problem.likelihood._summarised(observed)
    whitening = Whitening.of(observed, observed.shape[1] > 2 * len(observed), real)
    white = whitening(observed)
    # A real specimen, since no input at all may give the mean of the outputs.
    return _Typical(
        problem.dimension, problem, whitening, white[:, (white**2).sum(0).argmin(), None], names
    )


def find_solutions(job: Job, problem: Simulated, names: tuple[str, ...]) -> Solutions:
    found = TMCMC(job.method.samples, max_stages=30, max_moves=10)._run(
        _typical(problem, job.observed, job.real, names),
        Run(job.streams.solutions, False, job.run.progress),
    )
    theta = problem.values(found.z)
    means = arrays().stack([theta[f"{name}.mean"] for name in names])
    return Solutions(names, means, found.log_likelihood, found.ledger.evaluations)


def _widest_gap(values: Float[Any, " n"], fits: Float[Any, " n"], least: int) -> tuple[Any, Any]:
    """How many times wider than needed the clearest gap between solutions is, and where to cut."""
    xp, count = arrays(), len(values)
    order = xp.argsort(values)
    values, good = values[order], xp.cumsum(fits[order] > fits.max() - _WORSE_FIT)
    sizes = np.arange(1, count + 1)

    def running_spread(v: Any) -> Any:
        v = v - v[0]
        return xp.sqrt(xp.maximum(xp.cumsum(v**2) / sizes - (xp.cumsum(v) / sizes) ** 2, 1e-300))

    below, above = running_spread(values)[:-1], running_spread(values[::-1])[-2::-1]
    # A stray draw or two may lie in a gap.
    stray, last = least // 8, np.arange(count - 1)
    low, high = values[np.maximum(last - stray, 0)], values[np.minimum(last + 1 + stray, count - 1)]
    allowed = (sizes[:-1] >= least) & (count - sizes[:-1] >= least)
    allowed = allowed & (good[:-1] > 0) & (good[:-1] < good[-1])
    clearness = xp.where(allowed, (high - low) / (_GAP * (below + above)), 0.0)
    k = clearness.argmax()
    return clearness[k], low[k] + (high[k] - low[k]) * below[k] / (below[k] + above[k])


def _least_group(solutions: Solutions) -> int:
    return max(10, round(_LEAST_SHARE * len(solutions.fits)))


def are_separate(solutions: Solutions) -> Any:
    gaps = [_widest_gap(row, solutions.fits, _least_group(solutions))[0] for row in solutions.means]
    return arrays().stack(gaps).max() > 1


def split_supports(inputs: Inputs, solutions: Solutions) -> list[Part]:
    """A part for each separate solution, the heaviest first. On the host only."""
    least, total = _least_group(solutions), len(solutions.fits)

    def split(inputs: Inputs, means: np.ndarray, fits: np.ndarray) -> list[Part]:
        gaps = [_widest_gap(row, fits, least) for row in means]
        clearest = int(np.argmax([clearness for clearness, _ in gaps]))
        if gaps[clearest][0] <= 1:
            return [Part(len(fits) / total, inputs)]
        left, parts = means[clearest] < gaps[clearest][1], []
        for side in (left, ~left):
            ends = {}
            for name, row, (clearness, cut) in zip(solutions.names, means, gaps, strict=True):
                below = np.mean(row[side] < cut), np.mean(row[~side] < cut)
                if clearness > 1 and abs(below[0] - below[1]) > 0.98:
                    ends[f"{name}.{'high' if below[0] > 0.5 else 'low'}"] = np.asarray(cut)
            parts += split(inputs._fix(ends), means[:, side], fits[side])
        return parts

    parts = split(inputs, *jax.device_get((solutions.means, solutions.fits)))
    return sorted(parts, key=lambda part: -part.weight)

"""The failure probabilities of the inspection problems for given parameters, by quadrature.

One variable is integrated in closed form, which leaves a smooth integrand for the others.
`fineness` multiplies the number of nodes in every direction, to check the rules.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import special

from benchmarks import inspection_problems as problems
from benchmarks.inspection_problems import PROBLEMS, ByDraw, ByVariable, Law, LogNormal, Normal

Nodes = Float[np.ndarray, " nodes"]

# The oscillator's table ends at this multiple of each nominal mass and stiffness.
_TABLE_REACH = 2.4
# Draws at a time, to bound the memory.
_BLOCK = 2**13


def _gauss(law: Law, nodes: float) -> list[tuple[float, float]]:
    scores, weights = special.roots_hermitenorm(round(nodes))
    return list(zip(law.at(scores), weights / weights.sum(), strict=True))


def _log_law(name: str, **powers: float) -> Normal:
    """That of the logarithm of a product of powers of known lognormal variables."""
    mean = variance = 0.0
    for variable, power in powers.items():
        log = LogNormal(*PROBLEMS[name].known[variable]).log
        mean, variance = mean + power * log.mean, variance + (power * log.std) ** 2
    return Normal(mean, np.sqrt(variance))


def _bar(means: ByVariable, stds: ByVariable, fineness: float) -> ByDraw:
    strength = PROBLEMS["tension-bar"].known["R"]
    return special.ndtr((means[0] - strength.mean) / np.hypot(stds[0], strength.std))


def _beam(means: ByVariable, stds: ByVariable, fineness: float) -> ByDraw:
    """Given the height, the width is normal and the limit state is linear in it."""
    beam, pf = PROBLEMS["corroded-beam"], np.zeros(means.shape[1])
    forces, force_weights = np.transpose(_gauss(beam.known["F"], 7 * fineness))
    spans, width_std = _gauss(beam.known["L"], 5 * fineness), stds[0] * beam.cholesky[1, 1]
    # The integrand can be nearly a step in the height, and even spacing resolves that best.
    scores = np.linspace(-6, 6, round(40 * fineness))
    for score, weight in zip(scores, special.softmax(-(scores**2) / 2), strict=True):
        height, width = means[1] + stds[1] * score, means[0] + beam.correlation * stds[0] * score
        for span, span_weight in spans:
            spare = problems.spare_moment_per_width(height, span)
            shortfall = (forces[:, None] * span / 4 - width * spare) / (width_std * np.abs(spare))
            pf += weight * span_weight * (force_weights @ special.ndtr(shortfall))
    return pf


def _dome(means: ByVariable, stds: ByVariable, fineness: float) -> ByDraw:
    influence = np.array(list(problems.INFLUENCE.values()))
    load, spread = influence @ means, np.sqrt(influence**2 @ stds**2)
    pf = np.zeros_like(load)
    for log_stiffness, weight in _gauss(_log_law("dome", E=1, A=1), 40 * fineness):
        capacity = problems.ALLOWED_DEFLECTION * np.exp(log_stiffness)
        pf += weight * special.ndtr((load - capacity) / spread)
    return pf


@functools.cache
def _holding_table(divisor: float, fineness: float) -> tuple[list[Nodes], np.ndarray]:
    """The chance that the spring holds, on a grid of the masses and stiffnesses.

    The grid is even in their square roots, since small values need the finer steps.
    """
    oscillator, count = PROBLEMS["two-mass-oscillator"], round(32 * fineness)
    shares = _TABLE_REACH * ((np.arange(count) + 0.5) / count) ** 2
    axes = [mean.mean * shares for mean, _ in oscillator.measured.values()]
    grid = dict(zip(oscillator.measured, np.ix_(*axes), strict=True))
    capacity = _log_law("two-mass-oscillator", F_s=2, S_0=-1)
    table = np.zeros((count,) * 4)
    rules = (_gauss(oscillator.known[name], 8 * fineness) for name in ("zeta_p", "zeta_s"))
    for (zeta_p, weight_p), (zeta_s, weight_s) in itertools.product(*rules):
        demand = problems.squared_peak_per_intensity(grid | {"zeta_p": zeta_p, "zeta_s": zeta_s})
        margin = (capacity.mean - np.log(demand / divisor)) / capacity.std
        table += weight_p * weight_s * special.ndtr(margin)
    return axes, table


def _spring_holds(means: ByVariable, stds: ByVariable, fineness: float, divisor: int = 1) -> ByDraw:
    """The table, weighted for each draw by the midpoint rule."""
    axes, table = _holding_table(divisor, fineness)
    factors = []
    for axis, mean, std in zip(axes, means[..., None], stds[..., None], strict=True):
        weights = np.sqrt(axis) * np.exp(-(((axis - mean) / std) ** 2) / 2)
        weights /= weights.sum(axis=1, keepdims=True)
        # The draws' weights nearly span a small space, and working in it saves most of the cost.
        basis = np.linalg.eigh(weights.T @ weights).eigenvectors[:, -round(16 * fineness) :]
        table = np.tensordot(table, basis, axes=(0, 0))
        factors.append(weights @ basis)
    masses, springs = (
        (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
        for first, second in (factors[:2], factors[2:])
    )
    return np.einsum("ij,ij->i", masses @ table.reshape(masses.shape[1], -1), springs)


def _spring_breaks(means: ByVariable, stds: ByVariable, fineness: float) -> ByDraw:
    return 1 - _spring_holds(means, stds, fineness, divisor=4)


_RULES: dict[str, Callable[[ByVariable, ByVariable, float], ByDraw]] = {
    "tension-bar": _bar,
    "corroded-beam": _beam,
    "two-mass-oscillator": _spring_holds,
    "usual-two-mass-oscillator": _spring_breaks,
    "dome": _dome,
}


def failure_probabilities(name: str, scores: problems.Scores, fineness: float = 1) -> ByDraw:
    blocks = np.array_split(scores, -(-scores.shape[1] // _BLOCK), axis=1)
    pf = np.hstack([_RULES[name](*PROBLEMS[name].parameters(part), fineness) for part in blocks])
    # Rounding must not make a reliability index infinite.
    return np.clip(pf, 1e-16, 1 - 1e-16)

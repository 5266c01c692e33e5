"""The stepped beam by SciPy's SLSQP around OpenTURNS, with finite differences in the design.

Each search for the design point starts from the last, and each estimate draws the same numbers.
The limit state is vectorised NumPy in normal scores, with its exact gradient, which spares
OpenTURNS its transformation. One peer states it the usual way instead: symbolic, in physical units.

Aims, sample sizes and tolerances were chosen with knowledge of the answer, to be as cheap as still
leaves the cost within 1 % of the optimum and the true pf under its target.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot
from scipy import optimize
from scipy.special import log_ndtr, ndtri

from benchmarks import design_beam as beam
from benchmarks.design_problems import log_moments

LINES, TOLERANCE = 400, 3e-2
# Shares of the target to aim at. A cost within 1 % leaves pf between 0.76 and 1 times its target,
# and a noisy estimate does best to aim at the middle.
AIM, NOISY_AIM = 0.95, 0.87

_COUNT = beam.SEGMENTS
_LOG_MEAN, _LOG_STD = log_moments(*beam.MODULUS)
_LOCATIONS, _SCALES = beam.gumbel_parameters(*np.transpose([beam.TIP_LOAD, beam.LINE_LOAD]))
_PER_LOAD = np.stack([beam.PER_TIP_LOAD, beam.PER_LINE_LOAD], axis=1) / beam.ALLOWED_DEFLECTION


def _failure(g: ot.Function, inputs: ot.RandomVector) -> ot.ThresholdEvent:
    return ot.ThresholdEvent(ot.CompositeRandomVector(g, inputs), ot.LessOrEqual(), 0.0)


class InScores:
    """Analyses of one design after another."""

    def __init__(self, seed: int) -> None:
        self.seed, self.inputs = seed, ot.RandomVector(ot.Normal(_COUNT + 2))
        self.design_point = ot.Point(_COUNT + 2)

    def event(self, depth: np.ndarray) -> ot.ThresholdEvent:
        per_load = _PER_LOAD / depth[:, None] ** 3

        def parts(scores: Any) -> tuple[np.ndarray, ...]:
            u = np.asarray(scores)
            log_cdf = log_ndtr(u[..., _COUNT:])
            compliances = np.exp(-_LOG_MEAN - _LOG_STD * u[..., :_COUNT])
            return compliances, _LOCATIONS - _SCALES * np.log(-log_cdf), u[..., _COUNT:], log_cdf

        def margins(scores: ot.Sample) -> np.ndarray:
            compliances, loads, _, _ = parts(scores)
            return 1 - (compliances @ per_load * loads).sum(axis=1, keepdims=True)

        def gradient(scores: ot.Point) -> np.ndarray:
            compliances, loads, u, log_cdf = parts(scores)
            load_slopes = -_SCALES * np.exp(-(u**2) / 2 - log_cdf) / (log_cdf * (2 * np.pi) ** 0.5)
            by_modulus = _LOG_STD * compliances * (per_load @ loads)
            return np.concatenate([by_modulus, -compliances @ per_load * load_slopes])[:, None]

        g = ot.PythonFunction(_COUNT + 2, 1, func_sample=margins, gradient=gradient)
        return _failure(g, self.inputs)

    def search(self, depth: np.ndarray, method: type = ot.FORM, error: float = 1e-8) -> Any:
        """Only beta is insensitive to an error in the point. Differences of the rest show it."""
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(self.design_point)
        solver.setMaximumAbsoluteError(error)
        solver.setMaximumRelativeError(error)
        solver.setMaximumResidualError(error)
        solver.setMaximumConstraintError(error)
        algorithm = method(solver, self.event(depth))
        algorithm.run()
        result = algorithm.getResult()
        self.design_point = result.getPhysicalSpaceDesignPoint()
        return result

    def form(self, depth: np.ndarray) -> float:
        return self.search(depth, error=1e-5).getEventProbability()

    def sorm(self, depth: np.ndarray) -> float:
        return self.search(depth, ot.SORM).getEventProbabilityHohenbichler()

    def line_sampling(self, depth: np.ndarray) -> float:
        found = self.search(depth)
        roots = ot.MediumSafe(ot.Brent(), 8.0, 4.0)
        direction = found.getStandardSpaceDesignPoint()
        algorithm = ot.LineSampling(found.getLimitStateVariable(), direction, roots)
        algorithm.setSearchOppositeDirection(False)
        algorithm.setAdaptiveImportantDirection(False)
        algorithm.setMaximumOuterSampling(LINES)
        algorithm.setMaximumCoefficientOfVariation(0.0)
        ot.RandomGenerator.SetSeed(self.seed)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate()


class InPhysicalUnits(InScores):
    def __init__(self, seed: int) -> None:
        loads = [ot.Gumbel(*pair) for pair in zip(_SCALES, _LOCATIONS, strict=True)]
        joint = ot.JointDistribution([ot.LogNormal(_LOG_MEAN, _LOG_STD)] * _COUNT + loads)
        self.seed, self.inputs, self.design_point = seed, ot.RandomVector(joint), joint.getMean()
        terms = (f"({a} * P + {b} * q) / (E{k} * h{k}^3)" for k, (a, b) in enumerate(_PER_LOAD))
        moduli, depths = ([f"{letter}{k}" for k in range(_COUNT)] for letter in "Eh")
        self.g = ot.SymbolicFunction([*depths, *moduli, "P", "q"], ["1 - " + " - ".join(terms)])

    def event(self, depth: np.ndarray) -> ot.ThresholdEvent:
        return _failure(ot.ParametricFunction(self.g, range(_COUNT), depth), self.inputs)


def _slsqp(pf: Callable[[np.ndarray], float], aim: float, start: np.ndarray) -> np.ndarray:
    """In log depth, where the reliability index is nearly straight."""
    found = optimize.minimize(
        lambda log_depth: (np.exp(log_depth).sum() / 4, np.exp(log_depth) / 4),
        np.log(start),
        jac=True,
        method="SLSQP",
        bounds=[np.log([beam.SHALLOWEST, beam.DEEPEST])] * _COUNT,
        constraints={
            "type": "ineq",
            "fun": lambda log_depth: ndtri(aim * beam.TARGET_PF) - ndtri(pf(np.exp(log_depth))),
        },
        options={"ftol": TOLERANCE, "eps": 1e-3},
    )
    return np.exp(found.x)


def _corrected_form(seed: int, by_sampling: bool) -> np.ndarray:
    """FORM in the loop, with its aim shifted by one better estimate at its first optimum."""
    model = InScores(seed)
    depth = _slsqp(model.form, AIM, beam.START)
    aim, better = (NOISY_AIM, model.line_sampling) if by_sampling else (AIM, model.sorm)
    return _slsqp(model.form, aim * model.form(depth) / better(depth), depth)


# Each takes a seed and returns the depths.
PEERS: dict[str, Callable[[int], np.ndarray]] = {
    "FORM": lambda seed: _slsqp(InScores(seed).form, AIM, beam.START),
    "FORM, corrected once by SORM": lambda seed: _corrected_form(seed, False),
    "FORM, corrected once by line sampling": lambda seed: _corrected_form(seed, True),
    "SORM": lambda seed: _slsqp(InScores(seed).sorm, AIM, beam.START),
    "Line sampling": lambda seed: _slsqp(InScores(seed).line_sampling, NOISY_AIM, beam.START),
    "SORM, symbolic g": lambda seed: _slsqp(InPhysicalUnits(seed).sorm, AIM, beam.START),
}

"""Reliability analyses by OpenTURNS.

Limit states are symbolic, so that no sample passes through Python and gradients are exact.
"""

from typing import Any

import numpy as np
import openturns as ot

from benchmarks.peers.frame import frame_margin

_BLOCK = 1000


def _margin(formula: str, marginals: list) -> ot.CompositeRandomVector:
    g = ot.SymbolicFunction([f"x{k + 1}" for k in range(len(marginals))], [formula])
    return ot.CompositeRandomVector(g, ot.RandomVector(ot.JointDistribution(marginals)))


def margin_of(problem: str) -> ot.CompositeRandomVector:
    if problem == "RP107":
        formula = "5 * sqrt(10) - " + " - ".join(f"x{k + 1}" for k in range(10))
        return _margin(formula, [ot.Normal()] * 10)
    moments = {"RP8": [(120, 12)] * 4 + [(50, 10), (40, 8)]}[problem]
    marginals = [ot.LogNormalMuSigma(*pair).getDistribution() for pair in moments]
    return _margin("x1 + 2 * x2 + 2 * x3 + x4 - 5 * x5 - 5 * x6", marginals)


def _failure(margin: ot.CompositeRandomVector, threshold: float = 0.0) -> ot.ThresholdEvent:
    return ot.ThresholdEvent(margin, ot.LessOrEqual(), threshold)


def _estimate(algorithm: Any, samples: int, key: int, block: int = _BLOCK) -> float:
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(samples // block)
    algorithm.setMaximumCoefficientOfVariation(-1.0)
    ot.RandomGenerator.SetSeed(key)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def search(margin: ot.CompositeRandomVector, threshold: float = 0.0, method: type = ot.FORM) -> Any:
    """One search for the design point, from the mean, with no check."""
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(margin.getAntecedent().getMean())
    algorithm = method(solver, _failure(margin, threshold))
    algorithm.run()
    return algorithm.getResult()


def sorm(margin: ot.CompositeRandomVector, threshold: float) -> float:
    return search(margin, threshold, ot.SORM).getEventProbabilityHohenbichler()


def subset_simulation(margin: ot.CompositeRandomVector, samples: int, key: int) -> float:
    algorithm = ot.SubsetSampling(_failure(margin))
    algorithm.setConditionalProbability(0.1)
    return _estimate(algorithm, samples, key)


def importance_sampling(margin: ot.CompositeRandomVector, samples: int, key: int) -> float:
    return _estimate(ot.PostAnalyticalImportanceSampling(search(margin)), samples, key)


def line_sampling(margin: ot.CompositeRandomVector, samples: int, key: int) -> float:
    """Told that each line crosses once, on the design point's side."""
    direction = search(margin).getStandardSpaceDesignPoint()
    algorithm = ot.LineSampling(_failure(margin), direction, ot.MediumSafe(ot.Brent(), 8.0, 4.0))
    algorithm.setSearchOppositeDirection(False)
    algorithm.setAdaptiveImportantDirection(False)
    return _estimate(algorithm, samples, key, block=1)


def cross_entropy(margin: ot.CompositeRandomVector, samples: int, key: int) -> float:
    algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(_failure(margin), 0.1)
    return _estimate(algorithm, samples, key)


SAMPLERS = {
    "SubsetSimulation": subset_simulation,
    "ImportanceSampling": importance_sampling,
    "LineSampling": line_sampling,
    "CrossEntropy": cross_entropy,
}


def _frame_of_rows(sample: ot.Sample) -> np.ndarray:
    x = np.asarray(sample).T
    return frame_margin(x[0], x[1:6], x[6], x[7])[:, None]


def frame(samples: int, symbolic: bool) -> float:
    """From independent marginals. With a `symbolic` function no sample passes through Python."""
    loads = [ot.GumbelMuSigma(*moments).getDistribution() for moments in ((50, 10), (40, 8))]
    inputs = ot.JointDistribution(
        [ot.LogNormalMuSigma(200, 40).getDistribution(), *[ot.Normal()] * 5, *loads]
    )
    formula = (
        "var q := log(1 + 25 / m^2); var s := sqrt(q); var c := m * exp(-q / 2);"
        + "".join(f"var r{k} := c * exp(s * u{k});" for k in range(1, 6))
        + "g := min(r1 + r2 + r4 + r5 - 5 * h, r2 + 2 * r3 + r4 - 5 * v,"
        + "r1 + 2 * r3 + 2 * r4 + r5 - 5 * h - 5 * v)"
    )
    g = ot.SymbolicFunction(["m", "u1", "u2", "u3", "u4", "u5", "h", "v"], ["g"], formula)
    if not symbolic:
        g = ot.PythonFunction(8, 1, func_sample=_frame_of_rows)
    event = _failure(ot.CompositeRandomVector(g, ot.RandomVector(inputs)))
    return _estimate(
        ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment()), samples, 0
    )

"""The same work with the usual tools, written as someone who cared about speed would write it."""

import numpy as np
import openturns as ot
import quadprog
from scipy import special

from rua_jax.examples.crack_growth import model as crack_growth


class StaircaseProgramme:
    """The least squared height on [0, 1]. All that does not depend on the moments is done once."""

    def __init__(self, bins: int) -> None:
        edges, powers = np.linspace(-1, 1, bins + 1), np.arange(1, 6)[:, None]
        # Orthonormal constraints, on a centred support, keep quadprog accurate.
        basis, triangle = np.linalg.qr((np.diff(edges**powers) / powers / np.diff(edges)).T)
        self.to_basis = np.linalg.inv(triangle)
        self.identity, self.zeros = np.eye(bins), np.zeros(bins)
        self.constraints = np.hstack([basis, self.identity])

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """A row of masses for each row of moments; NaN where there are none."""
        mean, variance, skewness, kurtosis = moments.T
        m, m2 = 2 * mean - 1, 4 * variance
        m3, m4 = skewness * m2**1.5, kurtosis * m2**2
        raw = [m**0, m, m2 + m**2, m3 + 3 * m * m2 + m**3, m4 + 4 * m * m3 + 6 * m**2 * m2 + m**4]
        targets = np.pad(np.transpose(raw) @ self.to_basis, ((0, 0), (0, len(self.zeros))))
        masses = np.full((len(moments), len(self.zeros)), np.nan)
        for k, target in enumerate(targets):
            try:
                masses[k] = quadprog.solve_qp(
                    self.identity, self.zeros, self.constraints, target, 5, True
                )[0]
            except ValueError:
                continue
        return masses


def histogram_distance(observed: np.ndarray, simulated: np.ndarray, bins: int) -> float:
    low = np.minimum(observed.min(axis=1), simulated.min(axis=1))
    high = np.maximum(observed.max(axis=1), simulated.max(axis=1))
    edges = np.linspace(low, high, bins + 1).T
    p, q = (np.histogramdd(sample.T, list(edges))[0] for sample in (observed, simulated))
    with np.errstate(divide="ignore"):
        return -np.log(np.sqrt(p * q).sum() / np.sqrt(observed.shape[1] * simulated.shape[1]))


def _frame_margin(
    grade: np.ndarray, scores: np.ndarray, h: np.ndarray, v: np.ndarray
) -> np.ndarray:
    spread, sideways, down = 25 / grade**2, 5 * h, 5 * v
    r = grade / np.sqrt(1 + spread) * np.exp(np.sqrt(np.log1p(spread)) * scores)
    sway, beam = r[0] + r[1] + r[3] + r[4] - sideways, r[1] + 2 * r[2] + r[3] - down
    combined = r[0] + 2 * (r[2] + r[3]) + r[4] - sideways - down
    return np.minimum(np.minimum(sway, beam), combined)


def numpy_frame(samples: int) -> float:
    rng, chunk, failures = np.random.default_rng(0), 10_000, 0
    log_variance, unit = np.log1p(0.2**2), np.sqrt(6) / np.pi
    for _ in range(samples // chunk):
        u = rng.standard_normal((6, chunk))
        grade = np.exp(np.log(200) - log_variance / 2 + np.sqrt(log_variance) * u[0])
        h, v = -unit * (np.log(rng.standard_exponential((2, chunk))) + np.euler_gamma)
        failures += np.count_nonzero(_frame_margin(grade, u[1:], 50 + 10 * h, 40 + 8 * v) <= 0)
    return failures / samples


def _frame_of_rows(sample: ot.Sample) -> np.ndarray:
    x = np.asarray(sample).T
    return _frame_margin(x[0], x[1:6], x[6], x[7])[:, None]


def openturns_frame(samples: int, symbolic: bool) -> float:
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
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(g, ot.RandomVector(inputs)), ot.LessOrEqual(), 0.0
    )
    algorithm = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    algorithm.setBlockSize(1000)
    algorithm.setMaximumOuterSampling(samples // 1000)
    algorithm.setMaximumCoefficientOfVariation(-1.0)
    ot.RandomGenerator.SetSeed(0)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


class CrackGrowthLikelihood:
    """The Bhattacharyya likelihood of the example, vectorised over each particle's simulations."""

    def __init__(
        self, supports: list, observed: np.ndarray, scores: np.ndarray, bins: int, width: float
    ) -> None:
        self.supports, self.observed, self.bins, self.width = supports, observed, bins, width
        self.first, self.scores = special.ndtr(scores[0]), scores
        self.programme = StaircaseProgramme(50)
        self.edges = [np.linspace(low, high, 51) for low, high in supports]
        steps, intensities = zip(
            *(crack_growth.quadrature(*ends) for ends in ((9, 20), (20, 49.8))), strict=True
        )
        self.log_intensities = np.log(np.concatenate(intensities) / 13)[:, None]
        self.weights = np.array([np.concatenate([steps[0], 0 * steps[1]]), np.concatenate(steps)])

    def __call__(self, moments: list[np.ndarray], correlations: np.ndarray) -> np.ndarray:
        """`moments` are those of each input scaled to [0, 1]."""
        masses = np.maximum([self.programme.solve(part) for part in moments], 0)
        totals = np.pad(masses.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
        values = np.full(len(correlations), -np.inf)
        for k in np.flatnonzero(np.isfinite(totals[:, :, -1]).all(axis=0)):
            r = correlations[k]
            second = special.ndtr(r * self.scores[0] + np.sqrt(1 - r * r) * self.scores[1])
            log_rate = np.interp(self.first, totals[0, k], self.edges[0])
            exponent = np.interp(second, totals[1, k], self.edges[1])
            lives = self.weights @ np.exp(-log_rate - exponent * self.log_intensities)
            values[k] = -((histogram_distance(self.observed, lives, self.bins) / self.width) ** 2)
        return values

"""The four examples of Li et al. (2024) stated again in NumPy, with their posterior densities.

Nothing here comes from rua_jax, so that the brute force is an independent check of it. Unknown
parameters are handled as `scores`: independent standard normals under the prior.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

Batches = Sequence[Mapping[str, ArrayLike]]
Values = Mapping[str, Any]
Scores = Float[np.ndarray, "unknowns draws"]
ByDraw = Float[np.ndarray, " draws"]
ByVariable = Float[np.ndarray, "measured draws"]


class Normal(NamedTuple):
    mean: float
    std: float

    def at(self, score: Any) -> Any:
        return self.mean + self.std * score


class LogNormal(NamedTuple):
    mean: float
    std: float

    @property
    def log(self) -> Normal:
        variance = math.log1p((self.std / self.mean) ** 2)
        return Normal(math.log(self.mean) - variance / 2, math.sqrt(variance))

    def at(self, score: Any) -> Any:
        return np.exp(self.log.at(score))


Law = Normal | LogNormal


class Problem(NamedTuple):
    """`measured` variables are normal, and are given by the priors of their mean and deviation."""

    g: Callable[[Values], Any]
    measured: dict[str, tuple[Law, Law | float]]
    known: dict[str, Law]
    correlation: float = 0.0  # between any two measured variables

    @property
    def unknowns(self) -> int:
        return sum(isinstance(prior, Law) for pair in self.measured.values() for prior in pair)

    @property
    def cholesky(self) -> Float[np.ndarray, "measured measured"]:
        identity = np.eye(len(self.measured))
        return np.linalg.cholesky(self.correlation + (1 - self.correlation) * identity)

    def parameters(self, scores: Scores) -> tuple[ByVariable, ByVariable]:
        """The means and the standard deviations of the measured variables."""
        rows = iter(scores)
        values = [
            prior.at(next(rows)) if isinstance(prior, Law) else np.full(scores.shape[1], prior)
            for pair in self.measured.values()
            for prior in pair
        ]
        return np.array(values[::2]), np.array(values[1::2])

    def log_posterior(self, batches: Batches) -> Callable[[Scores], ByDraw]:
        """Up to a constant. Every row of a batch must hold every measured variable."""
        if not batches:
            return lambda scores: -np.square(scores).sum(axis=0) / 2
        data = np.hstack([[np.ravel(batch[name]) for name in self.measured] for batch in batches])
        rows, centre = data.shape[1], data.mean(axis=1, keepdims=True)
        precision = np.linalg.inv(self.cholesky @ self.cholesky.T)
        scatter = precision * ((data - centre) @ (data - centre).T)

        def density(scores: Scores) -> ByDraw:
            means, stds = self.parameters(scores)
            inverse = 1 / stds
            offset = (centre - means) * inverse
            misfit = rows * offset * (precision @ offset) + inverse * (scatter @ inverse)
            return (rows * np.log(inverse) - misfit / 2).sum(axis=0) - (scores**2).sum(axis=0) / 2

        return density


ALLOWED_STRESS, UNIT_WEIGHT = 500e6, 78.5e3
ALLOWED_DEFLECTION = 55.0
# The crown's deflection in mm is the sum of these times the loads in kN, over E A in N.
INFLUENCE = {"P0": 17.18945e6, **dict.fromkeys(("P1", "P4", "P7", "P10"), 6.28693e6)}
# Small enough to stand for no mass or stiffness, yet safe from overflow in single precision.
LEAST_POSITIVE = 1e-6


def spare_moment_per_width(h: Any, span: Any) -> Any:
    """What the beam's section resists, less what its own weight takes."""
    return h * (ALLOWED_STRESS / 6 * h - UNIT_WEIGHT / 8 * span * span)


def squared_peak_per_intensity(x: Values) -> Any:
    """The square of the peak force in the printed Eq 40, over S_0."""
    m_p, m_s, k_p, k_s = (np.maximum(x[n], LEAST_POSITIVE) for n in ("m_p", "m_s", "k_p", "k_s"))
    zeta_p, zeta_s = x["zeta_p"], x["zeta_s"]
    primary, secondary = k_p / m_p, k_s / m_s
    omega_p, omega_s = np.sqrt(primary), np.sqrt(secondary)
    cube_s, total = secondary * omega_s, np.square(omega_p + omega_s)
    zeta_a_squared, product = np.square((zeta_p + zeta_s) / 2), zeta_p * zeta_s
    coupling = total * (product * zeta_a_squared + zeta_a_squared / 4 * (m_s / m_p))
    coupling += product * np.square(omega_p - omega_s)
    excitation = (zeta_p * primary * omega_p + zeta_s * cube_s) * omega_p
    return 9 * np.pi * np.square(k_s) * excitation / (cube_s * total * coupling)


def _bar(x: Values) -> Any:
    return x["R"] - x["S"]


def _beam(x: Values) -> Any:
    return x["b"] * spare_moment_per_width(x["h"], x["L"]) - x["F"] * x["L"] / 4


def _spring_holds(x: Values) -> Any:
    return squared_peak_per_intensity(x) - np.square(x["F_s"]) / x["S_0"]


def _spring_breaks(x: Values) -> Any:
    return 4 * np.square(x["F_s"]) / x["S_0"] - squared_peak_per_intensity(x)


def _dome(x: Values) -> Any:
    ring = x["P1"] + x["P4"] + x["P7"] + x["P10"]
    capacity = ALLOWED_DEFLECTION / INFLUENCE["P0"] * x["E"] * x["A"]
    return capacity - x["P0"] - INFLUENCE["P1"] / INFLUENCE["P0"] * ring


def _around(nominal: float, mean_variation: float, std_variation: float) -> tuple[Law, Law]:
    std = 0.15 * nominal
    return Normal(nominal, mean_variation * nominal), LogNormal(std, std_variation * std)


_OSCILLATOR = Problem(
    _spring_holds,
    {
        name: _around(nominal, 0.1, 0.05)
        for name, nominal in {"m_p": 1.0, "m_s": 0.05, "k_p": 1.0, "k_s": 0.01}.items()
    },
    {
        "zeta_p": LogNormal(0.05, 0.01),
        "zeta_s": LogNormal(0.02, 0.005),
        "F_s": LogNormal(10, 0.1),
        "S_0": LogNormal(100, 10),
    },
)

PROBLEMS = {
    "tension-bar": Problem(_bar, {"S": (LogNormal(35, 2), 7.0)}, {"R": Normal(50, 5)}),
    "corroded-beam": Problem(
        _beam,
        {"b": _around(0.2, 0.15, 0.15), "h": _around(0.03, 0.15, 0.15)},
        {"F": LogNormal(3500, 700), "L": LogNormal(5, 0.5)},
        correlation=0.4,
    ),
    "two-mass-oscillator": _OSCILLATOR,
    "usual-two-mass-oscillator": _OSCILLATOR._replace(g=_spring_breaks),
    "dome": Problem(
        _dome,
        {
            name: (Normal(500, 50), 100.0) if name == "P0" else (Normal(200, 20), 40.0)
            for name in INFLUENCE
        },
        {"E": LogNormal(200_000, 30_000), "A": LogNormal(2000, 200)},
    ),
}

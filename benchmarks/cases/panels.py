"""The truth for a crack-growth calibration: Paris' law, solved for each panel's two lives."""

from collections.abc import Mapping

import numpy as np
from scipy import integrate, optimize

NAMES = "log_rate", "exponent"
ERROR_KIND = "the greater of the two inputs' means against the panels' own, in their deviations"


def _cycles_at_unit_rate(exponent: float, end: float) -> float:
    def slowness(length: float) -> float:
        intensity = 48.28 * np.sqrt(np.pi * length / 1000 / np.cos(np.pi * length / 152.4))
        return (intensity / 13) ** -exponent

    return integrate.quad(slowness, 9.0, end)[0]


def _parameters(early: float, whole: float) -> tuple[float, float]:
    def excess(exponent: float) -> float:
        share = _cycles_at_unit_rate(exponent, 20.0) / _cycles_at_unit_rate(exponent, 49.8)
        return share - early / whole

    exponent = optimize.brentq(excess, 0.5, 8)
    return np.log(_cycles_at_unit_rate(exponent, 20.0) / early), exponent


def miss_of_means(draws: Mapping[str, np.ndarray], lives: Mapping[str, np.ndarray]) -> float:
    pairs = zip(lives["cycles_to_20mm"], lives["cycles_to_failure"], strict=True)
    own = np.array([_parameters(*pair) for pair in pairs])
    found = [np.mean(draws[f"{name}.mean"]) for name in NAMES]
    return float(np.max(np.abs(found - own.mean(axis=0)) / own.std(axis=0, ddof=1)))

"""The four examples of Li et al. (2024), from the shipped files, and their known answers."""

import tomllib
from importlib import resources
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import ndtr

from rua_jax.examples import EXAMPLES
from rua_jax.io.study_inputs import read_inputs

LEVELS = {"tension-bar": 3, "corroded-beam": 5, "two-mass-oscillator": 3, "dome": 3}
GRID_SIZES = {"tension-bar": 7, "corroded-beam": 2001, "two-mass-oscillator": 1105, "dome": 341}

# The mean, 75 % and 90 % quantiles of pf after the first inspection, and after both. The paper's
# own method gave these. Its beam does not reproduce, and its dome has an unknown geometry.
PRINTED = {
    "tension-bar": [(0.05517, 0.06643, 0.08168), (0.07168, 0.08289, 0.09741)],
    "corroded-beam": [(0.07363, 0.09836, 0.1798), (0.1634, 0.2221, 0.3119)],
    "two-mass-oscillator": [(3.188e-3, 3.797e-3, 7.547e-3), (6.472e-3, 8.332e-3, 14.59e-3)],
    "dome": [(0.03171, 0.03770, 0.04576), (0.05249, 0.05968, 0.06815)],
}
# The same figures by a brute force that is separate from the one below.
REFERENCE = {
    "tension-bar": [(0.055130, 0.066319, 0.081626), (0.072314, 0.084541, 0.099555)],
    "corroded-beam": [(0.0659, 0.0884, 0.1634), (0.1541, 0.2114, 0.3099)],
    "two-mass-oscillator": [(3.177e-3, 3.757e-3, 7.615e-3), (6.327e-3, 8.016e-3, 14.21e-3)],
}
USUAL_OSCILLATOR_REFERENCE = [(0.1623, 0.2112, 0.2817), (0.1063, 0.1375, 0.1855)]

BEAM_ROWS = (5, 10, 50, 500)


class Figures(NamedTuple):
    """The mean and quantiles of pf, and the mean and deviation of the reliability index."""

    mean: float
    q75: float
    q90: float
    q05: float
    q50: float
    beta_mean: float
    beta_std: float


# These three tables are from `python -m benchmarks.brute_force`, with standard errors under 0.25 %.
# Here the rows are for the prior, the first inspection, and both.
BRUTE_FORCE = {
    "tension-bar": [
        Figures(0.044773, 0.055821, 0.074656, 0.017238, 0.04003, 1.7437, 0.2325),
        Figures(0.05513, 0.06632, 0.081626, 0.028138, 0.052207, 1.6218, 0.1766),
        Figures(0.072314, 0.084541, 0.099555, 0.042969, 0.070023, 1.4747, 0.14832),
    ],
    "corroded-beam": [
        Figures(0.052052, 0.061287, 0.14666, 0.00021415, 0.017889, 2.114, 0.84136),
        Figures(0.065911, 0.088267, 0.16294, 0.0026369, 0.038779, 1.769, 0.61656),
        Figures(0.15407, 0.21141, 0.30982, 0.024446, 0.12692, 1.141, 0.50352),
    ],
    "two-mass-oscillator": [
        Figures(0.014411, 0.017597, 0.03529, 0.00063481, 0.0074559, 2.431, 0.48425),
        Figures(0.0031763, 0.00375, 0.0076255, 0.00015846, 0.0016085, 2.9434, 0.40189),
        Figures(0.0063258, 0.0080093, 0.014236, 0.0006266, 0.0040416, 2.6464, 0.35426),
    ],
    "usual-two-mass-oscillator": [
        Figures(0.082467, 0.11082, 0.17118, 0.012244, 0.064045, 1.5204, 0.4454),
        Figures(0.16231, 0.2112, 0.28245, 0.048862, 0.14648, 1.0503, 0.3703),
        Figures(0.10624, 0.13728, 0.18601, 0.032421, 0.094641, 1.3117, 0.32673),
    ],
    "dome": [
        Figures(0.018593, 0.024215, 0.034847, 0.0045762, 0.015621, 2.1572, 0.26932),
        Figures(0.016124, 0.020785, 0.029117, 0.0045871, 0.013902, 2.2026, 0.24196),
        Figures(0.014312, 0.018286, 0.025092, 0.0045247, 0.012568, 2.2414, 0.22171),
    ],
}
# By the number of rows of `repeated_beams` and of `simulated_beams`.
REPEATED_BEAMS = {
    5: Figures(0.18015, 0.23376, 0.30778, 0.056926, 0.16473, 0.97494, 0.36856),
    10: Figures(0.24758, 0.30078, 0.36135, 0.12328, 0.23952, 0.70738, 0.27476),
    50: Figures(0.25775, 0.28447, 0.31156, 0.19351, 0.25584, 0.65559, 0.12793),
    500: Figures(0.24018, 0.24844, 0.2562, 0.22014, 0.23998, 0.70628, 0.03991),
}
SIMULATED_BEAMS = {
    5: Figures(0.070138, 0.093469, 0.1389, 0.013268, 0.056956, 1.5812, 0.38673),
    10: Figures(0.090319, 0.11556, 0.15427, 0.030249, 0.081339, 1.3953, 0.2935),
    50: Figures(0.24178, 0.26859, 0.29608, 0.1774, 0.23973, 0.70679, 0.13327),
    500: Figures(0.28828, 0.29795, 0.30696, 0.26478, 0.28809, 0.55891, 0.042469),
}


def _shipped(name, file):
    return (resources.files(EXAMPLES[name].__package__) / file).read_text("utf-8")


def inspections(name):
    """The two batches of measurements. The second holds only what is new."""
    batches = []
    for number in (1, 2):
        _, header, *rows = _shipped(name, f"inspection-{number}.csv").splitlines()
        columns = np.loadtxt(rows, delimiter=",", ndmin=2).T
        batches.append(dict(zip(header.split(","), columns, strict=True)))
    return batches


def problem(name):
    """The limit state, the inputs and the two batches of measurements."""
    study = tomllib.loads(_shipped(name, "study.toml"))
    g = getattr(EXAMPLES[name], study["model"]["limit_state"])
    return g, read_inputs(study), inspections(name)


def repeated_beams(rows):
    """The paper's two observations of the beam in turn: first, second, first and so on."""
    first, second = inspections("corroded-beam")
    return {name: np.resize([first[name], second[name]], rows) for name in first}


def simulated_beams(rows):
    """b ~ N(0.16, 0.03) and h ~ N(0.023, 0.004), correlated by 0.4. Fewer rows are a prefix."""
    # NumPy promises never to change this older generator's stream.
    u, v = np.random.RandomState(0).standard_normal((rows, 2)).T
    return {"b": 0.16 + 0.03 * u, "h": 0.023 + 0.004 * (0.4 * u + np.sqrt(1 - 0.4**2) * v)}


def figures_on_a_mesh(betas, weights):
    """Of a reliability index with these values and weights."""
    pf, weights = ndtr(-betas), weights / weights.sum()
    quantiles = np.quantile(pf, [0.75, 0.9, 0.05, 0.5], weights=weights, method="inverted_cdf")
    mean = weights @ betas
    return Figures(weights @ pf, *quantiles, mean, (weights @ (betas - mean) ** 2) ** 0.5)


def assert_figures(result, expected, tolerance):
    """The mean, and the 75 % and 90 % quantiles."""
    assert result.ok
    assert_allclose([result.mean, *result.quantile([0.75, 0.9])], expected[:3], rtol=tolerance)

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from rua_jax.examples import EXAMPLES
from rua_jax.examples.shear_building import model as building
from rua_jax.examples.shear_building.population import draw_buildings
from rua_jax.examples.three_masses import model as three_masses
from tests.statistics import assert_mean, assert_share

# Weight, then the mean, variance, skewness and kurtosis of x1 and of x2, computed independently.
SOFT_BELOW = 0.53166, (0.50247, 0.001426, 0.1693, 3.1151), (0.90135, 0.004955, -0.0506, 3.0336)
SOFT_ABOVE = 0.46834, (1.81657, 0.020261, -0.0498, 3.0335), (0.24750, 0.000352, 0.1702, 3.1176)
CORRELATED = 1.0, (1.30389, 0.031182, 0.2847, 2.8120), (0.65593, 0.007857, 0.2343, 2.7678)


def test_the_building_agrees_with_an_eigensolver(rng):
    x = rng.uniform(0.001, [3, 1.5], (50, 2))
    ours = jax.jit(jax.vmap(building.frequencies))({"x1": x[:, 0], "x2": x[:, 1]})
    squares = [
        linalg.eigvalsh([[a + b, -b], [-b, b]], np.diag([16_531, 16_131])) for a, b in 29.7e6 * x
    ]
    assert_allclose(np.c_[ours["f1"], ours["f2"]], np.sqrt(squares) / (2 * np.pi), rtol=1e-11)
    assert jax.jit(building.frequencies)({"x1": 0.0, "x2": 0.0}) == {"f1": 0, "f2": 0}


@pytest.mark.parametrize(
    ("name", "exact"),
    [("shear-building", [SOFT_BELOW, SOFT_ABOVE]), ("shear-building-correlated", [CORRELATED])],
)
def test_the_buildings_truth_is_the_exact_posterior(name, exact):
    for mode, (weight, *moments) in zip(EXAMPLES[name].truth(), exact, strict=True):
        assert mode.weight == pytest.approx(weight, abs=1e-4)
        for x, (mean, variance, skewness, kurtosis) in zip(("x1", "x2"), moments, strict=True):
            assert mode.values[f"{x}.mean"] == pytest.approx(mean, abs=2e-5)
            assert mode.values[f"{x}.variance"] == pytest.approx(variance, abs=1e-6)
            assert mode.values[f"{x}.skewness"] == pytest.approx(skewness, abs=1e-3)
            assert mode.values[f"{x}.kurtosis"] == pytest.approx(kurtosis, abs=1e-2)


def pooled(hertz):
    draws = [draw_buildings(hertz, key) for key in range(10)]
    return (np.concatenate([draw[name] for draw in draws]) for name in ("x1", "x2"))


def test_buildings_are_drawn_from_both_modes():
    x1, x2 = pooled((3.13, 9.83))
    assert_share(np.mean(x1 < 1), SOFT_BELOW[0], 1000)
    for inside, (_, *moments) in [(x1 < 1, SOFT_BELOW), (x1 >= 1, SOFT_ABOVE)]:
        for x, (mean, variance, *_) in zip((x1, x2), moments, strict=True):
            assert_mean(x[inside], mean)
            assert_mean((x[inside] - mean) ** 2, variance)


def test_correlated_buildings_have_the_exact_correlation():
    first, second = (
        (x - mean) / np.sqrt(variance)
        for x, (mean, variance, *_) in zip(pooled((4.31, 9.83)), CORRELATED[1:], strict=True)
    )
    assert_mean(first * second, -0.7847)


def test_three_masses_agree_with_numpy_and_the_reference_frequencies(rng):
    # Far wider than the supports, so that either pair of frequencies can be the closer.
    k = np.vstack([[4, 5, 6], 10 ** rng.uniform(-1, 2, (500, 3))])
    ours = jax.jit(jax.vmap(three_masses.frequencies))({f"k{j + 1}": k[:, j] for j in range(3)})
    ours = np.column_stack([ours[f"omega{j}"] for j in (1, 2, 3)])
    assert_allclose(ours[0], [3.04685, 5.81371, 7.76214], atol=5e-6)
    stiffness = (k[:, None] + 15) * np.eye(3) - 5
    squares = np.linalg.eigvals(stiffness / np.array([[0.7], [0.5], [0.3]]))
    assert_allclose(ours, np.sqrt(np.sort(squares)), rtol=1e-12)


@pytest.mark.parametrize(("joint", "exact"), [(1.0, [1, 1, 4]), (-1.0, [0, 3, 3])])
def test_a_repeated_eigenvalue_is_found(joint, exact):
    assert_allclose(three_masses.eigenvalues([2.0] * 3, [joint] * 3), exact, atol=1e-7)

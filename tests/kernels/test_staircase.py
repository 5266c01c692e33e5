import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from rua_jax.kernels import staircase
from rua_jax.kernels.moments import moments_from_normal
from tests.statistics import assert_mean, assert_share

DRAWS = 20_000


@functools.cache
def prior():
    z = np.random.default_rng(0).normal(size=(DRAWS, 4))
    return np.asarray(jax.vmap(moments_from_normal)(z)[0])


def bin_powers(bins, origin=0.0, scale=1.0):
    """The mean of each power 0 to 4 over each bin."""
    edges, k = (np.linspace(0, 1, bins + 1) - origin) / scale, np.arange(1, 6)[:, None]
    return np.diff(edges**k, axis=1) / k / np.diff(edges)


def constraints(moments, bins):
    mean, variance, skewness, kurtosis = moments
    return bin_powers(bins, mean, np.sqrt(variance)), np.array([1, 0, 1, skewness, kurtosis])


def central(moments):
    mean, m2, skewness, kurtosis = moments.T
    return np.stack([mean, m2, skewness * m2**1.5, kurtosis * m2**2])


def feasible_by_the_thesis(mean, m2, m3, m4):
    """Constraints g3, g4, g12 and g13 of Kitahara's Table 3.1."""
    u, v = 1 - 2 * mean, mean * (1 - mean)
    g12 = (m4 - v * m2 - u * m3) * (v - m2) + (m3 - u * m2) ** 2
    return (m2 >= 0) & (m2 <= v) & (g12 <= 0) & (m3**2 + m2**3 <= m4 * m2)


@pytest.mark.parametrize("objective", staircase.OBJECTIVES)
@pytest.mark.parametrize(("bins", "share"), [(25, 0.648), (50, 0.812)])
def test_every_realisable_draw_is_solved_and_optimal(bins, share, objective):
    masses, feasible = jax.device_get(
        jax.vmap(lambda m: staircase.solve(m, bins, objective))(prior())
    )
    assert_share(feasible.mean(), share, DRAWS)
    assert_array_equal(feasible, jax.vmap(lambda m: staircase.realisable(m, bins))(prior()))
    assert np.isfinite(masses).all() and (masses >= 0).all()
    for moments, p in zip(prior()[feasible][:200], masses[feasible], strict=False):
        matrix, target = constraints(moments, bins)
        assert_allclose(matrix @ p, target, atol=1e-8 * moments[3])
        # Karush-Kuhn-Tucker: the gradient is a quartic where mass lies, and no lower elsewhere.
        active = p > (0 if objective == "squared" else 1e-200)
        gradient = p[active] if objective == "squared" else np.log(p[active])
        quartic = np.linalg.lstsq(matrix.T[active], gradient)[0] @ matrix
        assert_allclose(quartic[active], gradient, atol=1e-7)
        assert (quartic[~active] < 1e-7).all()


def test_feasibility_agrees_with_a_linear_programme():
    ours = jax.vmap(lambda m: staircase.realisable(m, 25))(prior())
    for moments, flag in zip(prior()[:200], ours, strict=False):
        matrix, target = constraints(moments, 25)
        assert optimize.linprog(np.zeros(25), A_eq=matrix, b_eq=target).success == flag


@pytest.mark.parametrize(
    "moments",
    [
        (1.5, 0.01, 0, 3),
        (0.5, -1, 0, 3),
        (0.5, 0.3, 0, 1),
        (0.5, 0.01, 0, 0.9),
        (np.nan, 0.01, 0, 3),
    ],
)
def test_impossible_moments_are_flagged(moments):
    assert not staircase.solve(np.array(moments, float), 50).feasible


@given(
    st.lists(st.floats(0.01, 1), min_size=50, max_size=50), st.integers(0, 44), st.integers(6, 50)
)
def test_the_moments_of_any_histogram_are_reproduced_with_no_greater_height(weights, start, width):
    p = np.zeros(50)
    p[start : start + width] = weights[start : start + width]
    p /= p.sum()
    mean = bin_powers(50)[1] @ p
    _, _, m2, m3, m4 = bin_powers(50, mean) @ p
    moments = np.array([mean, m2, m3 / m2**1.5, m4 / m2**2])
    masses, feasible = staircase.solve(moments, 50)
    matrix, target = constraints(moments, 50)
    assert feasible
    assert_allclose(matrix @ masses, target, atol=1e-7)
    assert masses @ masses <= p @ p + 1e-9


def test_a_narrow_density_among_many_bins():
    moments = np.array([0.31, (1.5 / 1000) ** 2, 0.2, 2.6])
    masses, feasible = staircase.solve(moments, 1000)
    matrix, target = constraints(moments, 1000)
    assert feasible
    assert_allclose(matrix @ masses, target, atol=1e-7)


@pytest.mark.parametrize("objective", staircase.OBJECTIVES)
def test_narrow_densities_of_ordinary_shape_are_all_solved(objective, rng):
    mean, std, skewness, excess = rng.uniform([0.15, 0.8, -1.5, 0.3], [0.85, 5, 1.5, 4], (500, 4)).T
    moments = np.column_stack([mean, (std / 200) ** 2, skewness, 1 + skewness**2 + excess])
    solved = jax.vmap(lambda m: staircase.solve(m, 200, objective).feasible)(moments)
    assert_array_equal(solved, jax.vmap(lambda m: staircase.realisable(m, 200))(moments))


@pytest.mark.parametrize("objective", staircase.OBJECTIVES)
def test_gradient_matches_differences(objective):
    def masses(moments):
        return staircase.solve(moments, 50, objective).masses

    at = np.array([0.4, 0.012, 0.5, 3.4])
    steps = np.diag(1e-6 * at)
    differences = np.transpose([(masses(at + h) - masses(at - h)) / (2 * h.sum()) for h in steps])
    assert_allclose(jax.jit(jax.jacrev(masses))(at), differences, atol=2e-4, rtol=1e-4)


def test_constant_nested_and_empty_batches_give_what_one_solve_does():
    def masses(moments):
        return staircase.solve(moments, 50).masses

    at = np.array([0.4, 0.012, 0.5, 3.4])
    nested = jax.jit(jax.vmap(jax.vmap(masses, in_axes=1)))
    assert_allclose(jax.jit(lambda: masses(at))(), masses(at), rtol=1e-10)
    assert_allclose(nested(np.tile(at[:, None], (2, 1, 3))), np.tile(masses(at), (2, 3, 1)))
    assert nested(np.zeros((0, 4, 3))).shape == (0, 3, 50)


@functools.cache
def by_rejection():
    third = 1 / (6 * np.sqrt(3))
    box = (
        np.random.default_rng(1)
        .uniform([0, 0, -third, 0], [1, 0.25, third, 1 / 12], (3_000_000, 4))
        .T
    )
    return box[:, feasible_by_the_thesis(*box)]


def test_the_prior_is_uniform_on_the_feasible_set():
    ours = central(prior())
    assert feasible_by_the_thesis(*ours).all()
    for mine, theirs in zip(ours, by_rejection(), strict=True):
        assert stats.ks_2samp(mine, theirs).pvalue > 1e-4


def test_the_weighted_prior_is_uniform_on_a_restricted_set(rng):
    limits = np.array([[0.2, 0.6], [0.05, 0.15], [0.0, 1.0], [-np.inf, 2.5]])
    moments, log_weights = jax.vmap(lambda z: moments_from_normal(z, limits))(
        rng.normal(size=(DRAWS, 4))
    )
    mean, m2, m3, m4 = by_rejection()
    reference = np.column_stack([mean, m2, m3 / m2**1.5, m4 / m2**2])
    inside = ((reference > limits[:, 0]) & (reference < limits[:, 1])).all(axis=1)
    weights = np.exp(log_weights)
    assert_share(inside.mean(), weights.mean(), 1 / (1 / len(inside) + 1 / DRAWS))
    effective = 1 / (1 / inside.sum() + (weights**2).sum() / weights.sum() ** 2)
    for k in range(4):
        assert_mean(reference[inside, k], np.average(moments[:, k], weights=weights), effective)


def test_a_fixed_moment_is_the_limit_of_a_narrow_range(rng):
    def weights(width):
        limits = np.array(
            [[-np.inf, np.inf], [0.1, 0.1 + width], [-np.inf, np.inf], [-np.inf, np.inf]]
        )
        return np.exp(jax.vmap(lambda z: moments_from_normal(z, limits))(z)[1])

    z = rng.normal(size=(100, 4))
    assert_allclose(weights(1e-7) / 1e-7, weights(0.0), atol=1e-3)

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import rua_jax as rua

SCORES = np.linspace(-4, 4, 41)
X = np.linspace(1.005, 2.995, 200)


def equation_8(x, mean, std, low, high):
    """The least and greatest CDF, after Oberguggenberger and Fellin."""
    a, b, c = (x - low) / (high - low), (mean - low) / (high - low), (std / (high - low)) ** 2
    regions = [a <= b - c / (1 - b), a >= b + c / b]
    middle = (b * (1 - b) - c) / np.array([a, 1 - a])
    cantelli = c / (c + (a - b) ** 2)
    return (
        np.select(regions, [0, 1 - cantelli], 1 - b - middle[0]),
        np.select(regions, [cantelli, 1], 1 - b + middle[1]),
    )


def holds(outer, inner):
    return np.all(outer[0] <= inner[0] + 1e-7) and np.all(inner[1] <= outer[1] + 1e-7)


@pytest.mark.parametrize(
    ("kind", "error"),
    [("range", 1e-9), pytest.param("programme", 3e-3, marks=pytest.mark.thorough)],
)
def test_the_pbox_on_a_range_is_equation_8(kind, error):
    ours = np.array(rua.Moments(mean=1.9, std=0.45, low=1, high=3).pbox(kind).cdf(X))
    exact = equation_8(X, 1.9, 0.45, 1, 3)
    np.testing.assert_allclose(ours, exact, atol=error)
    assert holds(ours, exact)


@pytest.mark.thorough
def test_without_a_range_the_pboxes_are_cantellis_and_chebyshevs():
    wind, z = rua.Moments(mean=1.9, variance=0.45**2), np.array([1.5, 3, 1e4])
    np.testing.assert_allclose(wind.sf(1.9 + 0.45 * z)[1], 1 / (1 + z**2), rtol=1e-9)
    np.testing.assert_allclose(wind.cdf(1.9 - 0.45 * z)[1], 1 / (1 + z**2), rtol=1e-9)
    np.testing.assert_allclose(wind.pbox("chebyshev").sf(1.9 + 0.45 * z)[1], z**-2.0, rtol=1e-9)


@pytest.mark.thorough
def test_interval_moments_give_the_envelope_of_equation_8():
    wind = rua.Moments(mean=rua.Interval(1.6, 2.2), std=rua.Interval(0.5, 0.7), low=1, high=3)
    each = np.array(
        [
            equation_8(X, mean, std, 1, 3)
            for mean in np.linspace(1.6, 2.2, 61)
            for std in np.linspace(0.5, 0.7, 41)
        ]
    )
    envelope = each[:, 0].min(0), each[:, 1].max(0)
    assert holds(wind.cdf(X), envelope)
    # The envelope misses what lies between the moments tried.
    np.testing.assert_allclose(wind.cdf(X), envelope, atol=3e-3)


@pytest.mark.thorough
def test_a_kurtosis_gives_the_fourth_moment_inequality():
    z = np.array([2.5, 3, 4.5, 10, 100])
    exact = 2 / (2 + (z**2 - 1) ** 2)
    ours = np.asarray(rua.Moments(mean=0, std=1, kurtosis=3).sf(z)[1])
    assert np.all(ours >= exact)
    np.testing.assert_allclose(ours, exact, rtol=0.02)


@pytest.mark.thorough
def test_a_skewness_on_a_range_agrees_with_a_plain_programme():
    nodes, thresholds = np.linspace(-2, 5, 1401), np.array([-1.5, -0.5, 0.5, 2.0, 4.0])
    rows = nodes ** np.arange(4)[:, None]
    exact = [
        -optimize.linprog(-1.0 * (nodes >= t - 1e-9), A_eq=rows, b_eq=[1, 0, 1, 0.8]).fun
        for t in thresholds
    ]
    ours = rua.Moments(mean=0, std=1, skewness=0.8, low=-2, high=5).sf(thresholds - 1e-9)[1]
    np.testing.assert_allclose(ours, exact, rtol=0.01)


@pytest.mark.parametrize(
    ("moments", "condition"),
    [
        ({"std": 0}, "must be above 0"),
        ({"std": None, "variance": -1}, "variance must be above 0"),
        ({"low": 2, "high": -2}, "low must be below high"),
        ({"low": 0.5}, "mean must lie between"),
        ({"low": -0.5, "high": 1}, r"cannot exceed \(mean - low\) \(high - mean\) = 0.5"),
        ({"low": -2, "high": 2, "skewness": 1.6}, r"skewness must lie in \[-1.5, 1.5\]"),
        ({"skewness": 2, "kurtosis": 4}, r"at least 1 \+ skewness\^2 = 5"),
        ({"low": -2, "high": 2, "kurtosis": 4.5}, "kurtosis cannot exceed 4"),
        ({"variance": 1}, "either std or variance"),
        ({"mean": [0, 1]}, "single value"),
        ({"high": np.nan}, "finite"),
    ],
)
def test_impossible_moments_name_the_broken_condition(moments, condition):
    with pytest.raises(rua.InputError, match=condition):
        rua.Inputs({"x": rua.Moments(**{"mean": 0, "std": 1} | moments)})


def test_a_pbox_that_cannot_be_made_says_why():
    with pytest.raises(rua.InputError, match="needs low and high"):
        rua.Moments(mean=0, std=1).pbox("range")
    with pytest.raises(rua.InputError, match="cannot be traced"):
        jax.jit(lambda mean: rua.Moments(mean=mean, std=1, kurtosis=3).pbox().cdf(0.0))(0.0)


def nested_pboxes(a, b, stages):
    """Quantile bounds for ever more of what is true of a beta distribution, then its own."""
    truth = stats.beta(a, b)
    mean, variance, skewness, excess = map(float, truth.stats("mvsk"))
    known = {"mean": rua.Interval(mean - 0.05, mean + 0.02), "variance": variance}
    news = [{}, {"mean": mean}, {"low": 0}, {"high": 1}, {"skewness": skewness}]
    for more in [*news, {"kurtosis": excess + 3}][:stages]:
        known |= more
        yield np.array(rua.Moments(**known).from_normal(SCORES))
    yield np.tile(truth.ppf(stats.norm.cdf(SCORES)), (2, 1))


shapes = st.floats(0.3, 20)


@settings(max_examples=15)
@given(shapes, shapes)
def test_more_information_narrows_the_pbox_towards_the_truth(a, b):
    boxes = list(nested_pboxes(a, b, 4))
    assert all(map(holds, boxes, boxes[1:]))


@pytest.mark.thorough
def test_higher_moments_narrow_it_further():
    *_, second, third, fourth, truth = nested_pboxes(1.5, 6, 6)
    assert all(map(holds, (second, second, third, fourth), (third, fourth, truth, truth)))
    # Each is tabulated outwards, so they nest only to the table's accuracy.
    assert holds(third + np.array([[-0.01], [0.01]]), fourth)
    assert np.ptp(fourth, axis=0).mean() < np.ptp(third, axis=0).mean()

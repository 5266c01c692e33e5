import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import ndtr
from scipy import integrate, optimize, stats

import rua_jax as rua

UNIT = rua.Moments(mean=0, std=1, low=-5, high=5)
OPEN = rua.Moments(mean=0, std=1)
NOISE = rua.Normal(mean=0, std=1)


def bounds(g, variables, inner=None, *, on_nan="error", throw=True, key=0, **options):
    inputs = rua.Inputs(variables if isinstance(variables, dict) else {"x": variables})
    method = rua.MomentLP(inner, **options)
    return rua.failure_bounds(g, inputs, method, on_nan=on_nan, throw=throw, key=key)


def plain_programme(fragility):
    """The bounds for UNIT on a fine, even grid."""
    x = np.linspace(-5, 5, 1001)
    values, rows = fragility(x), x ** np.arange(3)[:, None]
    costs = values / values[500]
    found = (optimize.linprog(sign * costs, A_eq=rows, b_eq=[1, 0, 1]).x for sign in (1, -1))
    return np.array([values @ weights for weights in found])


def assert_within_errors(result, exact):
    ours = np.array([result.lower, result.upper])
    sampling = np.array([result.lower_error, result.upper_error])
    grid = np.array([result.lower_grid_error, result.upper_grid_error])
    assert np.all(np.abs(ours - exact) <= 4 * sampling + grid + 1e-4 * np.array(exact))


def beyond_three(x):
    return 3 - x["x"]


@pytest.mark.parametrize(("mean", "std", "z"), [(0, 1, 1e4), (2e9, 1e7, 3), (0, 1e-12, 3)])
def test_a_threshold_gives_cantellis_bound_at_any_scale(mean, std, z):
    variable = rua.Moments(mean=mean, std=std, low=mean - 2 * z * std, high=mean + 2 * z * std)
    result = bounds(lambda x: mean + z * std - x["x"], variable)
    exact = 1 / (1 + z**2)
    assert result.enclosing and result.lower == 0 and result.upper_error == 0
    assert result.upper <= exact <= result.interval()[1] <= exact * 1.0002
    points, weights = result.at_upper["x"]
    scores = (points - mean) / std
    np.testing.assert_allclose(weights @ scores[:, None] ** np.arange(3), [1, 0, 1], atol=1e-6)
    assert weights[scores >= z * (1 - 1e-9)].sum() == pytest.approx(result.upper, abs=0)


def test_a_kurtosis_gives_the_fourth_moment_inequality_near_1e_8():
    variable = rua.Moments(mean=0, std=1, kurtosis=3, low=-300, high=300)
    result = bounds(lambda x: 120 - x["x"], variable)
    assert result.upper == pytest.approx(2 / (2 + (120**2 - 1) ** 2), rel=2e-4, abs=0)


def test_a_smooth_fragility_near_1e_8():
    # With a positive third derivative, the extremes are two-point distributions that reach an end.
    result = bounds(rua.Fragility(lambda x: 1e-9 * jnp.exp(x["x"])), UNIT)
    exact = [1e-9 * (np.exp(5 * s) + 25 * np.exp(-s / 5)) / 26 for s in (-1, 1)]
    np.testing.assert_allclose([result.lower, result.upper], exact, rtol=1e-4)


def test_an_interval_mean_holds_the_standard_deviation():
    variable = rua.Moments(mean=rua.Interval(-0.4, 1), std=1, low=-5, high=5)
    result = bounds(rua.Fragility(lambda x: x["x"] ** 2 / 25), variable, grid=101)
    np.testing.assert_allclose([result.lower, result.upper], [1 / 25, 2 / 25], rtol=1e-4)


def test_an_interval_standard_deviation_is_used_to_its_end():
    variable = rua.Moments(mean=0, std=rua.Interval(0, 1.5), low=-5, high=5)
    assert bounds(beyond_three, variable).upper == pytest.approx(0.2, rel=2e-4)


def test_new_moments_compile_nothing(compilations):
    bounds(beyond_three, UNIT)
    compilations.clear()
    result = bounds(beyond_three, rua.Moments(mean=1, std=2, low=-9, high=7), key=1)
    assert result.upper == pytest.approx(0.5, rel=2e-4) and not compilations


def test_moments_that_leave_one_distribution_give_equal_bounds():
    result = bounds(beyond_three, rua.Moments(mean=0, std=2, low=-1, high=4))
    np.testing.assert_allclose([result.lower, result.upper], 0.2, rtol=1e-6)


@pytest.mark.parametrize(
    "g",
    [
        lambda x: jnp.abs(x["x"] - 2.0031) - 1e-5,
        lambda x: 1e5 - 1 / jnp.abs(1 - (x["x"] / 2.0031) ** 2) * (x["x"] > 0),
        rua.Fragility(lambda x: jnp.exp(-(((x["x"] - 2.0031) / 5e-4) ** 2))),
    ],
    ids=["notch", "resonance", "peak"],
)
def test_a_window_of_failure_between_the_nodes_is_found(g):
    assert bounds(g, UNIT).upper == pytest.approx(1 / (1 + 2.0031**2), rel=1e-3)


@pytest.mark.thorough
def test_a_resonance_is_found_under_sampling_too():
    def g(x):
        return 300 + x["e"] - 1 / jnp.abs(1 - (x["x"] / 2.0331) ** 2)

    with pytest.warns(rua.AnalysisWarning, match="lower bound is too small"):
        result = bounds(g, {"x": UNIT, "e": NOISE}, samples=2048)
    assert result.upper == pytest.approx(1 / (2.0331**2 * (1 - 1 / 300)), rel=2e-3)


@pytest.mark.parametrize(
    ("g", "other"),
    [
        pytest.param(
            lambda x: 3 - x["y"],
            rua.Normal(mean=lambda x: x["x"], std=1),
            marks=pytest.mark.thorough,
        ),
        (rua.Fragility(lambda x: ndtr((x["x"] + x["y"] - 3) / 0.6)), rua.Normal(mean=0, std=0.8)),
        (rua.System(lambda x: [3 - x["x"] - x["y"], -1.0], "parallel"), NOISE),
    ],
    ids=["conditional", "fragility", "system"],
)
def test_other_random_variables_are_averaged_over(g, other, compilations):
    result = bounds(g, {"x": UNIT, "y": other}, samples=2**15)
    assert 0 < result.upper_error < 0.01 * result.upper
    assert_within_errors(result, plain_programme(lambda x: stats.norm.cdf(x - 3)))

    compilations.clear()
    shifted = rua.Moments(mean=0.5, std=1, low=-5, high=6)
    assert bounds(g, {"x": shifted, "y": other}, samples=2**15, key=1).upper > result.upper
    assert not compilations


def rare(x):
    return 6 - x["y"] - x["x"] / 4


def test_a_fragility_too_rare_to_count_is_not_ok():
    with pytest.raises(rua.AnalysisError, match="LineSampling") as caught:
        bounds(rare, {"x": UNIT, "y": NOISE}, samples=2**15)
    assert caught.value.result.status == rua.Status.UNRESOLVED


@pytest.mark.thorough
def test_an_inner_method_reaches_it():
    result = bounds(rare, {"x": UNIT, "y": NOISE}, rua.ImportanceSampling(), grid=9)
    assert result.upper_error < 0.1 * result.upper
    assert_within_errors(result, plain_programme(lambda x: stats.norm.cdf(x / 4 - 6)))


@pytest.mark.thorough
def test_an_inner_method_that_fails_is_reported():
    result = bounds(lambda x: 1 + x["y"] ** 2, {"x": UNIT, "y": NOISE}, rua.FORM(), throw=False)
    assert result.status == rua.Status.UNRESOLVED and "FORM" in result.message


def test_an_assumed_support_is_stated_and_cannot_hide_the_bound():
    result = bounds(beyond_three, OPEN)
    assert result.support == {"x": (-5, 5)} and result.assumed == ("x",) and not result.enclosing
    assert "[-5, 5], assumed" in repr(result) and "assumed to end 5" in result.message

    def far(x):
        return 7 - x["x"]

    assert bounds(far, OPEN, throw=False).status == rua.Status.MISSED_REGION
    with pytest.warns(rua.AnalysisWarning, match="rests on the assumed support"):
        assert bounds(far, OPEN, reach=6).upper == 0
    assert bounds(far, OPEN, reach=20).upper == pytest.approx(1 / 50, rel=2e-4)


def test_certain_failure_on_an_assumed_support_is_doubted():
    with pytest.warns(rua.AnalysisWarning, match="lower bound of 1 rests on the assumed"):
        bounds(lambda x: -6 - x["x"], OPEN)


def test_the_default_support_leaves_room_for_higher_moments():
    true = stats.lognorm(s := np.sqrt(np.log(1.49)), scale=np.exp(-(s**2) / 2))
    skewness, excess = map(float, true.stats("sk"))
    variable = rua.Moments(mean=1, std=0.7, skewness=skewness, kurtosis=excess + 3, low=0)
    result = bounds(lambda x: 1.7 - x["x"], variable)
    assert result.lower < true.sf(1.7) < result.upper


@pytest.mark.thorough
def test_a_window_of_failure_is_found_whatever_the_other_components_units():
    def g(x):
        sag = 0.012 + 0.001 * x["e"] - 0.002 * x["x"]
        return {"sag": sag, "resonance": jnp.abs(x["x"] - 2.0331) - 0.02}

    with pytest.warns(rua.AnalysisWarning, match="lower bound is too small"):
        result = bounds(g, {"x": UNIT, "e": NOISE})
    assert result.upper == pytest.approx(1 / (1 + 2.0131**2), rel=0.005)


@pytest.mark.thorough
def test_a_wide_range_of_means_reaches_a_narrow_peak():
    def peaks(x):
        return 0.5 * jnp.exp(-(((x["x"] - 25) / 8) ** 2)) + 0.9 * jnp.exp(
            -(((x["x"] - 70.9) / 0.4) ** 2)
        )

    variable = rua.Moments(mean=rua.Interval(0, 100), std=0.1, low=-5, high=105)
    result = bounds(rua.Fragility(peaks), variable)
    assert result.upper == pytest.approx(0.9, rel=0.005) and not result.enclosing


@pytest.mark.thorough
def test_an_inner_method_gets_past_points_that_cannot_fail():
    variables = {
        "r": rua.LogNormal(mean=8, std=1),
        "x": rua.Moments(mean=2, std=1, low=0, high=5),
    }
    with pytest.warns(rua.AnalysisWarning, match="lower bound is too small"):
        result = bounds(lambda x: x["r"] - x["x"], variables, rua.FORM())
    # The most that can lie at the upper end is a tenth, and nothing else matters.
    log_std = np.sqrt(np.log1p(1 / 64))
    at_top = stats.norm.cdf((np.log(5 / 8) + log_std**2 / 2) / log_std)
    assert result.upper == pytest.approx(at_top / 10, rel=0.01)


@pytest.mark.thorough
def test_a_negligible_early_bound_does_not_spoil_a_history(compilations):
    def capacity(x, t):
        return 3.27 * (1 - x["x"] * t / 40) - 1

    def history(mean, rate, times):
        load = rua.Normal(mean=mean, std=0.1)
        loads = rua.PoissonLoads(capacity, load=load, rate=rate, times=times)
        return bounds(loads, rua.Moments(mean=0.2, std=0.08, low=0, high=1))

    result = history(0.5, 1.0, [10, 20, 40])
    assert result.ok and result.upper[0] < 1e-15 and result.upper[-1] > 0.01

    compilations.clear()
    later = history(0.6, 2.0, [11, 22, 44])
    assert later.upper[-1] > result.upper[-1] and later.times[-1] == 44 and not compilations


def test_nan_is_never_safe():
    def g(x):
        return {"sound": 10 - x["x"], "root": 3 - jnp.sqrt(x["x"] + 2)}

    with pytest.raises(rua.AnalysisError, match=r"NaN in \d+ evaluations, for example at x = -5"):
        bounds(g, UNIT)
    failing = bounds(g, UNIT, on_nan="fail")
    assert failing.upper == pytest.approx(0.2, rel=2e-4) and "counted as failed" in failing.message
    with pytest.raises(rua.AnalysisError, match=r"outside \[0, 1\]"):
        bounds(rua.Fragility(lambda x: x["x"] / 5), UNIT)


@pytest.mark.thorough
def test_calls_are_counted_exactly():
    seen = []

    def record(total):
        seen.append(np.size(total))
        return total

    def g(x):
        total = x["x"] + x["y"]
        return 0.5 - jax.pure_callback(record, total, total, vmap_method="expand_dims")

    assert bounds(g, {"x": UNIT, "y": NOISE}, samples=16 * 37, grid=9).calls == sum(seen)


@pytest.mark.parametrize(
    ("variables", "options", "advice"),
    [
        ({"x": NOISE}, {}, "DoubleLoop"),
        ({"x": UNIT, "y": rua.Interval(0, 1)}, {}, "unknown: y. Use IntervalMonteCarlo"),
        ({"x": UNIT, "y": UNIT.pbox()}, {}, "unknown: y. Use IntervalMonteCarlo"),
        (dict.fromkeys("xabcdef", UNIT), {}, "too many"),
        (UNIT, {"starts": 4}, "starts applies"),
        (UNIT, {"reach": 4}, "reach applies"),
        (UNIT, {"samples": 100}, "samples applies"),
        (UNIT, {"inner": rua.FORM(), "samples": 100}, "give samples to that method"),
        (UNIT, {"objective": 3}, "1 or 2"),
        (OPEN, {"reach": 0.5}, "above 1"),
        (rua.Moments(mean=0, std=1, kurtosis=40), {"reach": 5}, "Raise reach"),
        (rua.Moments(mean=0, std=1, skewness=1), {"objective": 2}, "Use objective=1"),
    ],
)
def test_what_cannot_be_honoured_is_refused(variables, options, advice):
    with pytest.raises(rua.InputError, match=advice):
        bounds(beyond_three, variables, **options)


def test_dependence_and_tracing_are_refused():
    joined = rua.Inputs({"x": UNIT, "y": NOISE}, copula=rua.GaussianCopula({("x", "y"): 0.5}))
    with pytest.raises(rua.InputError, match="independent"):
        rua.failure_bounds(beyond_three, joined, rua.MomentLP())
    with pytest.raises(rua.InputError, match=r"outside jit.*or use IntervalMonteCarlo"):
        jax.jit(lambda key: bounds(beyond_three, UNIT, throw=False, key=key).upper)(0)


@pytest.mark.thorough
def test_several_starts_find_what_one_does_not():
    def corner(x):
        both = (jnp.abs(x["a"] + 2.5) <= 0.5) & (jnp.abs(x["b"] + 2.5) <= 0.5)
        return jnp.where(both, 1.0, 1e-7 * jnp.exp(x["a"] + x["b"]))

    one, several = (
        bounds(rua.Fragility(corner), {"a": UNIT, "b": UNIT}, grid=41, starts=starts)
        for starts in (1, None)
    )
    assert one.upper < 1e-4 and not one.enclosing
    assert several.upper == pytest.approx(0.2**2, rel=1e-3)


@pytest.mark.thorough
def test_poisson_loads_agree_with_adaptive_quadrature():
    ageing = rua.PoissonLoads(
        lambda x, t: 8 - x["x"] * t / 10,
        load=lambda t: rua.Normal(mean=t / 20, std=1),
        rate=lambda t: 2 + t,
        times=[0.5, 7, 20],
    )
    # These moments leave one distribution: 1 or 3, equally likely.
    result = bounds(ageing, rua.Moments(mean=2, std=1, low=1, high=3), grid=9)

    def failure(x, end):
        def hazard(t):
            return (2 + t) * stats.norm.sf(8 - x * t / 10 - t / 20)

        return -np.expm1(-integrate.quad(hazard, 0, end, epsabs=0)[0])

    exact = [(failure(1, end) + failure(3, end)) / 2 for end in result.times]
    np.testing.assert_allclose([result.lower, result.upper], [exact, exact], rtol=1e-5)
    assert len(result.at_upper) == 3 and repr(result).splitlines()[2].startswith("7 ")


@pytest.mark.thorough
def test_a_coarse_integral_over_time_is_not_ok():
    ageing = rua.PoissonLoads(
        lambda x, t: 30 - t - x["x"], load=rua.Exponential(rate=2), rate=1, times=20, steps=8
    )
    with pytest.raises(rua.AnalysisError, match="Raise steps"):
        bounds(ageing, UNIT, grid=9)


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"times": [2, 1]}, "increasing"),
        ({"rate": lambda t: 1 - t}, "not negative"),
        ({"load": UNIT}, "fully known"),
        ({"load": lambda t: rua.Normal(mean=0, std=1 - t)}, "load at time 2"),
    ],
)
def test_bad_poisson_loads_are_refused(change, advice):
    with pytest.raises(rua.InputError, match=advice):
        rua.PoissonLoads(lambda x, t: x["x"], **{"load": NOISE, "rate": 1, "times": 2} | change)


def wavy(phase, x):
    return ndtr(6 * x["x"] - 4) * (0.6 + 0.4 * jnp.sin(9 * x["x"] + phase))


@settings(max_examples=3)
@given(st.floats(0.5, 10), st.floats(0.5, 10), st.floats(0, 6))
def test_more_information_narrows_the_bounds_towards_the_truth(a, b, phase):
    truth = stats.beta(a, b)
    mean, variance, skewness, excess = map(float, truth.stats("mvsk"))
    fragility = rua.Fragility(jax.tree_util.Partial(wavy, np.asarray(phase)))
    known = {"mean": mean, "variance": rua.Interval(variance / 2, variance), "low": -1, "high": 2}
    news = [{}, {"variance": variance}, {"low": 0, "high": 1}, {"skewness": skewness}]
    low, high = 0.0, 1.0
    for more in [*news, {"kurtosis": excess + 3}]:
        known |= more
        result = bounds(fragility, rua.Moments(**known), grid=101)
        assert low - 1e-9 <= result.lower <= result.upper <= high + 1e-9
        low, high = result.interval()
    quantiles = truth.ppf((np.arange(4000) + 0.5) / 4000)
    assert low <= wavy(phase, {"x": quantiles}).mean() <= high

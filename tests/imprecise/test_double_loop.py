import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import rua_jax as rua
from tests.bounded_problems import bowl, bowl_bounds, bowl_inputs
from tests.statistics import assert_bounds

COUNTING = rua.DoubleLoop(rua.MonteCarlo(20_000))
NOISE = rua.Normal(mean=0, std=1)


def test_it_finds_a_worst_case_inside_the_box():
    result = rua.failure_bounds(bowl, bowl_inputs(), COUNTING)
    assert_bounds(result, *bowl_bounds())
    assert (result.at_lower["a"], result.at_lower["b"]) == (1, 0)
    assert_allclose([result.at_upper["a"], result.at_upper["b"]], [0.3, 0.6], atol=0.05)
    assert not result.enclosing and "inner estimates" in str(result)


def test_the_intervals_cover_as_often_as_they_say():
    """Choosing the best of many noisy places would push the bounds outwards."""
    runs = [rua.failure_bounds(bowl, bowl_inputs(), COUNTING, key=key) for key in range(30)]
    scores = np.array(
        [
            (np.array([r.lower, r.upper]) - bowl_bounds()) / [r.lower_error, r.upper_error]
            for r in runs
        ]
    )
    assert np.all(np.abs(scores.mean(axis=0)) <= 4 / np.sqrt(30))
    assert np.all(np.abs(scores.std(axis=0) - 1) <= 4 / np.sqrt(60))


def test_new_ranges_compile_nothing(compilations):
    rua.failure_bounds(bowl, bowl_inputs(), COUNTING)
    compilations.clear()
    result = rua.failure_bounds(bowl, bowl_inputs(0.5, (-1, 1)), COUNTING, key=1)
    assert_bounds(result, *bowl_bounds(0.5, (-1, 1)))
    assert not compilations


def test_sampling_visits_the_places_asked_for():
    method = rua.DoubleLoop(rua.MonteCarlo(20_000), draws=64, search="sample")
    result = rua.failure_bounds(bowl, bowl_inputs(), method)
    assert result.calls == (64 + 2) * 20_000
    assert_bounds(result, *bowl_bounds(), slack=0.02)


@pytest.mark.thorough
def test_its_memory_does_not_grow_with_the_samples():
    def working_bytes(samples):
        method = rua.DoubleLoop(rua.MonteCarlo(samples), draws=64, search="sample")
        run = jax.jit(lambda: rua.failure_bounds(bowl, bowl_inputs(), method, throw=False))
        return run.lower().compile().memory_analysis().temp_size_in_bytes

    assert 0 < working_bytes(2**30) <= 1.1 * working_bytes(2**20)


@pytest.mark.parametrize(
    "inner",
    [
        pytest.param(None, marks=pytest.mark.thorough),
        pytest.param(rua.FORM(), marks=pytest.mark.thorough),
        pytest.param(rua.SubsetSimulation(2000), marks=pytest.mark.thorough),
        pytest.param(rua.LineSampling(), marks=pytest.mark.study),
    ],
    ids=repr,
)
def test_rare_bounds_around_each_kind_of_method(inner):
    inputs = rua.Inputs(
        {
            "r": rua.Normal(mean=rua.Interval(6, 7), std=1),
            "s": rua.Normal(mean=0, std=rua.Interval(0.75, 1)),
        }
    )
    result = rua.failure_bounds(lambda x: x["r"] - x["s"], inputs, rua.DoubleLoop(inner))
    exact = norm.sf(7 / 1.25), norm.sf(6 / np.sqrt(2))
    if isinstance(inner, rua.FORM):
        assert_allclose([result.lower, result.upper], exact, rtol=1e-4)
        assert "nan" not in str(result)
    else:
        low, high = np.log([result.lower, result.upper]) - np.log(exact)
        covs = result.lower_error / result.lower, result.upper_error / result.upper
        assert (
            abs(low) <= 4 * covs[0] + 1e-3 and abs(high) <= 4 * covs[1] + 1e-3 and max(covs) < 0.6
        )


@pytest.mark.thorough
def test_the_default_weighs_two_rare_modes_that_pull_apart():
    def g(x):
        return {"a": x["z"] + 4 + x["t"], "b": x["y"] + 4.5 - 1.5 * x["t"]}

    t = np.linspace(-0.7, 1, 999)
    pf = 1 - norm.cdf(4 + t) * norm.cdf(4.5 - 1.5 * t)
    inputs = rua.Inputs({"z": NOISE, "y": NOISE, "t": rua.Interval(-0.7, 1)})
    for key in range(5):
        assert_bounds(rua.failure_bounds(g, inputs, key=key), pf.min(), pf.max(), slack=0.02)


@pytest.mark.thorough
def test_a_place_that_never_fails_does_not_attract_the_upper_bound():
    inputs = rua.Inputs({"z": NOISE, "k": rua.Interval(0, 1)})
    result = rua.failure_bounds(lambda x: 4 - x["k"] * x["z"], inputs)
    assert abs(result.upper - norm.sf(4)) <= 4 * result.upper_error and result.lower < 1e-20


@pytest.mark.thorough
def test_an_ellipsoid_gives_narrower_bounds_than_its_box():
    inputs = rua.Inputs({"z": NOISE, "y": rua.Ellipsoid([1.0, 1.0], radii=[0.3, 0.4])})
    result = rua.failure_bounds(lambda x: x["y"].sum() + x["z"], inputs, COUNTING)
    assert_bounds(result, norm.sf(2.5), norm.sf(1.5), slack=0.01)


def test_nan_in_a_corner_is_reported_or_counted_as_failed():
    def g(x):
        return x["z"] + 2 + 0 * jnp.sqrt(x["a"] + x["b"] - 0.01)

    with pytest.raises(rua.AnalysisError, match=r"NaN.*a = 0, b = 0") as caught:
        rua.failure_bounds(g, bowl_inputs(), COUNTING)
    assert caught.value.result.status == rua.Status.NOT_A_NUMBER
    assert rua.failure_bounds(g, bowl_inputs(), COUNTING, on_nan="fail").upper == 1


@pytest.mark.thorough
def test_where_no_distribution_exists_there_are_no_bounds():
    high = rua.Interval(0.9, 0.95)
    pairs = {("a", "b"): high, ("b", "z"): high, ("a", "z"): rua.Interval(-0.9, -0.8)}
    inputs = rua.Inputs(
        dict.fromkeys("abz", NOISE) | {"base": 1.0}, copula=rua.GaussianCopula(pairs)
    )
    result = rua.failure_bounds(bowl, inputs, COUNTING, throw=False)
    assert result.status == rua.Status.BAD_PARAMETERS and "can hold together" in result.message


@pytest.mark.thorough
def test_intervals_alone_fail_for_none_some_or_all_values():
    def bounds(base):
        inputs = rua.Inputs(dict(bowl_inputs(base).items()) | {"z": 0.0})
        result = rua.failure_bounds(bowl, inputs)
        return result.lower, result.upper

    assert [bounds(base) for base in (0.01, -0.001, -1.0)] == [(0, 0), (0, 1), (1, 1)]


@pytest.mark.thorough
def test_it_runs_under_jit_and_vmap():
    def bounds(base):
        return rua.failure_bounds(bowl, bowl_inputs(base), COUNTING, throw=False)

    bases = np.array([0.5, 1.5])
    both = jax.jit(jax.vmap(bounds))(bases)
    assert both.ok.all()
    assert_allclose(both.lower, [bounds(base).lower for base in bases])
    assert_allclose(both.upper, [bounds(base).upper for base in bases], rtol=0.01)


@pytest.mark.thorough
def test_a_reduced_posterior_goes_straight_in_and_holds_the_truth(rng):
    inputs = rua.Inputs({"r": rua.Staircase(low=0, high=8), "s": rua.Normal(mean=2, std=1)})
    posterior = rua.calibrate(lambda x: {"r": x["r"]}, inputs, {"r": rng.normal(4, 1, 100)})
    wide, narrow = posterior.reduced(0.1), posterior.reduced(0.9)

    def g(x):
        return x["r"] - x["s"]

    inner, closer = rua.failure_bounds(g, wide), rua.failure_bounds(g, narrow)
    outer = rua.failure_bounds(g, wide, rua.IntervalMonteCarlo())
    assert outer.lower < inner.lower < norm.sf(np.sqrt(2)) < inner.upper < outer.upper
    assert inner.lower < closer.lower < closer.upper < inner.upper
    assert "staircase's moments" in outer.message

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import rua_jax as rua
from rua_jax.examples.portal_frame.model import mechanisms
from tests.bounded_problems import bowl, bowl_bounds, bowl_inputs
from tests.statistics import assert_bounds

COUNTING = rua.IntervalMonteCarlo(rua.MonteCarlo(20_000))
NOISE = rua.Normal(mean=0, std=1)
in_ci = functools.partial(pytest.param, marks=pytest.mark.thorough)
in_study = functools.partial(pytest.param, marks=pytest.mark.study)


def frame_bounds(wind):
    joints = {f"M{k}": rua.Normal(mean=1, std=0.3) for k in range(1, 5)}
    inputs = rua.Inputs(joints | {"V": rua.Normal(mean=1.5, std=0.3), "W": wind})
    return rua.failure_bounds(mechanisms, inputs, rua.IntervalMonteCarlo(samples=200_000))


@pytest.mark.parametrize(
    ("wind", "kind", "lower", "upper"),
    [
        in_ci({}, "chebyshev", 0.0090, 0.3684),
        in_ci({"low": -0.35, "high": 4.15}, "best", 0.0186, 0.2866),
        in_ci(
            {"mean": rua.Interval(1.87, 1.93), "low": -0.35, "high": 4.15}, "best", 0.0171, 0.2985
        ),
        in_study({"low": 1, "high": 3}, "range", 0.0225, 0.2435),
        in_study({"low": 1, "high": 3}, "programme", 0.0225, 0.2435),
    ],
)
def test_the_portal_frame_of_wang_zhang_and_beer(wind, kind, lower, upper):
    pbox = rua.Moments(**{"mean": 1.9, "std": 0.45} | wind).pbox(kind)
    assert_bounds(frame_bounds(pbox), lower, upper)


def test_it_is_right_for_a_model_that_is_not_monotone(compilations):
    result = rua.failure_bounds(bowl, bowl_inputs(), COUNTING)
    assert_bounds(result, *bowl_bounds())
    assert result.enclosing and "enclosing" in str(result)

    compilations.clear()
    result = rua.failure_bounds(bowl, bowl_inputs(0.5, (-1, 1)), COUNTING, key=1)
    assert_bounds(result, *bowl_bounds(0.5, (-1, 1)))
    assert not compilations


def test_evidence_in_a_band_of_failure():
    """Only the second interval lies in the band. Both ends of the first are safe."""
    evidence = rua.DempsterShafer([(0, 10), (4.5, 5.5), (7, 9), (5.5, 8)], [0.1, 0.2, 0.3, 0.4])
    inputs = rua.Inputs({"x": evidence})
    result = rua.failure_bounds(lambda x: jnp.abs(x["x"] - 5) - 1, inputs, COUNTING)
    assert_bounds(result, 0.2, 0.7)


@pytest.mark.thorough
def test_the_calls_are_counted_exactly():
    evaluated = []

    def note(values):
        evaluated.append(np.size(values))
        return values

    def g(x):
        shape = jax.ShapeDtypeStruct((), float)
        seen = jax.pure_callback(note, shape, x["z"] + x["a"], vmap_method="expand_dims")
        return {"one": seen + 1, "other": 3 - seen}

    result = rua.failure_bounds(g, bowl_inputs(), rua.IntervalMonteCarlo(rua.MonteCarlo(500)))
    assert result.calls == sum(evaluated)


@pytest.mark.thorough
@pytest.mark.parametrize("inner", [None, rua.SubsetSimulation()], ids=repr)
def test_rare_bounds_come_from_levels(inner):
    result = rua.failure_bounds(bowl, bowl_inputs(5.0), rua.IntervalMonteCarlo(inner))
    assert_bounds(result, *bowl_bounds(5.0))


@pytest.mark.thorough
def test_a_series_system_in_many_unknowns_and_unlike_units():
    """Each mode has its own corner, and the safest place lies on the crease between them."""

    def g(x):
        total = x["y"].sum() / 6
        return {"up": 2 + x["z"] - total, "down": 1e6 * (1.5 + x["z"] + total)}

    inputs = rua.Inputs({"z": NOISE, "y": rua.Interval(-np.ones(6), np.ones(6))})
    assert_bounds(rua.failure_bounds(g, inputs, COUNTING), norm.sf(1.75), norm.sf(0.5))


@pytest.mark.thorough
@pytest.mark.parametrize("inner", [rua.MonteCarlo(20_000), rua.SubsetSimulation(2000)], ids=repr)
def test_a_needle_is_found_or_the_bounds_are_refused(inner):
    def g(x):
        return 4 + x["z"] - 3 * jnp.exp(-(((x["a"] - 0.31) / x["width"]) ** 2))

    def bounds(width):
        inputs = rua.Inputs({"z": NOISE, "a": rua.Interval(0, 1), "width": width})
        return rua.failure_bounds(g, inputs, rua.IntervalMonteCarlo(inner), throw=False)

    found = bounds(0.01)
    assert found.ok and abs(found.upper - norm.sf(1)) <= 4 * found.upper_error
    lost = bounds(1e-4)
    assert lost.status == rua.Status.NOT_CONVERGED and "raise effort" in lost.message


@pytest.mark.thorough
def test_nan_is_never_safe():
    def g(x):
        return x["z"] + 1 + 0 * jnp.sqrt(jnp.abs(x["a"] - 0.7) - 0.05)

    with pytest.raises(rua.AnalysisError, match=r"NaN.*a = 0\.[67]"):
        rua.failure_bounds(g, bowl_inputs(), COUNTING)
    counted = rua.failure_bounds(g, bowl_inputs(), COUNTING, on_nan="fail")
    assert_bounds(counted, norm.sf(1), 1.0)
    assert "NaN" in counted.message


@pytest.mark.study
def test_it_runs_under_jit():
    def bounds(base):
        return rua.failure_bounds(bowl, bowl_inputs(base), COUNTING, throw=False)

    traced, direct = jax.jit(bounds)(1.0), bounds(1.0)
    assert traced.ok and (traced.lower, traced.upper) == (direct.lower, direct.upper)


@pytest.mark.thorough
@pytest.mark.parametrize("merged", [False, True], ids=["components", "one minimum"])
def test_a_mode_that_fails_only_in_one_corner(merged):
    def g(x):
        u = x["u"]
        margins = jnp.append(3 - u[:3], 100 * (6.2 - x["y"].sum() - 0.1 * u[3]))
        return margins.min() if merged else margins

    unknown = rua.Interval(np.zeros(6), np.ones(6))
    inputs = rua.Inputs({"u": rua.Normal(mean=np.zeros(4), std=1), "y": unknown})
    safe = norm.cdf(3) ** 3
    assert_bounds(rua.failure_bounds(g, inputs, COUNTING), 1 - safe, 1 - safe * norm.cdf(2))


@pytest.mark.thorough
def test_evidence_of_little_mass_is_not_lost():
    mass = 1e-5
    evidence = rua.DempsterShafer([(0, 1), (-20, 22), (1, 2)], [0.5, mass, 0.5 - mass])
    inputs = rua.Inputs({"z": NOISE, "d": evidence})

    def g(x):
        return 8 - x["d"] - x["z"]

    for key in range(6):
        assert mass <= rua.failure_bounds(g, inputs, key=key).interval(0.999)[1] < 20 * mass

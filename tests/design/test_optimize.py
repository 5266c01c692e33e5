import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import rua_jax as rua
from rua_jax.design.space import Space
from tests import two_bars as bars
from tests.statistics import SIGMAS
from tests.two_bars import DESIGN, cost, g, pf

LOADS, BUDGET = bars.loads(), 23.0


def within_budget(d):
    return {"budget": BUDGET - cost(d)}


@pytest.mark.parametrize(
    ("target", "start"), [(1e-2, None), (1e-7, {"a": 0, "b": 0}), (1e-4, {"a": 20, "b": 20})]
)
def test_least_cost_from_any_start(target, start):
    result = rua.optimize_design(cost, g, LOADS, DESIGN, target_pf=target, start=start)
    bars.assert_cheapest(result, pf, target)
    assert result.cost == pytest.approx(cost(result.design))
    assert abs(np.log(result.pf / pf(result.design))) <= SIGMAS * result.check.cov


def test_the_history_the_plot_and_a_second_run(compilations, capsys):
    result = rua.optimize_design(cost, g, LOADS, DESIGN, target_pf=1e-3, progress=True)
    assert "Design: round 1" in capsys.readouterr().err
    first, last = result.history[0], result.history[-1]
    assert (first.stage, first.design["a"], first.cost) == ("rough", 10, 40)
    assert (last.stage, last.design, last.values) == ("check", result.design, (result.pf,))
    costs = result.plot().axes[0].lines[0].get_ydata()
    assert_allclose(costs, [step.cost for step in result.history])
    assert "95 % limit" in str(result) and "independent check" in result.message
    compilations.clear()
    assert rua.optimize_design(cost, g, LOADS, DESIGN, target_pf=1e-3).design == result.design
    ranges = {"a": rua.Interval(1.0, 25.0), "b": rua.Interval(2.0, 15.0)}
    rua.optimize_design(cost, g, bars.loads(first=5.5), ranges, target_pf=2e-3, key=1)
    assert not compilations


def test_an_infeasible_target_is_reported_with_the_nearest_miss():
    design = DESIGN | {"a": rua.Interval(0.0, 8.0)}
    with pytest.raises(
        rua.AnalysisError, match=r"infeasible.*has 0\.0013\d for a target"
    ) as caught:
        rua.optimize_design(cost, g, LOADS, design, target_pf=1e-4)
    assert caught.value.result.status == rua.Status.INFEASIBLE
    assert caught.value.result.design["a"] == 8


def test_a_check_too_small_to_show_the_target_is_not_ok():
    check = rua.MonteCarlo(1000)
    result = rua.optimize_design(cost, g, LOADS, DESIGN, target_pf=1e-5, check=check, throw=False)
    assert result.status == rua.Status.UNRESOLVED and "more samples" in result.message


def test_least_expected_total_cost():
    def total(values):
        d = dict(zip("ab", values, strict=True))
        return cost(d) + 1e4 * pf(d)

    result = rua.optimize_design(cost, g, LOADS, DESIGN, failure_cost=1e4)
    best = optimize.minimize(total, [9, 5], method="Nelder-Mead").fun
    assert total(result.design.values()) <= 1.001 * best
    assert result.total_cost == pytest.approx(result.cost + 1e4 * result.pf)


def test_a_range_far_wider_than_it_need_be():
    design = dict.fromkeys("ab", rua.Interval(0.0, 1e6))
    bars.assert_cheapest(rua.optimize_design(cost, g, LOADS, design, target_pf=1e-4), pf, 1e-4)


@pytest.mark.thorough
def test_a_cost_with_a_kink_or_with_steps():
    def rough_cost(weights, d):
        a = jnp.where(weights[1] > 0, jnp.ceil(10 * d["a"]) / 10, d["a"])
        return a + 3 * d["b"] + weights[0] * jnp.abs(d["a"] - 12)

    def search(kink, steps, start):
        priced = eqx.Partial(rough_cost, np.array([kink, steps]))
        return rua.optimize_design(priced, g, LOADS, DESIGN, target_pf=1e-4, start=start)

    with pytest.warns(rua.AnalysisWarning, match="ended at a kink"):
        result = search(5.0, 0.0, {"a": 12, "b": 12})
    assert result.cost <= 1.01 * (12 + 3 * (3 + 0.5 * 3.719))
    with pytest.raises(rua.AnalysisError, match="no slope in a"):
        search(0.0, 1.0, {"a": 15})


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["pf", "severity"])
def test_least_risk_within_a_budget(name):
    result = rua.optimize_design(name, g, LOADS, DESIGN, constraints=within_budget)
    measure = getattr(bars, name)
    assert measure(result.design) <= 1.05 * bars.safest(measure, BUDGET)
    assert 0 <= result.constraints["budget"] < 0.01
    assert result.cost == getattr(result, name)
    if name == "severity":
        assert abs(result.severity - measure(result.design)) <= SIGMAS * result.severity_error
        tight = rua.optimize_design(
            "pf", g, LOADS, DESIGN, target_pf=1e-7, constraints=within_budget, throw=False
        )
        assert tight.status == rua.Status.INFEASIBLE


@pytest.mark.thorough
def test_ways_of_failing_hidden_in_one_margin():
    def hidden(x):
        return jnp.minimum(*g(x).values())

    bars.assert_cheapest(rua.optimize_design(cost, hidden, LOADS, DESIGN, target_pf=1e-4), pf, 1e-4)


@pytest.mark.thorough
def test_niss_needs_no_slope(compilations):
    def rounded(x):
        return {name: jnp.ceil(100 * margin) for name, margin in g(x).items()}

    with pytest.raises(rua.AnalysisError, match=r"NISS\(\) needs no gradient"):
        rua.optimize_design(cost, rounded, LOADS, DESIGN, target_pf=1e-4)
    result = rua.optimize_design(cost, rounded, LOADS, DESIGN, rua.NISS(), target_pf=1e-4)
    bars.assert_cheapest(result, pf, 1e-4)

    compilations.clear()
    loads, ranges = bars.loads(first=5.5), DESIGN | {"a": rua.Interval(1.0, 15.0)}
    assert rua.optimize_design(cost, rounded, loads, ranges, rua.NISS(), target_pf=2e-4, key=1).ok
    assert not compilations


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target_pf": None}, "Give target_pf or failure_cost"),
        ({"target_pf": 2}, r"target_pf must be a number in \(0, 1\)"),
        ({"target_pf": {"frist": 0.1}}, "Did you mean 'first'"),
        ({"target_pf": {"first": 0.1}}, "'second' no target"),
        ({"cost": "fp"}, "cost cannot be 'fp'"),
        ({"cost": lambda d: jnp.ones(2)}, "must return one number"),
        ({"cost": lambda d: d["p"]}, "asks for 'p'"),
        ({"cost": "pf", "failure_cost": 1}, "give cost as a function"),
        ({"failure_cost": -1}, "positive number"),
        ({"design": {"a": (0, 1)}}, "must map names to rua.Intervals"),
        ({"design": DESIGN | {"p": rua.Interval(0, 1)}}, "both a design variable and an uncertain"),
        ({"design": {"a": rua.Interval(2, 1)}}, "low <= high"),
        ({"start": {"a": 21}}, "must lie between 0 and 20"),
        ({"start": {"c": 1}}, "no design variable"),
        ({"method": rua.SORM()}, "SORM has no gradient"),
        ({"method": rua.DoubleLoop()}, "goes in check"),
        ({"method": rua.NISS(form="local")}, "applies to bounds by NISS"),
        ({"check": rua.FORM()}, "true pf"),
        ({"quantile": 0.9}, "no quantile"),
        ({"inputs": bars.loads(rua.Interval(4, 5), rua.Normal(mean=3, std=1))}, "Some unknowns"),
        ({"inputs": bars.loads(rua.Fuzzy(4, 5, 6))}, r"\.cut\(alpha\)"),
    ],
)
def test_bad_input_is_named(changes, message):
    call = {"cost": cost, "g": g, "inputs": LOADS, "design": DESIGN, "target_pf": 1e-3}
    with pytest.raises(rua.InputError, match=message):
        rua.optimize_design(**call | changes)


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.floats(0, 1))
@example(1e-307, 179.0, 0.5)
def test_the_unit_cube_covers_the_design_and_meets_its_ends(low, width, place):
    space = Space({"d": rua.Interval(low, low + width)})
    assert [space.design(np.array([end]))["d"] for end in (0.0, 1.0)] == [low, low + width]
    assert space.place(space.values(np.array([place]))) == pytest.approx(place, abs=1e-6)

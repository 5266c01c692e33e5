import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import rua_jax as rua
from tests import hard_cases
from tests.hard_cases import FORMULAS, INPUTS, run
from tests.rare_problems import DECEPTIVE, STANDARD

FORM, SORM = rua.FORM(), rua.SORM()
norm = stats.norm


@pytest.mark.parametrize("method", [FORM, SORM], ids=["FORM", "SORM"])
@pytest.mark.parametrize(
    ("case", "beta"), [("plane", 3), ("plateau", 3), ("root", 3), ("origin fails", -1)]
)
def test_a_plane_is_exact(case, beta, method):
    result = run(case, method)
    assert result.ok and result.beta == pytest.approx(beta) == result.design_point.beta
    assert (
        result.pf == pytest.approx(norm.sf(beta))
        and np.isnan([result.cov, *result.interval()]).all()
    )
    assert result.design_point.x == pytest.approx({"a": abs(beta), "b": 0}, abs=1e-5)
    assert result.design_point.direction["a"] == pytest.approx(np.sign(beta))


def test_a_zero_gradient_at_the_origin_and_two_design_points():
    result = run("saddle", FORM)
    assert_allclose(sorted(p.x["a"] for p in result.design_points), [-(3**0.5), 3**0.5], rtol=1e-5)
    assert result.pf == pytest.approx(2 * norm.sf(6**0.5)) and "2 design points" in str(result)
    assert_allclose(FORMULAS["saddle"](**result.samples), result.sample_margins, atol=1e-12)


def test_the_line_search_backs_away_from_nan():
    result = run("steep root", FORM, throw=False)
    assert result.design_point.x["a"] == pytest.approx(3)
    # Nearly all of this failure region has no value, which the check must not let pass.
    assert result.status == rua.Status.NOT_A_NUMBER


def test_nan_in_the_way_is_an_error_with_an_offending_input():
    with pytest.raises(rua.AnalysisError, match="NaN") as caught:
        run("nan beyond two", FORM)
    assert float(re.search(r"a = ([\d.]+)", str(caught.value))[1]) > 2


@pytest.mark.parametrize("case", ["never", "always"])
def test_no_design_point_is_no_number(case):
    result = run(case, FORM, throw=False)
    assert result.status == rua.Status.NOT_CONVERGED and np.isnan([result.pf, result.beta]).all()
    assert result.design_points == [] and np.isnan(result.design_point.x["a"])


@pytest.mark.parametrize("kind", [rua.FORM, pytest.param(rua.SORM, marks=pytest.mark.thorough)])
def test_one_step_is_not_converged(kind):
    with pytest.raises(rua.AnalysisError, match="did not converge") as caught:
        run("bowl", kind(max_steps=1))
    assert np.isnan(caught.value.result.pf)


def test_a_poor_approximation_warns_and_is_not_ok():
    """The curvature is zero, and the true pf is a seventh of the plane's."""
    with pytest.warns(rua.AnalysisWarning, match="do not describe"):
        result = run("quartic", SORM)
    assert (
        result.status == rua.Status.POOR_APPROXIMATION
        and result.design_point.beta == pytest.approx(2)
    )


def test_units_change_nothing():
    assert_allclose([run("bowl", SORM, unit).pf for unit in (1e-12, 1e12)], run("bowl", SORM).pf)


@pytest.mark.parametrize("method", [FORM, SORM], ids=["FORM", "SORM"])
def test_calls_are_counted_exactly(method):
    hard_cases.CALLS.clear()
    # The Hessian counts as a call, though this one needs no value of g.
    assert run("counted", method).calls == sum(hard_cases.CALLS) + (method is SORM)


BOWL = integrate.quad(lambda b: norm.pdf(b) * norm.sf(2.5 + 0.2 * b**2), -9, 9)[0]


@pytest.mark.parametrize(
    ("formula", "pf", "tolerance"),
    [
        ("hohenbichler", norm.sf(2.5) / np.sqrt(1 + 0.4 * norm.pdf(2.5) / norm.sf(2.5)), 1e-6),
        pytest.param("breitung", norm.sf(2.5) / np.sqrt(2), 1e-6, marks=pytest.mark.thorough),
        pytest.param("tvedt", BOWL, 0.005, marks=pytest.mark.thorough),
    ],
)
def test_second_order_formulas(formula, pf, tolerance):
    assert run("bowl", rua.SORM(formula=formula)).pf == pytest.approx(pf, rel=tolerance)


def test_correlated_lognormals_in_physical_units_with_unused_inputs():
    """The margin is a plane in the logarithms, so everything has a closed form."""
    variables = {
        "spare": rua.Gumbel(mean=np.ones(6), std=1),
        "r": rua.LogNormal.from_log(log_mean=20, log_std=0.1),
        "s": rua.LogNormal.from_log(log_mean=19, log_std=0.3),
        "factor": 1.0,
    }
    inputs = rua.Inputs(variables, copula=rua.GaussianCopula({("r", "s"): 0.5}))
    result = rua.failure_probability(lambda x: x["r"] - x["factor"] * x["s"], inputs, FORM)
    variance, point = 0.01 + 0.09 - 0.03, result.design_point
    assert result.beta == pytest.approx(variance**-0.5)
    assert_allclose([point.x["r"], point.x["s"]], np.exp(20 + (0.015 - 0.01) / variance), rtol=1e-5)
    assert_allclose([point.importance["r"], point.importance["s"]], [0.1, 0.9], rtol=1e-5)
    assert not point.importance["spare"].any() and point.x["factor"] == 1


@pytest.mark.thorough
def test_many_analyses_under_vmap():
    def analyse(std):
        inputs = rua.Inputs({"a": rua.Normal(mean=0, std=std)})
        return rua.failure_probability(lambda x: 3 - x["a"], inputs, FORM, throw=False)

    results = jax.vmap(analyse)(jnp.array([1.0, 0.05, -1.0]))
    assert_allclose(results.beta[:2], [3, 60])
    assert_allclose(results.design_point.x["a"][:2], 3)
    assert results.status.tolist() == [0, 0, rua.Status.BAD_PARAMETERS]
    assert np.isnan([results.pf[2], results.beta[2]]).all()


@pytest.mark.thorough
def test_every_branch_inside_a_min_is_found():
    g, inputs, exact = STANDARD["four-branch"]
    result = rua.failure_probability(g, inputs, SORM)
    assert_allclose([point.beta for point in result.design_points], [3, 3, 3.5, 3.5], rtol=1e-6)
    assert result.pf == pytest.approx(exact, rel=0.03)


@pytest.mark.thorough
def test_a_nearly_flat_valley_against_a_direct_minimisation():
    g, inputs, exact = STANDARD["RP28"]
    result = rua.failure_probability(g, inputs, SORM)

    def distance(u):
        return np.hypot(u, (146.14 / (78064 + 11710 * u) - 0.0104) / 0.00156)

    nearest = sorted(
        optimize.minimize_scalar(distance, bounds=b).fun for b in [(-5.5, -4.5), (-2.5, -1)]
    )
    assert_allclose([point.beta for point in result.design_points[:2]], nearest, rtol=1e-6)
    assert result.pf == pytest.approx(exact, rel=0.05)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::rua_jax.AnalysisWarning")
@pytest.mark.parametrize("name", ["RP25", "RP54", "RP63", "100 regions", "hidden cliff", "island"])
def test_it_is_never_both_badly_wrong_and_ok(name):
    g, inputs, exact = (STANDARD | DECEPTIVE)[name]
    result = rua.failure_probability(g, inputs, FORM, throw=False)
    assert not result.ok or 1 / 2.5 < result.pf / exact < 2.5


@pytest.mark.thorough
def test_without_the_check_it_says_so():
    result = rua.failure_probability(lambda x: 3 - x["a"], INPUTS, rua.FORM(starts=1, check=0))
    assert result.calls == 3 and result.beta == pytest.approx(3) and "not checked" in result.message


@pytest.mark.thorough
def test_a_steep_mode_among_unused_inputs_is_found():
    inputs = rua.Inputs({"x": rua.Normal(mean=np.zeros(10), std=1)})
    result = rua.failure_probability(
        lambda x: jnp.minimum(4.5 - x["x"][0], 20 * (3.5 - x["x"][1])), inputs, FORM
    )
    assert result.design_point.beta == pytest.approx(3.5)


@pytest.mark.thorough
def test_a_model_that_iterates_is_differentiated_forward():
    def g(x):
        target = jnp.exp(x["a"])
        root = jax.lax.while_loop(
            lambda r: jnp.abs(r * r / target - 1) > 1e-14,
            lambda r: (r + target / r) / 2,
            target + 1,
        )
        return np.exp(1.5) - root

    assert rua.failure_probability(g, INPUTS, SORM).beta == pytest.approx(3, rel=1e-5)


def test_a_model_with_no_gradient_is_told_what_to_use():
    def g(x):
        return 3 - jax.pure_callback(
            np.array, jax.ShapeDtypeStruct((), float), x["a"], vmap_method="expand_dims"
        )

    with pytest.raises(rua.InputError, match="SubsetSimulation"):
        rua.failure_probability(g, INPUTS, FORM)

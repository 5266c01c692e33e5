import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import rua_jax as rua
from tests.rare_problems import STANDARD
from tests.statistics import assert_estimate

norm = stats.norm
INPUTS = rua.Inputs({"x": rua.Normal(mean=np.zeros(3), std=1)})
BOTH, THIRD = norm.sf(2) ** 2, norm.sf(3.3)
thorough = pytest.mark.thorough


def parts(x):
    """In units a billion apart."""
    return {"stress": 1e9 * (2 - x["x"][0]), "sway": 2 - x["x"][1], "gap": 1e-3 * (3.3 - x["x"][2])}


BRIDGE = rua.System(parts, [["stress", "sway"], ["gap"]])


@pytest.mark.parametrize(
    "method",
    [
        rua.MonteCarlo(),
        rua.SubsetSimulation(),
        pytest.param(rua.Automatic(), marks=thorough),
        pytest.param(rua.ImportanceSampling(), marks=thorough),
        pytest.param(rua.CrossEntropy(), marks=thorough),
        pytest.param(rua.LineSampling(), marks=thorough),
    ],
    ids=lambda method: type(method).__name__,
)
def test_cut_sets_in_mixed_units(method):
    result = rua.failure_probability(BRIDGE, INPUTS, method)
    assert_estimate(result, BOTH + THIRD - BOTH * THIRD)
    # Each set makes up half of pf, so it has about twice the relative variance, or more.
    expected = {"stress & sway": BOTH, "gap": THIRD}
    assert result.components == pytest.approx(expected, rel=8 * result.cov)


def test_form_is_exact_for_planes():
    result = rua.failure_probability(BRIDGE, INPUTS, rua.FORM())
    assert result.pf == pytest.approx(BOTH + THIRD - BOTH * THIRD, rel=1e-3)
    assert result.components == pytest.approx({"stress & sway": BOTH, "gap": THIRD})
    joint, single = result.design_points
    assert (joint.component, single.component) == ("stress & sway", "gap")
    assert joint.x["x"] == pytest.approx([2, 2, 0], abs=1e-6)


@thorough
def test_form_on_correlated_planes_one_of_which_fails_at_the_origin():
    def g(x):
        return jnp.array([-0.5 - x["x"][0], 1 - 0.6 * x["x"][0] - 0.8 * x["x"][1]])

    both = integrate.quad(lambda a: norm.pdf(a) * norm.sf((1 - 0.6 * a) / 0.8), -0.5, 9)[0]
    for kind, exact in (("series", norm.sf(-0.5) + norm.sf(1) - both), ("parallel", both)):
        result = rua.failure_probability(rua.System(g, kind), INPUTS, rua.FORM())
        assert result.pf == pytest.approx(exact, rel=1e-3)


@thorough
def test_a_kink_that_stops_form_is_solved_as_a_parallel_system():
    def g(x):
        return [x["x1"] ** 2 - 8 * x["x2"] + 16, 32 - 16 * x["x1"] + x["x2"]]

    point = rua.failure_probability(
        rua.System(g, "parallel"), STANDARD["RP25"].inputs, rua.SORM()
    ).design_point
    corner = 64 - np.sqrt(64**2 - 272)
    assert point.x == pytest.approx({"x1": corner, "x2": 16 * corner - 32}, rel=1e-5)


def test_a_system_has_a_failure_distribution_too():
    inputs = rua.Inputs({"x": rua.Normal(mean=rua.Interval(-1e-6, 1e-6), std=np.ones(2))})
    system = rua.System(lambda x: x["x"], "parallel")
    result = rua.failure_distribution(system, inputs, rua.Sampling(draws=16))
    assert result.mean == pytest.approx(0.25, abs=4 * np.sqrt(0.25 * 0.75 / result.calls))


@pytest.mark.parametrize(
    ("cut_sets", "complaint"),
    [
        ("paralel", "Did you mean 'parallel'"),
        (["stress", "sway"], "lists of components"),
        ([[]], "lists of components"),
        ([["stres", "sway", "gap"]], "Did you mean 'stress'"),
        ([[1, 2, 3]], "count from 0"),
        ([["stress", 1]], "'gap' is in no cut set"),
    ],
)
def test_bad_cut_sets(cut_sets, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        rua.failure_probability(rua.System(parts, cut_sets), INPUTS)

"""The examples of Wang, Zhang and Beer (2018), against values recomputed without misprints."""

import tomllib
from importlib import resources

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import rua_jax as rua
from rua_jax.examples.ageing_structure import model as ageing
from rua_jax.examples.oscillator import model as oscillator
from rua_jax.examples.portal_frame.model import mechanisms

STIFFNESSES = rua.Inputs({"C1": rua.Moments(mean=1, std=0.6), "C2": rua.Moments(mean=0.5, std=0.3)})


def study_inputs(example, **changes):
    text = resources.files(f"rua_jax.examples.{example}").joinpath("study.toml").read_text()
    return rua.Inputs(
        {
            name: getattr(rua, entry.pop("distribution"))(**entry | changes.get(name, {}))
            for name, entry in tomllib.loads(text)["inputs"].items()
        }
    )


def assert_matches(result, reference):
    """Within four standard errors, and 0.2 % for the reference's own rounding and grid."""
    errors = np.array([result.lower_error, result.upper_error])
    assert np.all(errors < 0.02 * np.array(reference))
    for ours, error, value in zip((result.lower, result.upper), errors, reference, strict=True):
        assert ours == pytest.approx(value, abs=4 * error + 0.002 * value)


@pytest.mark.parametrize(
    ("wind", "reach", "reference"),
    [
        ({}, None, (0.06975, 0.11157)),
        ({"low": 1, "high": 3}, None, (0.08333, 0.11157)),
        ({"mean": rua.Interval(1.87, 1.93)}, None, (0.0646, 0.1175)),
        ({}, 8, (0.0636, 0.11157)),
        ({}, 10, (0.0599, 0.11157)),
        ({}, 3, (0.0766, 0.11157)),
    ],
)
@pytest.mark.filterwarnings("ignore:The upper bound of 0.11 rests on the assumed support")
def test_portal_frame(wind, reach, reference):
    inputs = study_inputs("portal_frame", W=wind)
    assert_matches(rua.failure_bounds(mechanisms, inputs, rua.MomentLP(reach=reach)), reference)


def test_the_two_objectives_agree():
    first, second = (
        rua.failure_bounds(
            mechanisms, study_inputs("portal_frame"), rua.MomentLP(objective=objective)
        )
        for objective in (1, 2)
    )
    assert first.lower == pytest.approx(second.lower, abs=first.lower_grid_error)
    assert first.upper == pytest.approx(second.upper, abs=first.upper_grid_error)


def equation_53(x):
    scale = np.sqrt(6) * 0.12 / np.pi
    closing = (ageing.INITIAL_RESISTANCE * x["degradation"] + 0.005 * 40) / scale
    start = np.exp((0.4 - np.euler_gamma * scale + 1 - ageing.INITIAL_RESISTANCE) / scale)
    return -jnp.expm1(-start * 40 * jnp.expm1(closing) / closing)


@pytest.mark.parametrize(
    ("mean", "exact", "approximate"),
    [
        (0.2, (1.1439e-4, 0.04645), (1.1439e-4, 0.04996)),
        (0.4, (0.06759, 0.5005), (0.06763, 0.5398)),
    ],
)
def test_ageing_structure(mean, exact, approximate):
    inputs = study_inputs("ageing_structure", degradation={"mean": mean, "std": 0.4 * mean})
    history = rua.failure_bounds(ageing.overload, inputs, rua.MomentLP(grid=201))
    assert history.times[-1] == 40 and np.all(np.diff([history.lower, history.upper]) > 0)
    np.testing.assert_allclose([history.lower[-1], history.upper[-1]], exact, rtol=5e-4)
    assert_matches(rua.failure_bounds(rua.Fragility(equation_53), inputs), approximate)


@pytest.mark.thorough
def test_oscillator_with_the_fitted_fragility():
    with pytest.warns(rua.AnalysisWarning, match="assumed support"):
        result = rua.failure_bounds(oscillator.fitted_fragility, STIFFNESSES, rua.MomentLP())
    assert not result.enclosing
    assert_matches(result, (0.01683, 0.02834))


@pytest.mark.parametrize(
    ("g", "reference"),
    [
        pytest.param(oscillator.printed_margin, (0.02279, 0.02829), marks=pytest.mark.study),
        pytest.param(oscillator.margin, (0.00752, 0.1336), marks=pytest.mark.thorough),
    ],
    ids=["printed", "corrected"],
)
def test_oscillator(g, reference):
    method = rua.MomentLP(samples=2**17)
    assert_matches(rua.failure_bounds(g, study_inputs("oscillator"), method), reference)


@pytest.mark.thorough
def test_several_starts_escape_a_local_optimum():
    ridge = rua.Fragility(lambda x: ndtr((x["C1"] + x["C2"] - 3) / 0.05))
    result = rua.failure_bounds(ridge, STIFFNESSES, rua.MomentLP())
    # Alternation from a normal start on 401 even points stalls at 0.1148.
    assert result.upper == pytest.approx(0.1237, rel=0.002)
    (first, p), (second, q) = result.at_upper.values()
    reached = p @ ridge.function({"C1": first[:, None], "C2": second}) @ q
    assert float(reached) == pytest.approx(result.upper)

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import rua_jax as rua
from rua_jax.examples import write_example
from rua_jax.examples.opensees_frame import model
from rua_jax.io.study import read_study


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    try:
        import openseespy.opensees  # noqa: F401
    except (ImportError, RuntimeError):
        pytest.skip("OpenSeesPy cannot be imported")
    return read_study(write_example("opensees-frame", tmp_path_factory.mktemp("frame")))


def resisted_wind(x, sway, xp=np):
    """By slope-deflection, with a bilinear brace, whose pull adds to the columns' load."""
    height, span, length = model.HEIGHT, model.SPAN, np.hypot(model.HEIGHT, model.SPAN)
    ratio = x["I_beam"] / span / (x["I_column"] / height)
    stiffness = 24 * x["E"] * x["I_column"] / height**3 * (1 + 6 * ratio) / (4 + 6 * ratio)
    elastic = x["E"] * sway * span / length**2
    yielded = x["yield_stress"] + model.HARDENING * (elastic - x["yield_stress"])
    pull = model.BRACE_AREA * xp.minimum(elastic, yielded)
    weight = x["gravity"] + pull * height / length
    return (stiffness - weight / height) * sway + pull * span / length


@pytest.mark.parametrize("wind", [1e5, 4e5], ids=["elastic", "yielded"])
def test_the_sway_is_that_of_slope_deflection(study, wind):
    x = {name: float(study.inputs[name].parameters["mean"]) for name in study.inputs}
    exact = optimize.brentq(lambda sway: resisted_wind(x, sway) - wind, 0, 1)
    assert_allclose(model.sway(x | {"wind": wind}), exact, rtol=1e-4)


@pytest.mark.thorough
def test_form_finds_the_design_point_that_scipy_finds_in_the_closed_form(study):
    result = rua.failure_probability(model.limit_state, study.inputs, **study.failure.options)
    grid = np.linspace(-6, 6, 24_001)
    tables = {name: np.asarray(study.inputs[name].from_normal(grid)) for name in study.inputs}

    def margin(u):
        x = {name: np.interp(z, grid, tables[name]) for name, z in zip(tables, u, strict=True)}
        return resisted_wind(x, model.ALLOWED_SWAY) / x["wind"] - 1

    constraint = {"type": "eq", "fun": margin}
    nearest = optimize.minimize(lambda u: u @ u, np.ones(6), constraints=constraint)
    assert_allclose(result.beta, nearest.fun**0.5, rtol=1e-4)


@pytest.mark.study
def test_the_examples_import_without_opensees():
    script = "import sys, rua_jax.examples; assert 'openseespy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)

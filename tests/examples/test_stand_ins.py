import runpy
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import rua_jax as rua
from rua_jax.examples import EXAMPLES, write_example
from rua_jax.examples.flexible_structure import model, simulation
from rua_jax.io.study import read_study

NAMES = "a1", "a2", "a3", "a4", "a5", "e1", "e2", "e3", "e4"


def booms(count, reach):
    """Half of them at corners of the ranges, with controllers within `reach` of the baseline."""
    random = np.random.default_rng(0)
    places = random.uniform(size=(count, 18))
    places[::2] = places[::2].round()
    controllers = model.BASELINE + reach * (2 * places[:, 9:] - 1)
    return dict(zip(NAMES, 2 * places.T, strict=False)) | {"controller": controllers}


def state_space(x):
    """The open loop's step, on the modes' states, then y and u at the last four samples."""
    flow, kick, tip = np.zeros((5, 5)), np.zeros(12), np.zeros(12)
    for k, mode in zip((0, 2), model.modes_of(x), strict=True):
        square, rate = mode.frequency**2, 2 * mode.damping * mode.frequency
        flow[k, k + 1], flow[k + 1, [k, k + 1, 4]] = 1, (-square, -rate, square * mode.authority)
        kick[k + 1], tip[k] = mode.kick, mode.at_tip
    delay = model.delay_of(x)
    early, late = linalg.expm(flow * delay), linalg.expm(flow * (model.STEP - delay))
    step, push = np.eye(12, k=-1), np.zeros(12)
    step[:4], step[4], step[8] = 0, tip, 0
    step[:4, :4], step[:4, 8] = late[:4, :4] @ early[:4, :4], late[:4, :4] @ early[:4, 4]
    push[:4], push[8] = late[:4, 4], 1
    return step, push, kick, tip


def by_scipy(x):
    step, push, kick, tip = state_space(x)
    gains = -x["controller"][0] * tip - np.r_[np.zeros(4), x["controller"][1:]]
    loop, steps = step + np.outer(push, gains), range(model.STEPS)
    states = np.array([np.linalg.matrix_power(loop, k + 1) @ kick for k in steps])
    z1, z2 = states @ tip, states @ gains
    late = model.STEP * np.arange(1, model.STEPS + 1) >= model.SETTLING_TIME
    return {
        "y": np.array([tip @ np.linalg.matrix_power(step, k) @ push for k in steps]),
        "z1": z1,
        "z2": z2,
        "stability": -np.log(abs(linalg.eigvals(loop)).max()) / model.STEP - model.LEAST_DECAY,
        "settling": 0.4 * np.log(model.SETTLED / abs(z1[late]).max()),
        "effort": 2.5 * np.log(model.MOST_EFFORT / abs(z2).max()),
    }


def each(x):
    return [dict(zip(x, row, strict=True)) for row in zip(*x.values(), strict=True)]


def test_the_structure_agrees_with_a_state_space_solution_even_when_unstable():
    x = booms(200, np.repeat([0.0, 0.1, 0.3, 3.0], 50)[:, None])
    outputs = jax.vmap(lambda x: model.subsystem(x) | model.integrated(x) | model.requirements(x))
    found, expected = jax.jit(outputs)(x), [by_scipy(boom) for boom in each(x)]
    for name, values in found.items():
        exact = np.array([own[name] for own in expected])
        scale = abs(exact).max(axis=1, keepdims=True) if exact.ndim > 1 else 1
        assert_allclose(values / scale, exact / scale, atol=4e-4 if name == "stability" else 1e-7)
    assert found["stability"].min() < -5 and found["stability"].max() > 0


@pytest.mark.study
def test_the_margins_have_the_gradient_of_the_state_space_solution():
    x, random = booms(40, 0.3), np.random.default_rng(1)
    gradients = jax.jit(jax.vmap(jax.jacrev(model.requirements)))(x)
    along = {name: 1e-6 * random.normal(size=values.shape) for name, values in x.items()}
    ahead, behind = (
        [by_scipy(boom) for boom in each({name: x[name] + sign * along[name] for name in x})]
        for sign in (1, -1)
    )
    for margin, gradient in gradients.items():
        found = sum((gradient[name] * along[name]).reshape(40, -1).sum(axis=1) for name in x)
        expected = [(a[margin] - b[margin]) / 2 for a, b in zip(ahead, behind, strict=True)]
        assert_allclose(found, expected, rtol=1e-3, atol=1e-10)


def test_the_baseline_places_the_poles_that_it_claims():
    step, push, _, tip = state_space(dict.fromkeys(NAMES, 1.0))
    gains = -model.BASELINE[0] * tip - np.r_[np.zeros(4), model.BASELINE[1:]]
    slowest = sorted(linalg.eigvals(step + np.outer(push, gains)), key=abs)[-4:]
    poles = np.log(slowest) / model.STEP
    assert_allclose(-poles.real / abs(poles), [0.3, 0.3, 0.5, 0.5], atol=0.01)


def test_the_oracle_tells_the_truth_and_only_of_the_epistemic_inputs():
    truth = simulation.truth()
    for name, interval in simulation.oracle(NAMES[5:]).items():
        assert interval.low < truth[name] < interval.high
    with pytest.raises(rua.InputError, match="a1"):
        simulation.oracle(["a1"])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "shape", "unknowns"),
    [("flexible-structure", (100, 20), 27), ("five-parameters", (50,), 13)],
)
def test_a_written_study_loads_with_its_simulated_data(tmp_path, name, shape, unknowns):
    study = read_study(write_example(name, tmp_path))
    assert study.calibration.data["y"].shape == shape
    assert len(study.inputs.unknowns) == unknowns
    assert (tmp_path / "simulated.csv").read_text().startswith("# Simulated")
    specimens = EXAMPLES[name].truth().sample(shape[0], key=0)
    expected = jax.jit(jax.vmap(study.calibration.model))(specimens)
    assert_allclose(study.calibration.data["y"], expected["y"], rtol=1e-9, atol=1e-12)


@pytest.mark.thorough
def test_the_written_script_runs_the_model_beside_it(tmp_path, monkeypatch):
    write_example("flexible-structure", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    script = runpy.run_path(str(tmp_path / "tasks.py"))
    assert script["requirements"] is sys.modules.pop("model").requirements

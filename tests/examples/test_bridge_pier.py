import itertools
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rua_jax as rua
from rua_jax.examples.bridge_pier import model
from rua_jax.examples.bridge_pier.earthquake import simulated_motion
from rua_jax.examples.bridge_pier.simulation import FACTORS
from rua_jax.tables.ground_motion import GroundMotion, read_ground_motion

INCH = 0.0254
BRIEF_CROSSING = (0.902553, 0.984208, 0.93872)
EDGES = list(itertools.product([0.02, 2.2], repeat=3))
GUARDED = [(-1, -1, -1), (0, 0, 0), (0.01, 0.01, 0.01)]
UNDEFINED = [(np.nan, 1, 1), (1, np.nan, 1), (1, 1, np.nan)]
CASES = [(1, 1, 1), *EDGES, *GUARDED, *UNDEFINED]


def specimen(factors):
    return dict(zip(FACTORS, np.array(factors, float).T, strict=True))


def rms_of(history):
    return np.sqrt(np.mean(np.reshape(history, (-1, 1000)) ** 2, axis=1))


@pytest.fixture(scope="module")
def motion():
    return simulated_motion()


@pytest.fixture(scope="module")
def compiled(motion):
    return jax.jit(jax.vmap(model.pier_model(motion))).lower(specimen(CASES)).compile()


@pytest.fixture(scope="module")
def rms(compiled):
    return dict(zip(CASES, np.asarray(compiled(specimen(CASES))["deck_rms"]), strict=True))


@pytest.fixture(scope="module")
def opensees():
    try:
        from benchmarks import opensees
    except (ImportError, RuntimeError) as error:
        pytest.skip(f"OpenSeesPy cannot be imported: {error}")
    return opensees


@pytest.fixture(scope="module")
def el_centro():
    if not (folder := os.environ.get("RUA_TEST_DATA")):
        pytest.skip("RUA_TEST_DATA does not name a folder that holds elcentro_1940_ns.csv")
    return read_ground_motion(Path(folder, "elcentro_1940_ns.csv"), "g")


@pytest.mark.parametrize(("period", "inches"), [(0.5, 2.674), (1, 5.966), (2, 7.465)])
def test_linear_springs_give_the_known_el_centro_peaks(el_centro, period, inches):
    lone_pier = model.Bridge(
        bearing_stiffness=1e-9,
        bearing_post_yield_stiffness=1e-9,
        pier_strength=1e9,
        pier_stiffness=model.Bridge().pier_mass * (2 * np.pi / period) ** 2,
    )
    history = model.response_history(lone_pier, model.ground_at_steps(el_centro))
    # The known peaks are among the record's own instants.
    sampled = np.asarray(history.pier_displacement)[19::20]
    assert np.abs(sampled).max() / INCH == pytest.approx(inches, rel=3e-4)


@pytest.mark.parametrize("factors", [(1, 1, 1), (0.5, 0.5, 1.5), (2.2, 2.2, 2.2)])
def test_the_yielding_pier_agrees_with_opensees(opensees, motion, factors):
    bridge = model.bridge_of(specimen(factors))
    ours = jax.tree.map(np.asarray, model.pier_history(motion)(specimen(factors)))
    ductility = ours.pier_displacement * bridge.pier_stiffness / bridge.pier_strength
    assert np.abs(ductility).max() > 1.5
    assert np.abs(ours.bearing_force).max() > 1.5 * bridge.bearing_strength
    theirs = opensees.deck_acceleration(bridge, motion)
    assert_allclose(ours.deck_acceleration, theirs, atol=5e-4 * np.abs(theirs).max())
    assert_allclose(rms_of(ours.deck_acceleration), rms_of(theirs), rtol=1e-3)


def test_a_brief_change_of_sign_starts_a_new_reloading_line(opensees, motion):
    x = specimen(BRIEF_CROSSING)
    ours = model.pier_history(motion)(x)
    crossings = np.flatnonzero(np.diff(np.asarray(ours.pier_force) > 0)[1000:])
    assert np.diff(crossings).min() < model.STEPS_PER_REVISION
    theirs = opensees.deck_acceleration(model.bridge_of(x), motion)
    assert_allclose(rms_of(ours.deck_acceleration), rms_of(theirs), rtol=2e-3)


def test_the_windows_are_the_rms_of_the_history(motion, rms):
    for factors in [(1, 1, 1), *EDGES]:
        history = model.pier_history(motion)(specimen(factors))
        assert_allclose(rms[factors], rms_of(history.deck_acceleration), rtol=1e-9)


def test_the_whole_prior_is_finite_and_only_nan_gives_nan(rms):
    assert all(((rms[case] > 0) & (rms[case] < 10)).all() for case in EDGES + GUARDED)
    assert_array_equal([rms[case] for case in GUARDED], [rms[GUARDED[-1]]] * 3)
    assert np.isnan([rms[case] for case in UNDEFINED]).all()


def test_a_batch_is_one_kernel_that_stores_no_history(compiled):
    calls = [line for line in compiled.as_text().split("\n") if "xla_cpu_small_call" in line]
    assert any(f"f64[40,{len(CASES)}]" in line and " call(" in line for line in calls)
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 40_000 * len(CASES) / 10


@pytest.mark.thorough
def test_the_derivative_agrees_with_a_difference(motion):
    ground = model.ground_at_steps(motion)[4:6]

    def response(stiffness):
        return model.window_rms(model.Bridge(bearing_stiffness=stiffness), ground)[-1]

    difference = float(response(40_040.0) - response(39_960.0)) / 80
    assert float(jax.jit(jax.jacfwd(response))(40_000.0)) == pytest.approx(difference, rel=1e-2)


def test_a_short_record_is_interpolated_and_followed_by_rest():
    ground = model.ground_at_steps(GroundMotion(np.array([0, 0.009]), np.array([0, 9.0])))
    assert ground.shape == (40, 1000)
    assert_allclose(ground.ravel(), np.r_[1:10, np.zeros(39_991)])


@pytest.mark.parametrize(
    ("time", "acceleration", "cause"),
    [
        ([0, 53.7], [0, 1], "lasts 53.7 s.*use 54 windows"),
        ([-1, 1], [0, 1], "0 or later"),
        ([0, 0.0005], [0, 1], "at least 0.001 s"),
        ([0, 1], [0, np.nan], "finite"),
        ([0, 1], [0, 1, 2], "as many"),
    ],
)
def test_a_record_that_would_lose_samples_is_refused(time, acceleration, cause):
    with pytest.raises(rua.InputError, match=cause):
        model.pier_model(GroundMotion(np.array(time), np.array(acceleration)))


def test_more_windows_hold_a_longer_record():
    ground = model.ground_at_steps(GroundMotion(np.array([0, 54]), np.array([0, 54])), windows=54)
    assert_allclose(ground[:, -1], np.arange(1, 55))

import jax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rua_jax.examples import EXAMPLES, write_example
from rua_jax.examples.bridge_pier.earthquake import simulated_motion
from rua_jax.io.study import read_study
from rua_jax.tables.ground_motion import GroundMotion


@pytest.mark.parametrize(
    ("name", "shapes", "unknowns"),
    [
        ("bridge-pier", {"deck_rms": (100, 40)}, 6),
        pytest.param(
            "bridge-pier-staircase", {"deck_rms": (100, 40)}, 13, marks=pytest.mark.thorough
        ),
        ("shear-building", {"f1": (100,), "f2": (100,)}, 9),
        ("shear-building-correlated", {"f1": (100,), "f2": (100,)}, 9),
        ("three-masses", {"omega1": (500,), "omega2": (500,), "omega3": (500,)}, 15),
    ],
)
def test_a_written_study_loads_with_the_data_of_its_own_model(tmp_path, name, shapes, unknowns):
    study = read_study(write_example(name, tmp_path))
    data = study.calibration.data
    assert {output: values.shape for output, values in data.items()} == shapes
    assert len(study.inputs.unknowns) == unknowns
    assert (tmp_path / "simulated.csv").read_text().startswith("# Simulated")
    if name.startswith("shear"):
        expected = EXAMPLES[name].simulated_data(0)
    else:
        specimens = EXAMPLES[name].truth().sample(*next(iter(shapes.values()))[:1], key=0)
        expected = jax.jit(jax.vmap(study.calibration.model))(specimens)
    for output, values in data.items():
        assert_allclose(values, expected[output], rtol=1e-9)


@pytest.mark.thorough
def test_piers_can_be_simulated_in_another_ground_motion():
    time, acceleration = simulated_motion()
    late = GroundMotion(time[:1000] + 30, acceleration[:1000])
    rms = EXAMPLES["bridge-pier-staircase"].simulated_data(1, late)["deck_rms"]
    assert_array_equal(rms > 0, [[False] * 30 + [True] * 10] * 100)

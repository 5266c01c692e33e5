import numpy as np
import pytest
from scipy import integrate

import rua_jax as rua
from rua_jax.examples import write_example
from rua_jax.examples.crack_growth import simulation
from rua_jax.examples.crack_growth.model import lives


@pytest.mark.parametrize("exponent", [2.2, 3.0, 3.7])
def test_the_model_agrees_with_adaptive_quadrature(exponent):
    def cycles_per_mm(a):
        intensity = 48.28 * np.sqrt(np.pi * a / 1000 / np.cos(np.pi * a / 152.4))
        return np.exp(8.9) * (intensity / 13) ** -exponent

    ours = lives({"log_rate": -8.9, "exponent": exponent})
    for name, end in {"cycles_to_20mm": 20, "cycles_to_failure": 49.8}.items():
        assert float(ours[name]) == pytest.approx(
            integrate.quad(cycles_per_mm, 9, end)[0], rel=1e-5
        )


def test_the_shipped_table_is_the_simulated_one(tmp_path):
    write_example("crack-growth", tmp_path)
    assert (tmp_path / "simulated.csv").read_text() == simulation.simulated_table()


def test_writing_again_is_harmless_and_never_overwrites_a_change(tmp_path):
    study = write_example("crack-growth", tmp_path)
    assert write_example("crack-growth", tmp_path) == study
    study.write_text("mine")
    with pytest.raises(rua.InputError, match="exists and differs"):
        write_example("crack-growth", tmp_path)
    assert study.read_text() == "mine"

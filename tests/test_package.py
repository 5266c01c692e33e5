import subprocess
import sys

import jax
import pytest

import rua_jax as rua


def test_importing_turns_on_float64_and_leaves_the_backend_alone():
    # JAX refuses to change the device count once its backend has started.
    program = (
        "import rua_jax, jax; jax.config.update('jax_num_cpu_devices', 3);"
        "print(jax.device_count(), jax.numpy.ones(1).dtype)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == [
        "3",
        "float64",
    ]


def test_an_analysis_refuses_to_run_in_single_precision(unit_normal):
    with jax.enable_x64(False), pytest.raises(rua.InputError, match="float64"):
        rua.failure_probability(lambda x: 3 - x["x"], unit_normal)

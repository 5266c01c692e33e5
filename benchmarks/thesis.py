"""The three masses and the bridge pier of Kitahara (2022), calibrated from simulated data.

python -m benchmarks.thesis masses
python -m benchmarks.thesis pier GROUND_MOTION_IN_G {TMCMC,AKBUS}
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import rua_jax as rua
from benchmarks.memory import peak_gigabytes
from rua_jax.examples import EXAMPLES, write_example
from rua_jax.io.study import read_study
from rua_jax.tables.ground_motion import read_ground_motion

MASSES = {
    **{f"k{k}.mean": mean for k, mean in enumerate((4.0, 5.0, 6.0), 1)},
    **{f"k{k}.variance": variance for k, variance in enumerate((0.09, 0.01, 0.04), 1)},
    **{"corr(k1,k2)": 0.0, "corr(k1,k3)": -0.6, "corr(k2,k3)": 0.6},
}
PIER_METHODS = {"TMCMC": rua.TMCMC(samples=200), "AKBUS": rua.AKBUS(max_calls=600)}


def inputs_of(example: str) -> rua.Inputs:
    with tempfile.TemporaryDirectory() as folder:
        return read_study(write_example(example, Path(folder))).inputs


def masses() -> None:
    example, inputs, errors = EXAMPLES["three-masses"], inputs_of("three-masses"), []
    for key in range(5):
        start = time.perf_counter()
        posterior = rua.calibrate(
            example.model.frequencies, inputs, example.simulated_data(key), key=key
        )
        rows = posterior.summary()
        scales = [1 if name.startswith("corr") else true for name, true in MASSES.items()]
        errors.append(
            np.array([rows[name]["mean"] - true for name, true in MASSES.items()]) / scales
        )
        print(f"{time.perf_counter() - start:.0f} s", np.round(errors[-1], 3), flush=True)
    for name, error in zip(MASSES, np.median(np.abs(errors), axis=0), strict=True):
        print(f"{name}: median error {error:.4f}")


def pier(motion_file: str, method: str) -> None:
    example, motion = EXAMPLES["bridge-pier"], read_ground_motion(Path(motion_file), "g")
    inputs, data, start = (
        inputs_of("bridge-pier"),
        example.simulated_data(0, motion),
        time.perf_counter(),
    )
    posterior = rua.calibrate(
        example.model.pier_model(motion),
        inputs,
        data,
        PIER_METHODS[method],
        likelihood=rua.SyntheticLikelihood(simulations=256),
        throw=False,
    )
    peak = peak_gigabytes()
    seconds = time.perf_counter() - start
    print(f"{posterior}\n{posterior.evaluations:,} likelihoods, {seconds:.0f} s, {peak:.2f} GB")


if __name__ == "__main__":
    {"masses": masses, "pier": pier}[sys.argv[1]](*sys.argv[2:])

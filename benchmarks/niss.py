"""Hybrid NISS against a double loop that optimises, on 24 unknowns.

python -m benchmarks.niss [niss] [loop]

The inputs are those of Kitahara (2022), Table 6.1, on the support [0, 2]. The NASA model that goes
with them is not public, so the limit state is a stand-in: a damped oscillator with three limits.
"""

import sys
from collections.abc import Mapping

import jax.numpy as jnp

import rua_jax as rua

MOMENTS = {
    "a1": [(0.505, 0.598), (0.020, 0.075), (0.980, 1.455), (4.079, 6.369)],
    "a2": [(1.111, 1.229), (0.066, 0.067), (-0.664, -0.244), (3.776, 4.968)],
    "a3": [(0.804, 0.872), (0.030, 0.044), (-0.962, -0.608), (3.714, 3.715)],
    "a4": [(0.787, 1.205), (0.352, 0.353), (-0.743, 0.234), (1.403, 2.500)],
    "a5": [(0.851, 1.224), (0.239, 0.369), (-0.543, 0.437), (1.304, 3.048)],
}
# The double loop's samples a place, starts and keys. The last is the reference, and the one before
# it is the least effort that matches the 2.5 % error of NISS's bounds.
LOOPS = [(10_000, 1, 3), (25_000, 1, 3), (100_000, 1, 3), (200_000, 2, 1)]
NISS_KEYS = 6
INTERVALS = {
    "e1": (0.4674, 0.6433),
    "e2": (0.7607, 0.9736),
    "e3": (0.2865, 0.4583),
    "e4": (0.9627, 1.1664),
}


def inputs() -> rua.Inputs:
    def p_box(ranges: list) -> rua.Staircase:
        mean, variance, skewness, kurtosis = (rua.Interval(*ends) for ends in ranges)
        return rua.Staircase(
            low=0, high=2, mean=mean, variance=variance, skewness=skewness, kurtosis=kurtosis
        )

    p_boxes = {name: p_box(ranges) for name, ranges in MOMENTS.items()}
    return rua.Inputs(p_boxes | {name: rua.Interval(*ends) for name, ends in INTERVALS.items()})


def oscillator(x: Mapping) -> dict:
    stiffness = 0.6 + x["a2"] * (0.5 + 0.5 * x["e2"])
    mass = 0.5 + 0.6 * x["a3"] + 0.2 * x["e1"] * x["a1"]
    damping = 0.15 + 0.2 * x["e3"] + 0.02 * x["a5"]
    ratio = (0.7 + 0.05 * x["a4"] + 0.1 * x["e4"]) * jnp.sqrt(mass / stiffness)
    force = 1 + 0.3 * x["a1"] + 0.1 * x["e1"] * jnp.sin(x["a4"] * x["a5"])
    amplitude = force / stiffness / jnp.hypot(1 - ratio**2, 2 * damping * ratio)
    return {
        "displacement": 1.45 - amplitude,
        "acceleration": 1.3 - amplitude * ratio**2 * stiffness / mass,
        "spring": 2.3 - amplitude * stiffness,
    }


def show(label: str, method: rua.NISS | rua.DoubleLoop, keys: int) -> None:
    for key in range(keys):
        result = rua.failure_bounds(oscillator, inputs(), method, key=key, throw=False)
        print(
            f"{label}, key {key}: {result.lower:.5f} +- {result.lower_error:.5f} to "
            f"{result.upper:.4f} +- {result.upper_error:.4f}, {result.calls:,} calls, "
            f"{result.status}",
            flush=True,
        )


def main(parts: list[str]) -> None:
    if "niss" in parts:
        show("hybrid NISS", rua.NISS(), NISS_KEYS)
    if "loop" in parts:
        for samples, starts, keys in LOOPS:
            method = rua.DoubleLoop(rua.MonteCarlo(samples), starts=starts)
            show(f"double loop, {samples:,} a place, starts={starts}", method, keys)


if __name__ == "__main__":
    main(sys.argv[1:] or ["niss", "loop"])

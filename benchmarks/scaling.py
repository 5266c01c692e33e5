"""What many GPUs might reach, from XLA's counts of a calibration's work.

python -m benchmarks.scaling [estimate]
"""

import re
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import rua_jax as rua
from rua_jax.calibration import moves, population
from rua_jax.display import Table
from rua_jax.examples import write_example
from rua_jax.execution.settings import settings_from_normal
from rua_jax.io.study import read_study
from rua_jax.kernels.compiling import BULK_OPTIONS

# An NVIDIA A100 of 80 GB, in float64: operations and bytes a second.
GPU_FLOPS, GPU_BYTES = 9.7e12, 2.0e12
# Assumed: the share of that which is reached; seconds to start a kernel, and for the host's turn.
SHARE_OF_PEAK, LAUNCH, HOST_PER_MOVE = 0.2, 5e-6, 3e-3
FLEET = 10_000


def counts_of(function: Any, *arguments: Any) -> np.ndarray:
    """XLA's count of operations, and of bytes that kernels read and write; and the kernels.

    It counts a loop's body once.
    """
    compiled = jax.jit(function, compiler_options=BULK_OPTIONS).lower(*arguments).compile()
    cost = compiled.cost_analysis()
    kernels = len(re.findall(r" (?:fusion|dot|custom-call)\(", compiled.as_text()))
    return np.array([cost["flops"] + cost["transcendentals"], cost["bytes accessed"], kernels])


def main_job() -> tuple[rua.Posterior, float]:
    """The crack-growth example's calibration, and its seconds once compiled."""
    with tempfile.TemporaryDirectory() as folder:
        study = read_study(write_example("crack-growth", Path(folder)))
    own = study.calibration
    for _ in range(2):
        start = time.perf_counter()
        posterior = rua.calibrate(own.model, study.inputs, own.data, **own.options)
    return posterior, time.perf_counter() - start


def estimate() -> None:
    posterior, seconds = main_job()
    target, z = posterior.target, posterior.sampled.z
    plan, steps = posterior.method._plan, posterior.evaluations / len(z)
    settings, _ = settings_from_normal(target.simulator.inputs, z)
    few = jax.tree.map(lambda leaf: leaf[:64], settings)
    simulation = counts_of(jax.vmap(target._score), few) * [len(z) / 64, len(z) / 64, 1]

    state, scores = population.init(plan, target, np.zeros(2, np.uint32)), target(z)
    chains = population._advance(plan.path, state)
    mixtures = moves._fit(plan.path, state.particles, chains.efficiency, chains.memory)

    def move(chains: Any, mixtures: Any, scores: Any) -> Any:
        own = chains.state
        new, threshold = moves._propose(own.particles.z, mixtures, 0.5, own.stream, own.stages)
        prepared = settings_from_normal(target.simulator.inputs, new)
        return prepared, moves._accept(plan.path, chains, new, threshold, scores)

    rest = counts_of(move, *eqx.filter((chains, mixtures, scores), eqx.is_array))
    flops, traffic, kernels = (simulation + rest) * steps
    print(f"{steps:.0f} moves of {len(z)} particles, {target.calls_each} simulations each")
    print(f"A calibration: {flops:.2g} operations, {traffic:.2g} bytes, {kernels:.2g} kernels")
    print(f"Here: {seconds:.1f} s, so {flops / seconds:.2g} operations a second")
    work, launches = _gpu_seconds(flops, traffic), kernels * LAUNCH
    print(f"Estimate for one GPU: {work:.2g} s of work, and {launches:.2g} s of launches")
    rows = [("GPUs", f"a fleet of {FLEET:,}, s", "one calibration, s")]
    for gpus in (1, 8, 256):
        alone = work / gpus + launches + steps * HOST_PER_MOVE
        # The members of a chunk share their launches.
        rows.append((str(gpus), f"{-(-FLEET // gpus) * work:.0f}", f"{alone:.2f}"))
    print(Table(rows, headed=True))


def _gpu_seconds(flops: float, traffic: float) -> float:
    return max(flops / GPU_FLOPS, traffic / GPU_BYTES) / SHARE_OF_PEAK


if __name__ == "__main__":
    if sys.argv[1:] not in ([], ["estimate"]):
        raise SystemExit("This runs `estimate`. For a fleet, run: python -m benchmarks batch")
    estimate()

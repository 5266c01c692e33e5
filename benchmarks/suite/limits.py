"""The most that this machine does in a second, on the cores or devices that the kernels use.

Each limit is the best of every way tried, since a low limit would flatter the kernels.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.suite.records import Limits
from rua_jax.execution.chunks import worker_count


def _rate(amount: float, run: Callable[[], Any], turns: int) -> float:
    seconds = []
    for _ in range(turns + 1):
        start = time.perf_counter()
        jax.block_until_ready(run())
        seconds.append(time.perf_counter() - start)
    return amount / min(seconds)


def _by_xla(order: int, length: int, turns: int) -> tuple[float, float]:
    matrix, vector = jnp.full((order, order), 0.5, jnp.float64), jnp.ones(length, jnp.float64)
    product, double = jax.jit(jnp.matmul), jax.jit(lambda values: 2 * values)
    return (
        _rate(2 * order**3, lambda: product(matrix, matrix), turns),
        _rate(2 * vector.nbytes, lambda: double(vector), turns),
    )


def _by_numpy(order: int, length: int, turns: int) -> tuple[float, float]:
    """Each core has arrays of its own, so none waits for another."""
    cores = worker_count()
    matrices = [np.full((2, order, order), 0.5) for _ in range(cores)]
    vectors = [np.ones((2, length // cores)) for _ in range(cores)]
    with threadpool_limits(1), ThreadPoolExecutor(cores) as pool:

        def on_all(amount: float, task: Callable[[np.ndarray], Any], arrays: list) -> float:
            return _rate(cores * amount, lambda: list(pool.map(task, arrays)), turns)

        product = on_all(2 * order**3, lambda m: np.matmul(m[0], m[0], out=m[1]), matrices)
        reading = on_all(vectors[0].nbytes, lambda v: np.dot(v[0], v[1]), vectors)
        copying = on_all(vectors[0].nbytes, lambda v: np.copyto(v[0], v[1]), vectors)
    return product, max(reading, copying)


def measure_limits(brief: bool) -> Limits:
    """By a float64 matrix product, and by passes over arrays far larger than any cache."""
    order, length, turns = (512, 2**22, 2) if brief else (1536, 2**26, 7)
    if jax.default_backend() == "cpu":
        rates = np.maximum(_by_xla(order, length, turns), _by_numpy(order, length, turns))
    else:
        rates = np.multiply(_by_xla(4 * order, 4 * length, turns), worker_count())
    return Limits(operations_per_second=rates[0], bytes_per_second=rates[1])

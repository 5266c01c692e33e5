"""NUTS by BlackJAX and by NumPyro, with our settings. Each chain is compiled whole."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import blackjax
import jax
import numpy as np
from jax import lax
from numpyro.infer.hmc import hmc

import rua_jax as rua
from rua_jax.execution.chunks import worker_count

Density = Callable[[jax.Array], jax.Array]


def _blackjax_chain(
    density: Density, method: rua.NUTS, start: jax.Array, key: jax.Array
) -> jax.Array:
    for_warmup, for_draws = jax.random.split(key)
    (state, tuned), _ = blackjax.window_adaptation(
        blackjax.nuts,
        density,
        is_mass_matrix_diagonal=False,
        target_acceptance_rate=method.target_acceptance,
        adaptation_info_fn=lambda *_: None,
    ).run(for_warmup, start, method.warmup)
    kernel = blackjax.nuts(density, **tuned)

    def draw(state: tuple, key: jax.Array) -> tuple:
        state, _ = kernel.step(key, state)
        return state, state.position

    return lax.scan(draw, state, jax.random.split(for_draws, method.samples // method.chains))[1]


def _numpyro_chain(
    density: Density, method: rua.NUTS, start: jax.Array, key: jax.Array
) -> jax.Array:
    begin, advance = hmc(lambda z: -density(z), algo="NUTS")
    state = begin(
        start,
        method.warmup,
        dense_mass=True,
        target_accept_prob=method.target_acceptance,
        rng_key=key,
    )

    def draw(state: tuple, _: None) -> tuple:
        state = advance(state)
        return state, state.z

    steps = method.warmup + method.samples // method.chains
    return lax.scan(draw, state, length=steps)[1][method.warmup :]


CHAINS = {"BlackJAX": _blackjax_chain, "NumPyro": _numpyro_chain}


def sampler(
    library: str, density: Density, dimension: int, method: rua.NUTS
) -> Callable[[int], np.ndarray]:
    """From a seed to the draws. The chains are shared among the cores, as ours are."""

    @jax.jit
    def chain(seed: int) -> jax.Array:
        first, rest = jax.random.split(jax.random.key(seed))
        return CHAINS[library](density, method, jax.random.normal(first, (dimension,)), rest)

    pool = ThreadPoolExecutor(worker_count())

    def run(seed: int) -> np.ndarray:
        seeds = range(seed * method.chains, (seed + 1) * method.chains)
        return np.vstack(list(pool.map(lambda own: np.asarray(chain(own)), seeds)))

    return run

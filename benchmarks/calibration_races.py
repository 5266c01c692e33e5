"""TMCMC against BlackJAX's adaptive tempered SMC, at equal error in the evidence.

The peer is compiled whole, works in the same normal scores, and moves by a random walk shaped by
its particles. It gets whichever of a few chain lengths serves it best.
"""

import itertools
import time
from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import random_walk
from jax import lax
from numpy.testing import assert_allclose

import rua_jax as rua
from benchmarks.race import Race, Side
from rua_jax.variables import joint
from tests.problems import BAYES, Bayes

PARTICLES, SEEDS = 1000, 200
CHAIN_LENGTHS = (3, 10, 30)


def tempered_smc(problem: Bayes, moves: int) -> Callable[[int], jax.Array]:
    dimension, setting = joint.dimension(problem.prior), joint.prepare(problem.prior, {})
    walk = random_walk.build_additive_step()

    def log_likelihood(z: jax.Array) -> jax.Array:
        return problem.log_likelihood(joint.sample_from_normal(problem.prior, setting, z)[0])

    def stage(carry: tuple) -> tuple:
        key, state, log_evidence = carry
        key, own = jax.random.split(key)
        root = jnp.linalg.cholesky(jnp.cov(state.particles.T, aweights=state.weights))
        noise = random_walk.normal(2.38 / np.sqrt(dimension) * root)
        state, info = blackjax.adaptive_tempered_smc(
            lambda z: -0.5 * z @ z,
            log_likelihood,
            lambda key, state, density: walk(key, state, density, noise),
            random_walk.init,
            {},
            blackjax.smc.resampling.systematic,
            0.5,
            num_mcmc_steps=moves,
        ).step(own, state)
        return key, state, log_evidence + info.log_likelihood_increment

    @jax.jit
    def run(seed: int) -> jax.Array:
        first, rest = jax.random.split(jax.random.key(seed))
        state = blackjax.smc.tempered.init(jax.random.normal(first, (PARTICLES, dimension)))
        return lax.while_loop(lambda c: c[1].tempering_param < 1, stage, (rest, state, 0.0))[2]

    return run


def tmcmc_race(name: str) -> Race:
    """A run counts as 1 / (mean squared error of the log evidence) items."""
    problem, keys = BAYES[name], itertools.count()
    exact, method = np.log(problem.evidence), rua.TMCMC(PARTICLES)

    def side(run: Callable[[int], jax.Array]) -> tuple[float, Side]:
        def once() -> float:
            return float(run(next(keys)))

        once()
        start = time.perf_counter()
        error = np.mean([(once() - exact) ** 2 for _ in range(SEEDS)])
        return error * (time.perf_counter() - start), Side(once, 1 / error)

    def tmcmc(key: int) -> jax.Array:
        return rua.infer(
            problem.log_likelihood, problem.prior, method, key=key, throw=False
        ).log_evidence

    _, ours = side(jax.jit(tmcmc))
    _, peer = min(
        (side(tempered_smc(problem, moves)) for moves in CHAIN_LENGTHS), key=lambda s: s[0]
    )

    def check(*estimates: float) -> None:
        assert_allclose(estimates, exact, atol=5 / np.sqrt(min(ours.items, peer.items)))

    return Race(f"TMCMC on {name}, time x error^2: BlackJAX", 2, ours, peer, check)

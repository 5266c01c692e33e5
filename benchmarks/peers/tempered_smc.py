"""BlackJAX's adaptive tempered SMC, for the log evidence.

It is compiled whole, works in the same normal scores as ours, and moves by a random walk shaped by
its particles.
"""

from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import random_walk
from jax import lax

from rua_jax.variables import joint
from tests.problems import Bayes


def tempered_smc(problem: Bayes, particles: int, moves: int) -> Callable[[int], jax.Array]:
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
        state = blackjax.smc.tempered.init(jax.random.normal(first, (particles, dimension)))
        return lax.while_loop(lambda c: c[1].tempering_param < 1, stage, (rest, state, 0.0))[2]

    return run

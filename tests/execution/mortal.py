"""Analyses for a child process, which reports each stage that it starts."""

import itertools
import threading

import jax
import numpy as np

import rua_jax as rua
from rua_jax.calibration import population
from rua_jax.execution.resuming import journal
from rua_jax.reliability import subset


def levels():
    """About a hundred of them."""
    inputs = rua.Inputs({"x": rua.Normal(mean=0, std=1)})
    method = rua.SubsetSimulation(20_000, level_probability=0.5, max_levels=200)
    found = rua.failure_probability(lambda x: 11.5 - x["x"], inputs, method, throw=False)
    return found.pf, found.cov, found.calls, found.points["x"].tolist()


def calibration():
    inputs = rua.Inputs({"strength": rua.Staircase(low=150, high=450)})
    data = {"capacity": np.random.default_rng(0).normal(600, 50, size=200)}
    posterior = rua.calibrate(lambda x: {"capacity": 2 * x["strength"]}, inputs, data)
    pf = rua.failure_distribution(lambda x: x["strength"] - 270, posterior)
    return posterior.log_evidence, posterior.calls, posterior.sampled.z.tolist(), pf.mean


def live(analyse, folder, cache, pipe, allowed):
    """It starts at most `allowed` stages and then waits, so that a late kill is still mid-run."""
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    journal.LEAST_INTERVAL, journal.MOST_WRITING = 0.0, np.inf
    started = itertools.count()

    def reported(step, number):
        def call(*arguments):
            if next(started) == allowed:
                threading.Event().wait(600)
            pipe.send(int(getattr(arguments[-1], number)))
            return step(*arguments)

        return call

    subset.step = reported(subset.step, "levels")
    population.step = reported(population.step, "stages")
    try:
        with rua.checkpoint(folder):
            pipe.send(analyse())
    except KeyboardInterrupt:
        pipe.send("interrupted")

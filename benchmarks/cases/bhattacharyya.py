"""The crack-growth example by the Bhattacharyya distance: its likelihood, and a whole calibration.

Each particle has two staircases, a copula and 1,024 simulations, on the same points for both sides.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.testing import assert_allclose
from scipy import special

import rua_jax as rua
from benchmarks.cases import panels
from benchmarks.cases.judges import SIGMAS
from benchmarks.peers.binning import histogram_distance
from benchmarks.peers.moment_prior import unknowns_from_normal
from benchmarks.peers.plain_staircase import masses_by_scipy
from benchmarks.suite.contest import Contest, Peer, Side, each, require, trusted
from rua_jax.calibration.simulation import Simulator, pose
from rua_jax.examples.crack_growth import model, simulation
from rua_jax.execution.model import Model
from rua_jax.tracing import as_stream
from rua_jax.variables.staircase import MOMENTS

SUPPORTS = {"log_rate": (-9.3, -8.5), "exponent": (2.2, 3.7)}
BINS, WIDTH, PANELS, UNKNOWNS = 5, 0.1, 68, 9
_PEER = "NumPy and quadprog"


def _problem() -> tuple[rua.Inputs, rua.ABC, dict[str, np.ndarray]]:
    variables = {
        name: rua.Staircase(low=low, high=high, prior="uniform")
        for name, (low, high) in SUPPORTS.items()
    }
    inputs = rua.Inputs(variables, copula=rua.GaussianCopula.unknown(*SUPPORTS))
    lives = model.lives(simulation.truth().sample(PANELS))
    data = {name: np.asarray(values) for name, values in lives.items()}
    return inputs, rua.ABC(rua.Bhattacharyya(BINS), width=WIDTH), data


def _their_likelihood(lives: Mapping[str, np.ndarray], points: Any) -> Callable:
    from benchmarks.peers.crack_growth import CrackGrowthLikelihood

    observed, scores = np.array(list(lives.values())), np.asarray(points.normal)
    likelihood = CrackGrowthLikelihood(list(SUPPORTS.values()), observed, scores, BINS, WIDTH)
    return lambda z: likelihood(*unknowns_from_normal(z))


def _their_draws(z: np.ndarray) -> dict[str, np.ndarray]:
    moments, correlation = unknowns_from_normal(z)
    draws = {"corr(log_rate,exponent)": correlation}
    for (name, (low, high)), own in zip(SUPPORTS.items(), moments, strict=True):
        physical = own * [high - low, (high - low) ** 2, 1, 1] + [low, 0, 0, 0]
        draws |= {f"{name}.{key}": column for key, column in zip(MOMENTS, physical.T, strict=True)}
    return draws


def _by_other_means(lives: Mapping[str, np.ndarray], points: Any, z: np.ndarray) -> float:
    """One particle's log likelihood, with SciPy for its staircases, so that it needs no peer."""
    (first, second), correlation = unknowns_from_normal(z[None])
    u = np.asarray(points.normal)
    scores = u[0], correlation * u[0] + np.sqrt(1 - correlation**2) * u[1]
    x = {}
    for name, moments, own in zip(SUPPORTS, (first, second), scores, strict=True):
        totals = np.cumsum([0, *masses_by_scipy(moments)[0]])
        x[name] = np.interp(special.ndtr(own), totals, np.linspace(*SUPPORTS[name], len(totals)))
    observed, simulated = (np.array(list(both.values())) for both in (lives, model.lives(x)))
    return -((histogram_distance(observed, simulated, BINS) / WIDTH) ** 2)


def likelihood(size: int) -> Contest:
    (inputs, abc, lives), z = _problem(), np.random.default_rng(0).normal(size=(size, UNKNOWNS))
    traced = Model(model.lives, inputs.layout.shapes, "the model")
    observed = np.array(list(lives.values()))
    problem = pose(Simulator(traced, inputs, tuple(lives), 2), abc, observed, as_stream(0))

    def ours(_: int) -> np.ndarray:
        scores = problem(z)
        return np.asarray(scores.log_likelihood + scores.log_prior_weight)

    def miss(values: np.ndarray) -> float:
        chosen = np.flatnonzero(np.isfinite(values))[:20]
        exact = [_by_other_means(lives, problem.points, z[k]) for k in chosen]
        return np.abs(values[chosen] / exact - 1).max()

    def peer() -> Peer:
        theirs = _their_likelihood(lives, problem.points)
        agree = functools.partial(assert_allclose, rtol=1e-6)
        return Peer(lambda _: theirs(z), each(miss, 1e-6), agree=agree)

    error_kind = "the greatest relative one in the log likelihood, against NumPy and SciPy"
    return Contest(Side(ours, each(miss, 1e-6)), error_kind, {_PEER: peer})


def _posteriors_agree(ours: rua.Posterior, theirs: Any) -> str:
    """In each unknown's mean, and in its mean distance from the centre."""
    worst = 0.0
    for name, other in _their_draws(theirs.z).items():
        both = np.array([ours.samples[name], other])
        for kind, values in (("mean", both), ("spread", np.abs(both - both.mean()))):
            # Both sides mix by one rule, so ours stands for both in how many draws are independent.
            error = np.sqrt(values.var(axis=1).sum() / float(ours.effective_samples))
            gap = abs(values[0].mean() - values[1].mean()) / error
            require(gap <= SIGMAS, f"the {kind} of {name} differs by {gap:.1f} standard errors")
            worst = max(worst, gap)
    return (
        f"{theirs.evaluations:,} likelihoods to our {int(ours.evaluations):,}, and the posteriors "
        f"agree within {worst:.1f} standard errors"
    )


def calibration(size: int) -> Contest:
    inputs, abc, lives = _problem()
    run = functools.partial(
        rua.calibrate,
        model.lives,
        inputs,
        lives,
        rua.TMCMC(size),
        likelihood=abc,
        throw=False,
        progress=False,
    )

    def peer() -> Peer:
        from benchmarks.peers.tmcmc import tmcmc

        theirs = _their_likelihood(lives, run().target.points)
        return Peer(
            functools.partial(tmcmc, theirs, size, UNKNOWNS),
            each(lambda draws: panels.miss_of_means(_their_draws(draws.z), lives), 1),
            agree=_posteriors_agree,
        )

    # The kernel's width sets this posterior's spread, so it need only centre among the panels.
    judge = each(lambda posterior: panels.miss_of_means(trusted(posterior).samples, lives), 1)
    return Contest(
        Side(lambda key: run(key=key), judge),
        panels.ERROR_KIND,
        {_PEER: peer},
        note="Ours also looks for separate modes, and checks the fit.",
    )

"""The methods for a failure probability, on problems with known answers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

import rua_jax as rua
from benchmarks.cases.judges import counted, our_estimates, their_estimates
from benchmarks.design_problems import log_moments
from benchmarks.peers.frame import numpy_frame
from benchmarks.suite.contest import Contest, Peer, Side, each, require
from tests import problems
from tests.rare_problems import STANDARD

_ERROR = "the relative one in pf"
# OpenTURNS searches at every so many of our thresholds.
_STRIDE = 20


def _analysis(g: Callable, inputs: rua.Inputs, method: Any, **more: Any) -> Callable[[int], Any]:
    return lambda key: rua.failure_probability(
        g, inputs, method, key=key, throw=False, progress=False, **more
    )


def frame(size: int, against: str) -> Contest:
    exact = problems.FRAME_PF[0.0]

    def peer(estimate: Callable[[int], float], samples: int) -> Peer:
        return Peer(lambda _: estimate(samples), counted(exact, samples), samples)

    def by_openturns(symbolic: bool) -> Peer:
        from benchmarks.peers import by_openturns

        return peer(functools.partial(by_openturns.frame, symbolic=symbolic), min(size, 1_000_000))

    peers = {
        "NumPy": {"NumPy": lambda: peer(numpy_frame, min(size, 5_000_000))},
        "OpenTURNS": {
            "OpenTURNS, symbolic g": lambda: by_openturns(True),
            "OpenTURNS, g in NumPy": lambda: by_openturns(False),
        },
    }
    run = _analysis(problems.frame, problems.frame_inputs(), rua.MonteCarlo(size))
    return Contest(Side(run, our_estimates(exact), size), _ERROR, peers[against])


def proof_load(size: int) -> Contest:
    inputs, method = problems.frame_inputs(0.5), rua.MonteCarlo(size)
    run = _analysis(problems.frame, inputs, method, given=problems.frame_proof_load)
    return Contest(
        Side(run, our_estimates(problems.FRAME_PF_AFTER_PROOF[0.5])),
        _ERROR,
        note="The loads are correlated. The peers meet the frame in its plain form, above.",
    )


def sampler(size: int, method: str, problem: str, keys: int) -> Contest:
    """Against the same method in OpenTURNS, with as many samples."""
    g, inputs, exact = STANDARD[problem]

    def by_openturns() -> Peer:
        from benchmarks.peers.by_openturns import SAMPLERS, margin_of

        run = functools.partial(SAMPLERS[method], margin_of(problem), size)
        return Peer(run, their_estimates(exact), keys=keys)

    ours = Side(_analysis(g, inputs, getattr(rua, method)(size)), our_estimates(exact), keys=keys)
    return Contest(ours, _ERROR, {"OpenTURNS": by_openturns}, equal_error=True)


def default_method(size: int) -> Contest:
    """`size` is 1 / cov^2, to which the work should be proportional."""
    g, inputs, exact = STANDARD["RP8"]
    run = _analysis(g, inputs, rua.Automatic(target_cov=size**-0.5))
    note = "No peer chooses and checks its own method."
    return Contest(Side(run, our_estimates(exact), keys=10), _ERROR, note=note)


def surrogate(size: int, method: str, problem: str) -> Contest:
    g, inputs, exact = STANDARD[problem]
    chosen = {"AKMCS": rua.AKMCS(target_cov=size**-0.5), "AKMCMC": rua.AKMCMC(size)}[method]
    # Both stop once they expect to misclassify 1 % of pf, which their cov leaves out.
    ours = Side(_analysis(g, inputs, chosen), our_estimates(exact, slack=0.02))
    return Contest(ours, _ERROR, note="None of the peers has active learning.")


def _true_beta(threshold: float) -> float:
    """RP8's least distance to failure, by SciPy."""
    means, stds = np.array([[120.0] * 4 + [50, 40], [12.0] * 4 + [10, 8]])
    (centre, spread), weights = log_moments(means, stds), np.array([1, 2, 2, 1, -5, -5])
    surface = {
        "type": "eq",
        "fun": lambda u: (weights @ np.exp(centre + spread * u) - threshold) / 100,
        "jac": lambda u: weights * spread * np.exp(centre + spread * u) / 100,
    }
    found = optimize.minimize(
        lambda u: (u @ u, 2 * u), np.zeros(6), jac=True, constraints=surface, tol=1e-12
    )
    return float(np.linalg.norm(found.x))


def _at_thresholds(method: Any, thresholds: np.ndarray) -> Callable[[int], Any]:
    g, inputs, _ = STANDARD["RP8"]

    def analyse(threshold: jax.Array) -> dict[str, Any]:
        result = rua.failure_probability(lambda x: g(x) - threshold, inputs, method, throw=False)
        return {"beta": result.beta, "pf": result.pf, "x": result.design_point.x, "ok": result.ok}

    batch = jax.jit(jax.vmap(analyse))
    return lambda _: jax.device_get(batch(thresholds))


def _all_ok(found: dict[str, Any]) -> dict[str, Any]:
    require(found["ok"].all(), f"{np.sum(~found['ok'])} of the results are not ok")
    return found


def form(size: int, checked: bool) -> Contest:
    thresholds = np.linspace(-50, 100, size)
    few = thresholds[::_STRIDE]

    def miss(betas: Sequence[float]) -> float:
        return np.abs(np.divide(betas, [_true_beta(threshold) for threshold in few]) - 1).max()

    def by_openturns() -> Peer:
        from benchmarks.peers.by_openturns import margin_of, search

        margin = margin_of("RP8")
        return Peer(
            lambda _: [search(margin, threshold).getHasoferReliabilityIndex() for threshold in few],
            each(miss, 1e-4),
            len(few),
        )

    run = _at_thresholds(rua.FORM() if checked else rua.FORM(starts=1, check=0), thresholds)
    return Contest(
        Side(run, each(lambda found: miss(_all_ok(found)["beta"][::_STRIDE]), 1e-4), size),
        "the greatest relative one in beta, against SciPy's SLSQP",
        {"OpenTURNS, one search": by_openturns},
    )


def sorm(size: int) -> Contest:
    """The thresholds start at zero, where pf is known."""
    thresholds, exact = np.linspace(0, 100, size), STANDARD["RP8"].pf
    few = thresholds[::_STRIDE]

    def by_openturns() -> Peer:
        from benchmarks.peers import by_openturns

        margin = by_openturns.margin_of("RP8")
        return Peer(
            lambda _: [by_openturns.sorm(margin, threshold) for threshold in few],
            each(lambda pf: pf[0] / exact - 1, 0.05),
            len(few),
            agree=lambda ours, theirs: assert_allclose(ours["pf"][::_STRIDE], theirs, rtol=2e-3),
        )

    judge = each(lambda found: _all_ok(found)["pf"][0] / exact - 1, 0.05)
    return Contest(
        Side(_at_thresholds(rua.SORM(), thresholds), judge, size),
        f"{_ERROR} at the first threshold, which is the approximation's own",
        {"OpenTURNS, one search": by_openturns},
    )

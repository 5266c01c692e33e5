"""The samplers for a posterior, on problems with exact answers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rua_jax as rua
from benchmarks.cases.judges import SIGMAS
from benchmarks.suite.contest import Contest, Peer, Side, each, require, trusted
from tests.problems import BAYES, Bayes

_EVIDENCE_ERROR = "that of the log evidence"
_CHAIN_LENGTHS = 3, 10, 30


def _inference(problem: Bayes, method: Any) -> Callable[[int], rua.Posterior]:
    return lambda key: rua.infer(
        problem.log_likelihood, problem.prior, method, key=key, throw=False, progress=False
    )


def _evidence(posterior: rua.Posterior) -> tuple[Any, Any, Any]:
    return posterior.log_evidence, posterior.log_evidence_error, posterior.ok


def _evidence_miss(problem: Bayes, found: tuple[Any, Any, Any]) -> float:
    log_evidence, stated, ok = found
    miss = log_evidence - np.log(problem.evidence)
    require(ok, "the result is not ok")
    require(
        abs(miss) <= SIGMAS * stated, f"the log evidence is out by {miss:.2g}, not {stated:.2g}"
    )
    return miss


def tmcmc(size: int, problem: str, keys: int) -> Contest:
    """Both sides are compiled whole. The peer gets whichever chain length serves it best."""
    known = BAYES[problem]
    infer = _inference(known, rua.TMCMC(size))
    compiled = jax.jit(lambda key: _evidence(infer(key)))

    def by_blackjax(moves: int) -> Peer:
        from benchmarks.peers.tempered_smc import tempered_smc

        run = tempered_smc(known, size, moves)
        judge = each(lambda found: found - np.log(known.evidence), 2)
        return Peer(lambda key: float(run(key)), judge, keys=keys, may_miss=True)

    judge = each(functools.partial(_evidence_miss, known))
    return Contest(
        Side(lambda key: jax.device_get(compiled(key)), judge, keys=keys),
        _EVIDENCE_ERROR,
        {f"BlackJAX, {n} moves": functools.partial(by_blackjax, n) for n in _CHAIN_LENGTHS},
        equal_error=True,
        note="Both sides are compiled whole, ours under `jit`.",
    )


def by_levels(size: int, method: str, keys: int) -> Contest:
    """BUS or AKBUS on the building with two modes."""
    known = BAYES["building, two modes"]
    judge = each(lambda posterior: _evidence_miss(known, _evidence(trusted(posterior))))
    ours = Side(_inference(known, getattr(rua, method)(size)), judge, keys=keys)
    return Contest(ours, _EVIDENCE_ERROR, note="None of the peers has this method.")


def nuts(size: int, keys: int) -> Contest:
    known, method, dimension = BAYES["12 dimensions"], rua.NUTS(size), 12
    mean, variance = known.statistics["mean"][1], known.statistics["variance"][1]
    # The error of a mean, if only one draw in four were independent.
    allowed = 2 * SIGMAS / size**0.5

    def miss(draws: np.ndarray) -> float:
        require(abs(draws.var() / variance - 1) <= allowed, "the posterior has the wrong variance")
        return np.sqrt(np.mean((draws.mean(axis=0) - mean) ** 2) / variance)

    def peer(library: str) -> Peer:
        from benchmarks.peers.nuts import sampler

        def density(z: jax.Array) -> jax.Array:
            return known.log_likelihood({"x": z}) - z @ z / 2

        return Peer(sampler(library, density, dimension, method), each(miss, allowed), keys=keys)

    judge = each(lambda posterior: miss(np.asarray(trusted(posterior).samples["x"])), allowed)
    return Contest(
        Side(_inference(known, method), judge, keys=keys),
        "that of the twelve posterior means, in posterior deviations",
        {library: functools.partial(peer, library) for library in ("BlackJAX", "NumPyro")},
        equal_error=True,
        note="Ours is BlackJAX's kernel, with starting points and diagnostics added.",
    )

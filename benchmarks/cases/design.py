"""What a gradient of pf costs, and a design under a target pf."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rua_jax as rua
from benchmarks import design_dome
from benchmarks.design import COST_TOLERANCE, KEYS, solve
from benchmarks.design_beam import BEAM
from benchmarks.design_dome import DOME
from benchmarks.design_problems import Values, pf_over_target
from benchmarks.suite.contest import Contest, Peer, Side, each, require

_BARS = 120
# Of every bar, in mm^2. There pf is near its target.
_AREA = 2250.0
_QUICK_PEERS = (
    "FORM",
    "FORM, corrected once by SORM",
    "FORM, corrected once by line sampling",
    "SORM",
)
_SLOW_PEERS = "Line sampling", "SORM, symbolic g"


def gradient(size: int, method: str, tolerance: float) -> Contest:
    """log pf of the dome under `jit`, with its bars in `size` groups."""
    groups, areas = np.arange(_BARS) * size // _BARS, np.full(size, _AREA)
    pf, slope = design_dome.pf_and_slope(areas[groups])
    exact = np.bincount(groups, slope / pf)

    def log_pf(areas: jax.Array) -> tuple[Any, Any]:
        def g(x: Values) -> Any:
            return DOME.g({**x, "area": areas[groups]})

        result = rua.failure_probability(g, DOME.inputs, getattr(rua, method)(), throw=False)
        return result.log_pf, result.ok

    def timed(function: Callable) -> Callable[[int], Any]:
        compiled = jax.jit(function)
        return lambda _: jax.device_get(compiled(areas))

    def miss(found: Any) -> float:
        (_, ok), slopes = found
        require(ok, "the result is not ok")
        return np.linalg.norm(slopes - exact) / np.linalg.norm(exact)

    def alone() -> Peer:
        return Peer(
            timed(log_pf),
            each(lambda found: found[0] - np.log(pf), 0.5),
            agree=lambda ours, theirs: np.testing.assert_allclose(ours[0][0], theirs[0], rtol=1e-6),
        )

    return Contest(
        Side(timed(jax.value_and_grad(log_pf, has_aux=True)), each(miss, tolerance)),
        "the relative one in the gradient, against quadrature",
        {"Our pf with no gradient": alone},
        note="The ratio is the cost with the gradient over the cost without.",
    )


def _excess_cost(found: tuple[Values, bool]) -> float:
    design, ok = found
    share, excess = pf_over_target(BEAM, design).max(), BEAM.cost(design) / BEAM.best_cost - 1
    require(ok, "the result is not ok")
    require(share <= 1, f"the true pf is {share:.2f} times its target")
    return excess


def beam(_: int, by_lines: bool, slow_peers: bool) -> Contest:
    """The peers are tuned with knowledge of the answer, and so are our numbers of lines."""
    lines = rua.LineSampling(200, starts=1), rua.LineSampling(4000, starts=1)
    (method, check), judge = lines if by_lines else (None, None), each(_excess_cost, COST_TOLERANCE)

    def peer(name: str) -> Peer:
        from benchmarks.peers.design import PEERS

        keys = 1 if name in _SLOW_PEERS else KEYS
        return Peer(
            lambda key: ({"depth": PEERS[name](key)}, True), judge, keys=keys, may_miss=True
        )

    names = _QUICK_PEERS + _SLOW_PEERS * slow_peers
    return Contest(
        Side(lambda key: solve(BEAM, method, key, check), judge, keys=KEYS),
        "the cost's excess over the least, with the true pf under its target",
        {name: functools.partial(peer, name) for name in names},
        note="The peers are SciPy's SLSQP around OpenTURNS, and none checks its design.",
    )

"""Timing our code against a peer's.

Each side's time is its best of several turns, taken alternately so that both meet the same noise.
Each pair must agree on the answer, or the run stops.
"""

import platform
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax

from rua_jax.display import Table
from rua_jax.execution.chunks import worker_count

TURNS = 15


class Side(NamedTuple):
    run: Callable[[], Any]
    items: float


class Race(NamedTuple):
    name: str
    target: int
    ours: Side
    peer: Side
    check: Callable[[Any, Any], None]


def timed(side: Side) -> tuple[float, float, Any]:
    """Wall and processor seconds, and the answer."""
    wall, processor = time.perf_counter(), time.process_time()
    answer = side.run()
    return time.perf_counter() - wall, time.process_time() - processor, answer


def run(race: Race) -> list[str]:
    jax.clear_caches()
    cold, _, answer = timed(race.ours)
    race.check(answer, race.peer.run())
    turns = [[timed(side)[:2] for side in (race.ours, race.peer)] for _ in range(TURNS)]
    (ours, our_cpu), (peer, peer_cpu) = (min(side) for side in zip(*turns, strict=True))
    each = ours / race.ours.items, peer / race.peer.items
    return [
        race.name,
        *(f"{seconds * 1e6:.3g}" for seconds in each),
        f"{our_cpu / ours:.1f}, {peer_cpu / peer:.1f}",
        f"{cold - ours:.1f}",
        f"{each[1] / each[0]:.1f}",
        str(race.target),
    ]


def report(races: Iterable[Race]) -> None:
    print(f"{platform.machine()}, {worker_count()} cores, JAX {jax.__version__}")
    header = ["work: peer", "ours, us", "peer, us", "cores used", "compile, s", "ratio", "target"]
    print(Table([header, *map(run, races)], headed=True))

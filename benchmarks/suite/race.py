"""Measuring one contest in this process: from cold, at larger sizes, and against its peers."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.memory import peak_gigabytes
from benchmarks.suite.contest import Contest, Peer, Side, require
from benchmarks.suite.figures import Turn, timing_of
from benchmarks.suite.machine import PEER_MODULES
from benchmarks.suite.meters import CompileClock, device_gigabytes
from benchmarks.suite.records import Measured, PeerResult, Point, Timing, without_paths


class Effort(NamedTuple):
    """In each round, a side repeats its work for `seconds`, or takes its share of the keys."""

    rounds: int
    seconds: float
    most_keys: int


THOROUGH, BRIEF = Effort(5, 0.2, 1000), Effort(2, 0.0, 4)
# A side with one key gets no further turn once it has had this long.
_ENOUGH_SECONDS = 3.0


def timed(run: Callable[[int], Any], key: int) -> tuple[Turn, Any]:
    wall, processor = time.perf_counter(), time.process_time()
    answer = run(key)
    return Turn(time.perf_counter() - wall, time.process_time() - processor), answer


class Runner:
    """One side's turns so far, and its answer for each key."""

    def __init__(self, side: Side, effort: Effort) -> None:
        self.side, self.effort, self.keys = side, effort, min(side.keys, effort.most_keys)
        self.turns: list[Turn] = []
        self.answers: list[Any] = []

    def take_turn(self) -> None:
        key = len(self.turns) % self.keys
        turn, answer = timed(self.side.run, key)
        self.turns.append(turn)
        self.answers[key : key + 1] = [answer]

    def take_round(self, number: int) -> None:
        if self.keys > 1:
            while len(self.turns) < self.keys * (number + 1) / self.effort.rounds:
                self.take_turn()
            return
        end = time.perf_counter() + self.effort.seconds
        while sum(turn.wall for turn in self.turns) < _ENOUGH_SECONDS:
            self.take_turn()
            if time.perf_counter() >= end:
                break

    def timing(self, equal_error: bool) -> Timing:
        errors = np.asarray(self.side.judge(self.answers), float)
        require(np.isfinite(errors).all(), "the error is not a number")
        return timing_of(self.turns, errors, self.side.items, equal_error)


@contextlib.contextmanager
def _blaming(culprit: str) -> Iterator[None]:
    try:
        yield
    except AssertionError as error:
        raise AssertionError(f"{culprit}: {error}") from error


def _point(contest: Contest, size: int, effort: Effort) -> Point:
    first, runner = (
        timed(contest.ours.run, 0)[0],
        Runner(contest.ours, effort._replace(most_keys=1)),
    )
    runner.take_round(0)
    peak = peak_gigabytes()
    with _blaming(f"at size {size:,}"):
        warm = runner.timing(equal_error=False).seconds
    return Point(size=size, first_seconds=first.wall, warm_seconds=warm, peak_memory=peak)


def _entered(build: Callable[[], Peer], effort: Effort) -> Runner | None:
    """Warmed up, or None if it is not installed. A long first run that compiled nothing counts."""
    try:
        runner = Runner(build(), effort)
    except ModuleNotFoundError as error:
        if error.name not in PEER_MODULES:
            raise
        return None
    with CompileClock() as clock:
        runner.take_turn()
    if clock.programs or runner.turns[0].wall < _ENOUGH_SECONDS:
        runner.turns.clear()
    return runner


def _verdict(name: str, runner: Runner | None, our_answer: Any, equal_error: bool) -> PeerResult:
    if runner is None:
        return PeerResult(name=name, status="not installed")
    peer = runner.side
    assert isinstance(peer, Peer)
    with _blaming(name):
        try:
            timing = runner.timing(equal_error)
        except AssertionError as error:
            if not peer.may_miss:
                raise
            return PeerResult(name=name, status="missed the answer", note=without_paths(str(error)))
    with _blaming(f"against {name}"):
        note = peer.agree(our_answer, runner.answers[0]) if peer.agree else None
    return PeerResult(name=name, status="ok", timing=timing, note=note or peer.note)


def measure_contest(
    contest: Contest, build: Callable[[int], Contest], sizes: Sequence[int], effort: Effort
) -> Measured:
    """`contest` is at the first size, and `build` makes it at the others."""
    # Setting up may have compiled a part of what is to be timed.
    jax.clear_caches()
    with CompileClock() as cold_clock:
        cold = timed(contest.ours.run, 0)[0]
    ours = Runner(contest.ours, effort)
    with CompileClock() as warm_clock:
        ours.take_turn()
    peak, on_device = peak_gigabytes(), device_gigabytes()
    larger = [_point(build(size), size, effort) for size in sizes[1:]]

    peers = {name: _entered(make, effort) for name, make in contest.peers.items()}
    # In rounds, so that every side meets the same noise; not singly, since one side's idle threads
    # spin into the next one's turn.
    for number in range(effort.rounds):
        for runner in filter(None, (ours, *peers.values())):
            runner.take_round(number)

    warm = ours.timing(contest.equal_error)
    usual = Point(
        size=sizes[0], first_seconds=cold.wall, warm_seconds=warm.seconds, peak_memory=peak
    )
    return Measured(
        size=sizes[0],
        cold_seconds=cold.wall,
        compile_seconds=cold_clock.seconds,
        cold_cores=cold.processor / cold.wall,
        warm=warm,
        warm_compilations=warm_clock.programs,
        peak_memory=peak,
        device_memory=on_device,
        error=warm.error,
        error_kind=contest.error_kind,
        equal_error=contest.equal_error,
        peers=[_verdict(*peer, ours.answers[0], contest.equal_error) for peer in peers.items()],
        curve=[usual, *larger] if larger else [],
        work=contest.work,
        note=contest.note,
    )

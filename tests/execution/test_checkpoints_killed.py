"""Real processes, really killed."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import sys
import time

import numpy as np
import pytest

import rua_jax as rua
from tests.execution import mortal

KILLS = 20


@pytest.fixture(scope="module")
def born(tmp_path_factory):
    """Children share their imports and their compiled code, which are most of their cost."""
    context = multiprocessing.get_context("spawn" if sys.platform != "linux" else "forkserver")
    context.set_forkserver_preload(["rua_jax.io.runner"])
    cache = tmp_path_factory.mktemp("compiled")

    @contextlib.contextmanager
    def start(analyse, folder, allowed=None):
        ours, theirs = context.Pipe(duplex=False)
        child = context.Process(target=mortal.live, args=(analyse, folder, cache, theirs, allowed))
        child.start()
        theirs.close()
        try:
            yield child, ours
        finally:
            child.kill()
            child.join()

    return start


def heard(pipe):
    """All that the child says until it ends."""
    said = []
    with contextlib.suppress(EOFError):
        while True:
            said.append(pipe.recv())
    return said


def to_the_end(born, analyse, folder):
    with born(analyse, folder) as (_, pipe):
        *stages, result = heard(pipe)
    return stages, result


def killed(born, analyse, folder, after, share, allowed):
    """Killed once `after` stages have started, and that `share` of a stage's time has passed."""
    with born(analyse, folder, allowed) as (child, pipe):
        stages, times = zip(*((pipe.recv(), time.monotonic()) for _ in range(after)), strict=True)
        time.sleep(share * min(np.diff(times)))
        child.kill()
        stages = [*stages, *heard(pipe)]
        child.join()
        assert child.exitcode < 0
    assert all(isinstance(stage, int) for stage in stages), "It had finished."
    return stages


@pytest.mark.thorough
def test_a_run_killed_twenty_times_ends_as_if_it_never_was(born, tmp_path, rng):
    every, expected = to_the_end(born, mortal.levels, tmp_path / "whole")
    folder = tmp_path / "killed"
    lives = [killed(born, mortal.levels, folder, 3, rng.uniform(0, 2), 4) for _ in range(KILLS)]
    last, result = to_the_end(born, mortal.levels, folder)
    assert result == expected
    assert last[-1] == every[-1]
    # Only the stage in hand may be run twice.
    for before, after in itertools.pairwise([*lives, last]):
        assert after[0] - before[-1] in (0, 1)


@pytest.mark.study
def test_the_main_job_resumes_from_any_of_twenty_kills(born, tmp_path, rng):
    every, expected = to_the_end(born, mortal.calibration, tmp_path / "whole")
    for number in range(KILLS):
        folder, after = tmp_path / str(number), int(rng.integers(2, len(every)))
        before = killed(born, mortal.calibration, folder, after, rng.uniform(), len(every) - 1)
        rest, result = to_the_end(born, mortal.calibration, folder)
        assert result == expected
        assert len(every) - len(before) <= len(rest) <= len(every) - len(before) + 1


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one process")
def test_a_live_run_holds_its_folder_and_ctrl_c_keeps_its_stages(born, tmp_path):
    with born(mortal.levels, tmp_path, 3) as (child, pipe):
        assert [pipe.recv() for _ in range(3)] == [1, 2, 3]
        refused = pytest.raises(rua.InputError, match="Another run is using")
        with refused, rua.checkpoint(tmp_path, restart=True):
            pass
        os.kill(child.pid, signal.SIGINT)
        assert heard(pipe) == ["interrupted"]
    with born(mortal.levels, tmp_path, 1) as (_, pipe):
        assert pipe.recv() in (3, 4)

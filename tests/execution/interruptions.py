"""Stopping an analysis between stages, as Ctrl-C would."""

import contextlib
from unittest import mock

import jax
import numpy as np

import rua_jax as rua
from rua_jax.execution.resuming import journal


@contextlib.contextmanager
def stages(stop_after=None):
    """A list of the saved work that ran, by name."""
    done, stage = [], journal.Bookmark.stage

    def counted(mark, *arguments):
        state = stage(mark, *arguments)
        done.append(mark.work.name)
        if len(done) == stop_after:
            raise KeyboardInterrupt
        return state

    with mock.patch.object(journal.Bookmark, "stage", counted):
        yield done


def interrupt(folder, analyse, after):
    with stages(after) as done, contextlib.suppress(KeyboardInterrupt), rua.checkpoint(folder):
        analyse()
        raise AssertionError(f"It finished in under {after} stages.")
    return done


def finish(folder, analyse, **options):
    with stages() as done, rua.checkpoint(folder, **options):
        return analyse(), done


def assert_same(first, second):
    assert repr(first) == repr(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        if isinstance(a, np.ndarray | np.generic | jax.Array | float | int):
            np.testing.assert_array_equal(a, b, strict=True)


def assert_resumes(folder, analyse, stops=4):
    """Stopped at even intervals, it ends as it would have, with no stage run twice."""
    plain = analyse()
    whole, every = finish(folder / "whole", analyse)
    assert_same(whole, plain)
    assert len(every) > 2
    counts = np.diff(np.unique(np.linspace(0, len(every), stops + 2).astype(int)))[:-1]
    before = [name for count in counts for name in interrupt(folder / "cut", analyse, count)]
    resumed, after = finish(folder / "cut", analyse)
    assert_same(resumed, plain)
    assert before + after == every
    again, repeated = finish(folder / "cut", analyse)
    assert_same(again, plain)
    assert not repeated

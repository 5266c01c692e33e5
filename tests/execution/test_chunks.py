import threading

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rua_jax.execution import chunks


def scale(factor, row):
    return {"scaled": factor * row, "large": row.sum() > 20}


@pytest.mark.parametrize("workers", [1, 2, 5])
@pytest.mark.parametrize(("rows", "chunk"), [(37, 5), (12, 4), (3, 8)])
def test_equals_vmap_for_any_split(rows, chunk, workers, monkeypatch):
    monkeypatch.setattr(chunks, "worker_count", lambda: workers)
    values = np.arange(2.0 * rows).reshape(rows, 2)
    mapped = chunks.map_rows(eqx.Partial(scale, np.array(3.0)), values, chunk)
    assert_array_equal(mapped["scaled"], 3 * values)
    assert_array_equal(mapped["large"], values.sum(axis=1) > 20)


def test_under_jit_vmap_and_grad():
    values = np.arange(74.0).reshape(37, 2)

    def total(factor):
        return chunks.map_rows(eqx.Partial(scale, factor), values, 5)["scaled"].sum()

    totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([1.0, 2.0]))
    assert_array_equal(totals, [values.sum(), 2 * values.sum()])
    assert_array_equal(slopes, values.sum())


def test_each_row_runs_once_and_the_work_is_shared(monkeypatch):
    monkeypatch.setattr(chunks, "worker_count", lambda: 3)
    seen, threads, compiled = [], set(), chunks.on_every_core

    def noting_thread(*arguments):
        threads.add(threading.get_ident())
        return compiled(*arguments)

    def record(row):
        jax.debug.callback(lambda value: seen.append(int(value)), row)
        return row

    monkeypatch.setattr(chunks, "on_every_core", noting_thread)
    chunks.map_rows(record, np.arange(37), 5)
    jax.effects_barrier()
    assert sorted(seen) == list(range(37))
    assert len(threads) > 1


@given(st.integers(1, 10**10), st.integers(1, 10**5))
def test_chunks_are_never_empty_or_oversized(rows, calls):
    size = chunks.chunk_size(rows, calls)
    assert 1 <= size <= rows
    assert size == 1 or size * calls <= 2**20

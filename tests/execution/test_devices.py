import contextlib
import socket
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from rua_jax.execution import chunks, long_rows
from tests import sharded_runs
from tests.statistics import assert_share


@pytest.fixture(scope="module")
def on_one_device():
    return {analysis.__name__: analysis() for analysis in sharded_runs.ANALYSES}


def run_all(*argument_lists):
    with contextlib.ExitStack() as stack:
        children = []
        for arguments in argument_lists:
            command = [sys.executable, "-m", "tests.sharded_runs", *map(str, arguments)]
            children.append(
                stack.enter_context(subprocess.Popen(command, cwd=Path(__file__).parents[2]))
            )
            stack.callback(children[-1].kill)
        assert not any(child.wait(timeout=600) for child in children)


def assert_same(found, expected, devices):
    assert_share(expected["count"], ndtr(-2.5), 81_920)
    for name, values in expected.items():
        assert found[f"{name} devices"] == devices, name
        if name in ("count", "double_loop"):
            assert_array_equal(found[name], values, name)
        else:
            assert_allclose(found[name], values, rtol=1e-9, atol=1e-9, err_msg=name)


@pytest.mark.thorough
@pytest.mark.parametrize("devices", [2, 4])
def test_several_devices_share_the_work_and_give_the_same_results(devices, on_one_device, tmp_path):
    run_all([tmp_path, devices])
    assert_same(np.load(tmp_path / "0.npz"), on_one_device, devices)


@pytest.mark.thorough
def test_two_processes_share_the_work_and_give_the_same_results(on_one_device, tmp_path):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    run_all(*([tmp_path, 1, port, process] for process in range(2)))
    for process in range(2):
        found = np.load(tmp_path / f"{process}.npz")
        assert_same(found, on_one_device, 2)
        assert found["own count"] == sharded_runs.count(key=process)


def test_an_accelerators_chunk_leaves_work_for_every_device(monkeypatch):
    monkeypatch.setattr(chunks, "_on_cpu", lambda: False)
    monkeypatch.setattr(chunks, "device_count", lambda: 8)
    assert chunks.chunk_size(1000, 1024) == 125 and chunks.chunk_size(2**30) == 2**20


def test_an_accelerators_chunk_of_members_fits_half_its_memory_and_its_share(monkeypatch):
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 1000})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    monkeypatch.setattr(long_rows, "device_count", lambda: 4)
    chosen = [long_rows.fitting_chunk(*case) for case in ((1000, 20), (10, 20), (1000, 5000))]
    assert chosen == [25, 3, 1]

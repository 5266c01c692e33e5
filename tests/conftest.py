import gc
import os
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import rua_jax as rua
from rua_jax import cli

# The tests spend most of their time compiling, and these halve it. XLA reads them at its first use.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
    "--xla_cpu_parallel_codegen_split_count=2",
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache_folder(tmp_path_factory):
    os.environ["RUA_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def room_to_compile():
    """Compiled code takes memory mappings, and XLA crashes at Linux's usual limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


def pytest_collection_finish():
    # Every core has a worker, and tracing leaves millions of objects that are not worth sweeping.
    threadpool_limits(1, "blas")
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session")
def virkler_csv():
    folder = os.environ.get("RUA_TEST_DATA")
    if not folder:
        pytest.skip("RUA_TEST_DATA does not name a folder that holds virkler.csv")
    return Path(folder, "virkler.csv").resolve()


@pytest.fixture
def rua_command(monkeypatch, capsys, tmp_path):
    """Runs `rua` in an empty folder, and gives its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["rua", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        return ending.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def compilations():
    """A list that grows by one for each compilation."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def unit_normal():
    return rua.Inputs({"x": rua.Normal(mean=0, std=1)})


@pytest.fixture
def rng():
    return np.random.default_rng(0)

import errno

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rua_jax as rua
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.execution.solvers.run_cache import RunCache, key_of

OUTPUTS = (("y", (2,)),)
RUNS = {key_of(np.array([k])): np.array([k, k / 3]) for k in range(5)}


def held(folder):
    cache = RunCache(folder)
    cache.catch_up()
    found = {key: stored for key in RUNS if (stored := cache.get(key))}
    for key, (outputs, values) in found.items():
        assert outputs == OUTPUTS
        assert_array_equal(values, RUNS[key])
    return len(found)


def test_a_file_cut_or_damaged_anywhere_gives_no_wrong_run(tmp_path):
    RunCache(tmp_path).put(OUTPUTS, RUNS)
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    header = whole.index(b"\n") + 1
    for place in range(len(whole)):
        file.write_bytes(whole[:place])
        assert held(tmp_path) == max(place - header, 0) // 36
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        assert held(tmp_path) == (4 if place >= header else 0)


def test_two_writers_see_each_others_runs(tmp_path):
    writers = RunCache(tmp_path), RunCache(tmp_path)
    for k, (key, values) in enumerate(RUNS.items()):
        writers[k % 2].put(OUTPUTS, {key: values})
        writers[1 - k % 2].catch_up()
        assert key in writers[1 - k % 2]
    assert held(tmp_path) == 5


def test_a_full_disk_costs_only_the_runs_that_met_it(tmp_path, monkeypatch, caplog):
    def write_part(self, own, records):
        with own.path.open("ab") as file:
            file.write(records[:7])
        raise OSError(errno.ENOSPC, "No space left on device")

    cache = RunCache(tmp_path)
    for k, (key, values) in enumerate(RUNS.items()):
        with monkeypatch.context() as patch:
            if k in (1, 2):
                patch.setattr(RunCache, "_write", write_part)
            cache.put(OUTPUTS, {key: values})
    assert held(tmp_path) == 3
    assert caplog.text.count("No space left") == 1


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_cache_answers_only_the_same_model_at_the_same_point(tmp_path, vectorized):
    def ask(scale, a):
        solver = rua.NumPyModel(
            lambda x: {"y": scale * x["a"]}, vectorized=vectorized, cache=tmp_path
        )
        return solver({"a": a})["y"], solver.runs

    near = np.nextafter(1.0, 2.0)
    asked = [ask(2, 1.0), ask(2, 1.0), ask(3, 1.0), ask(2, near), ask(2, 1.0)]
    assert asked == [(2, 1), (2, 0), (3, 1), (2 * near, 1), (2, 0)]


def test_a_checkpoint_keeps_runs_and_knows_the_model_again(tmp_path, unit_normal):
    seen, stop = [], tmp_path / "stop"

    def g(x):
        if stop.exists() and x["x"] > 2:
            raise KeyboardInterrupt
        seen.append(x["x"])
        return 1 - x["x"]

    @stoppable
    def analyse():
        with rua.checkpoint(tmp_path / "saved"):
            return rua.failure_probability(rua.NumPyModel(g), unit_normal, rua.MonteCarlo(500))

    stop.touch()
    with pytest.raises(KeyboardInterrupt):
        analyse()
    assert 1 < len(seen) < 500
    stop.unlink()
    assert analyse().pf == np.mean(np.asarray(unit_normal.sample(500)["x"]) >= 1)
    assert len(seen) == len(set(seen)) == 501

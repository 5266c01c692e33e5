"""The folder, its files, and what is refused."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import rua_jax as rua
from rua_jax.errors import warn
from rua_jax.execution.driver import drive, drive_saved, once
from rua_jax.execution.resuming import checkpoints, journal
from rua_jax.execution.resuming.journal import Work
from rua_jax.execution.resuming.packing import pack, unpack
from rua_jax.io.runner import without_repeats
from rua_jax.reliability.estimate import NanLog
from tests.execution.interruptions import assert_same, finish, interrupt

INPUTS = rua.Inputs({"x": rua.Normal(mean=0, std=1)})
COUNTING = rua.MonteCarlo(target_cov=0.03)


def g(x):
    return 2 - x["x"]


def pf(g=g, inputs=INPUTS, method=COUNTING, **options):
    return rua.failure_probability(g, inputs, method, **options)


@pytest.fixture
def every_stage(monkeypatch):
    monkeypatch.setattr(journal, "LEAST_INTERVAL", 0.0)
    monkeypatch.setattr(journal, "MOST_WRITING", np.inf)


class Counter:
    """Counts to five, and notes each step that it takes."""

    def __init__(self, stop=None, given=()):
        self.stop, self.given, self.steps = stop, given, []

    def step(self, count):
        if count == self.stop:
            raise KeyboardInterrupt
        self.steps.append(count)
        return count + 1

    def count(self):
        work = Work("count", self.given)
        return drive_saved(lambda n: n < 5, self.step, lambda: 0, str, False, work)

    def run(self, folder, **options):
        with rua.checkpoint(folder, **options), checkpoints.analysis("count"):
            assert self.count() == 5
        return self.steps


def stopped_at(folder, stop, **options):
    with pytest.raises(KeyboardInterrupt):
        Counter(stop, **options).run(folder)


def saved_files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.ckpt")}


def test_ctrl_c_saves_the_stages_that_were_too_quick_to_write(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "LEAST_INTERVAL", np.inf)
    stopped_at(tmp_path, 3)
    assert len(saved_files(tmp_path)) == 1
    assert Counter().run(tmp_path) == [3, 4]
    assert Counter().run(tmp_path) == []
    assert Counter().run(tmp_path, restart=True) == [0, 1, 2, 3, 4]


def test_each_analysis_in_a_block_has_its_own_place(tmp_path):
    def both():
        return pf(key=1), pf(key=2)

    whole, every = finish(tmp_path / "whole", both)
    assert whole[0].pf != whole[1].pf
    interrupt(tmp_path / "cut", both, len(every) - 2)
    resumed, rest = finish(tmp_path / "cut", both)
    assert_same(resumed, both())
    assert len(rest) == 2


def test_a_plain_drive_is_never_skipped(tmp_path):
    for _ in range(2):
        counter = Counter()
        with rua.checkpoint(tmp_path), checkpoints.analysis("count"):
            drive(lambda n: n < 5, counter.step, 0, str, False)
        assert len(counter.steps) == 5


MANY = np.random.default_rng(0).normal(size=1000)


@pytest.mark.parametrize(
    ("first", "second", "resumes"),
    [
        (MANY, MANY * (1 + 1e-15), True),
        (np.array([1.0, 1e-17]), np.array([1.0, -2e-17]), True),
        (MANY, MANY[::-1], False),
        (MANY, MANY + 1e-5 * (np.arange(1000) == 500), False),
        (np.array([1e6, 1e-3]), np.array([1e6, 2e-3]), False),
        (np.array([np.inf]), np.array([np.nan]), False),
        (np.array([2**62]), np.array([2**62 + 1]), False),
        (rua.FORM(), rua.SORM(), False),
    ],
)
def test_work_resumes_only_if_it_is_given_the_same_up_to_rounding(tmp_path, first, second, resumes):
    stopped_at(tmp_path, 3, given=first)
    assert len(Counter(given=second).run(tmp_path)) == (2 if resumes else 5)


def test_an_inner_analysis_with_other_arguments_runs_afresh(tmp_path):
    def outer(inner):
        with checkpoints.analysis("outer"):
            return pf(inner)

    finish(tmp_path, lambda: outer(g))
    assert not finish(tmp_path, lambda: outer(g))[1]
    assert finish(tmp_path, lambda: outer(lambda x: 1 - x["x"]))[0].pf > 0.1


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("model", {"g": lambda x: 2.0001 - x["x"]}),
        ("inputs", {"inputs": rua.Inputs({"x": rua.Normal(mean=0, std=1.0001)})}),
        ("method", {"method": rua.MonteCarlo(target_cov=0.04)}),
        ("key", {"key": 1}),
        ("given", {"given": lambda x: x["x"] > 0}),
        ("on_nan", {"on_nan": "fail"}),
    ],
)
def test_another_analysis_is_refused_by_name(tmp_path, part, change):
    interrupt(tmp_path, pf, 3)
    before = saved_files(tmp_path)
    with pytest.raises(rua.InputError, match=rf"differs in its {part}\. .*restart=True"):
        finish(tmp_path, lambda: pf(**change))
    assert saved_files(tmp_path) == before


def test_another_verb_or_version_is_refused(tmp_path, monkeypatch):
    Counter().run(tmp_path)
    with pytest.raises(rua.InputError, match="It is of count, and this call is to failure_prob"):
        finish(tmp_path, pf)
    monkeypatch.setattr(checkpoints, "versions_in_words", lambda: "rua_jax 99")
    with pytest.raises(rua.InputError, match=r"written by rua_jax .* this is rua_jax 99.*restart="):
        Counter().run(tmp_path)


def test_the_same_analysis_in_other_words_resumes(tmp_path):
    finish(tmp_path, pf)
    options = {"key": jax.random.key(0), "throw": False, "progress": False}
    assert not finish(tmp_path, lambda: pf(lambda sample: 2 - sample["x"], **options))[1]


@pytest.mark.parametrize("spoil", [lambda c: c[:-9], lambda c: b"", lambda c: c[:-1] + b"?"])
def test_a_damaged_file_is_named_and_the_stage_before_is_used(tmp_path, every_stage, spoil):
    stopped_at(tmp_path, 3)
    newest = tmp_path / "analysis-1.stages.b.ckpt"
    newest.write_bytes(spoil(newest.read_bytes()))
    with pytest.warns(rua.AnalysisWarning, match=rf"{newest.name} is cut short.*restart=True"):
        assert Counter().run(tmp_path) == [2, 3, 4]
    assert Counter().run(tmp_path) == []


def test_the_command_shows_that_warning_though_it_hides_others(tmp_path, every_stage):
    stopped_at(tmp_path, 3)
    os.truncate(tmp_path / "analysis-1.stages.b.ckpt", 60)
    with pytest.warns(rua.AnalysisWarning) as shown, without_repeats():
        warn("The checkpoint is only mentioned here.")
        Counter().run(tmp_path)
    assert ["cut short" in str(own.message) for own in shown] == [True]


def test_with_no_good_stage_left_it_is_an_error(tmp_path, every_stage):
    stopped_at(tmp_path, 3)
    for path in tmp_path.glob("*.ckpt"):
        os.truncate(path, 60)
    with pytest.raises(rua.InputError, match=r"stages\.a\.ckpt and .*damaged.*restart=True"):
        Counter().run(tmp_path)
    assert len(Counter().run(tmp_path, restart=True)) == 5


def test_a_full_disk_is_an_error_that_leaves_the_last_stage(tmp_path, every_stage, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    stopped_at(tmp_path, 2)
    before = saved_files(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(rua.InputError, match=r"\.ckpt cannot be written: No space.*intact"):
            Counter().run(tmp_path)
    assert saved_files(tmp_path) == before
    assert not list(tmp_path.glob("*.tmp"))
    assert Counter().run(tmp_path) == [2, 3, 4]


def test_a_stage_that_met_nan_is_run_again(tmp_path, every_stage):
    def solve(healthy, strict=True):
        steps = []

        def step(state):
            steps.append(state[0])
            return state[0] + 1, state[0] == 2 and not healthy

        def method():
            once(lambda: steps.append("blind") or 1, Work("cannot tell", ()))
            return levels()

        def levels():
            work = Work("levels", (), lambda state: state[1])
            return drive_saved(
                lambda s: s[0] < 5 and not s[1], step, lambda: (0, False), str, False, work
            )

        with rua.checkpoint(tmp_path / str(strict)), checkpoints.analysis("solve"):
            once(lambda: (levels(), method())[1], Work("all", (), lambda s: s[1], strict))
        return steps

    assert solve(False) == [0, 1, 2, "blind", 0, 1, 2]
    assert solve(True) == [2, 3, 4, "blind", 0, 1, 2, 3, 4]
    assert solve(False, strict=False)
    assert not solve(True, strict=False)


@pytest.mark.thorough
def test_a_solver_that_failed_once_does_not_trap_the_run(tmp_path):
    def solve(x):
        return np.where((x["x"] > 4) & ("SOLVER_IS_DOWN" in os.environ), np.nan, 4.5 - x["x"])

    solver = rua.NumPyModel(solve, vectorized=True)

    def analyse():
        return pf(solver, method=rua.SubsetSimulation(1000))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(rua.AnalysisError, match="NaN"):
        patch.setenv("SOLVER_IS_DOWN", "1")
        finish(tmp_path / "cut", analyse)
    resumed, rest = finish(tmp_path / "cut", analyse)
    whole, every = finish(tmp_path / "whole", analyse)
    assert_same(resumed, whole)
    assert len(rest) < len(every)


def test_members_and_parts_are_saved_independently(tmp_path):
    arrays = [np.arange(3), np.array([[np.nan, -0.0]])]
    with rua.checkpoint(tmp_path), checkpoints.analysis("batch", data=1) as slot:
        assert slot.read("member-1") is None
        slot.write("member-1", arrays)
        slot.write("../Odd name", [])
        for name, stop in (("first", 1), ("second", 4)):
            with pytest.raises(KeyboardInterrupt), slot.part(name):
                Counter(stop).count()
    with rua.checkpoint(tmp_path), checkpoints.analysis("batch", data=1) as slot:
        assert_same(slot.read("member-1"), arrays)
        assert slot.read("../Odd name") == []
        with slot.part("second"):
            (counter := Counter()).count()
            slot.write("second", arrays)
    assert counter.steps == [4]
    assert not list(tmp_path.glob("*part.second*"))
    refused = pytest.raises(rua.InputError, match="differs in its data")
    with refused, rua.checkpoint(tmp_path), checkpoints.analysis("batch", data=2):
        pass


def test_a_damaged_or_foreign_member_is_not_used(tmp_path):
    for data in (1, 2):
        with rua.checkpoint(tmp_path / str(data)), checkpoints.analysis("batch", data=data) as slot:
            slot.write("cut", [np.ones(9)])
            slot.write("copied", [np.full(9, data)])
    os.truncate(tmp_path / "1" / "analysis-1.done.cut.ckpt", 99)
    shutil.copy(tmp_path / "2" / "analysis-1.done.copied.ckpt", tmp_path / "1")
    with rua.checkpoint(tmp_path / "1"), checkpoints.analysis("batch", data=1) as slot:
        with pytest.warns(rua.AnalysisWarning, match=r"done\.cut\.ckpt is cut short"):
            assert slot.read("cut") is None
        with pytest.raises(rua.InputError, match=r"done\.copied\.ckpt is from another run"):
            slot.read("copied")


def test_only_its_own_files_are_removed(tmp_path):
    folder = tmp_path / "new" / "saved"
    Counter().run(folder)
    (folder / "runs").mkdir()
    for name in ("runs/1", "notes.ckpt", ".rua-0123456789abcdef.tmp"):
        (folder / name).touch()
    with rua.checkpoint(folder, restart=True):
        assert list(saved_files(folder)) == ["notes.ckpt"]
    assert not (folder / "runs").exists()
    checkpoints.discard(folder)
    assert os.listdir(folder) == ["notes.ckpt"]
    for action in (checkpoints.discard, lambda folder: Counter().run(folder, restart=True)):
        with pytest.raises(rua.InputError, match="holds other files"):
            action(folder)
        with pytest.raises(rua.InputError, match="is a file"):
            action(folder / "notes.ckpt")
    assert os.listdir(folder) == ["notes.ckpt"]
    Counter().run(folder / "inner")
    for _ in range(2):
        checkpoints.discard(folder / "inner")
        assert not (folder / "inner").exists()


def test_an_open_checkpoint_is_seen_from_threads_and_cannot_be_opened_again(tmp_path):
    def elsewhere():
        with checkpoints.analysis("count") as slot:
            return checkpoints.current_folder(), slot

    with rua.checkpoint(tmp_path), ThreadPoolExecutor(1) as pool:
        assert pool.submit(elsewhere).result() == (tmp_path, None)
        with pytest.raises(rua.InputError, match="open already"):
            Counter().run(tmp_path / "other")
        with pytest.raises(rua.InputError, match="Another run is using"):
            checkpoints.discard(tmp_path)
        assert checkpoints.current_folder() == tmp_path
    assert elsewhere() == (None, None)


def test_traced_work_is_not_saved(tmp_path):
    with rua.checkpoint(tmp_path):
        jax.eval_shape(lambda key: pf(key=key, throw=False).pf, 0)
        with checkpoints.analysis("count"):
            jax.eval_shape(lambda key: pf(key=key, throw=False).pf, 0)
    assert not saved_files(tmp_path)


def test_packing_keeps_types_and_the_order_in_memory():
    table = np.arange(24.0).reshape(2, 3, 4).transpose(2, 0, 1)
    state = {
        "z": [NanLog(np.int64(1), table, 2), None, float("inf"), np.False_, np.zeros((0, 3))],
        "a": (jax.numpy.ones(2), np.array(1.5), rua.Status.POOR_FIT, rua.FORM(), "text", b"\0"),
    }
    back = unpack(pack(state))
    assert repr(back) == repr(state)
    assert back["z"][0].u.strides == table.strides
    with pytest.raises(TypeError, match="cannot hold a function"):
        pack(g)
    with pytest.raises(ValueError, match="not a record"):
        unpack(pack(rua.FORM()).replace(b"rua_jax.", b"rua_jaz."))

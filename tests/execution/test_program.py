import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

import rua_jax as rua
from rua_jax.execution.model import Model
from rua_jax.execution.solvers.halting import stoppable

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs process groups")

# It logs each run. Above `hang` it forks, logs both ids, and sleeps; below `crash` it fails.
SCRIPT = """
import os, sys, time
x, crash, hang = map(float, open("job.in").read().split())
def log(line):
    with open(sys.argv[1], "a") as file:
        file.write(line + "\\n")
if x > hang:
    os.fork()
    log(f"hung {os.getpid()}")
    time.sleep(60)
if x < crash:
    sys.exit("the mesh is tangled")
log(f"done {x!r}")
print(repr(1 - x))
"""


def read_number(folder):
    return float((folder / "stdout.txt").read_text())


def program(tmp_path, crash=-99.0, hang=99.0, **options):
    (tmp_path / "solver.py").write_text(SCRIPT)
    command = [sys.executable, "-I", "-S", tmp_path / "solver.py", tmp_path / "runs.log"]
    template = {"job.in": "{{x}} " + f"{crash} {hang}"}
    options = {"folder": tmp_path / "runs"} | options
    return rua.ExternalModel(command, templates=template, parse=read_number, **options)


def logged(tmp_path, kind):
    log = tmp_path / "runs.log"
    lines = log.read_text().splitlines() if log.exists() else []
    return [line.split()[1] for line in lines if line.startswith(kind)]


def eventually(condition):
    for _ in range(3000):
        if condition():
            return True
        time.sleep(0.01)
    return False


def none_left(tmp_path):
    def alive(number):
        try:
            return psutil.Process(int(number)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    hung = logged(tmp_path, "hung")
    return hung and eventually(lambda: not any(map(alive, hung)))


def test_values_and_words_arrive_exactly_and_no_shell_sees_them(tmp_path):
    (tmp_path / "mesh").write_bytes(b"{{untouched}}")
    (tmp_path / "job.in").write_bytes(b"\xb5 {{ a }}\r\n{{m[1, 0]}} {{m[0]}} ${x} {y}\n{{m}}")
    words = ["$HOME; touch hacked", "*", "a={{a}}"]
    solver = rua.ExternalModel(
        ["echo", *words],
        templates=[tmp_path / "job.in"],
        files=[tmp_path / "mesh"],
        parse=lambda folder: 1.0,
        folder=tmp_path / "runs",
    )
    solver({"a": 0.1 + 0.2, "m": [[1e-300, 2], [3, 4]], "unused": 1})
    (folder,) = (tmp_path / "runs").iterdir()
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == {
        "job.in": b"\xb5 0.30000000000000004\r\n3.0 1e-300 2.0 ${x} {y}\n1e-300 2.0\n3.0 4.0",
        "mesh": b"{{untouched}}",
        "stdout.txt": b"$HOME; touch hacked * a=0.30000000000000004\n",
        "stderr.txt": b"",
    }


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"command": "echo {{x}}"}, "list of words"),
        ({"command": ["no-such-solver"]}, "was not found"),
        ({"templates": {"a": "{{X}}"}}, "template a asks for 'X'.*Did you mean 'x'"),
        ({"templates": {"a": "{{x[0]}}"}}, r"has the shape \(\)"),
        ({"templates": {"a": "$x"}}, "No template names an input"),
        ({"templates": {"../a": "{{x}}"}}, "inside the run's folder"),
        ({"templates": {"a": __file__}}, "the text itself"),
        ({"templates": {"stdout.txt": "{{x}}"}}, "both be named"),
        ({"files": ["no-such-file"]}, "there is no file"),
        ({"timeout": 0}, "positive number"),
        ({"command": ["false"]}, "every trial run.*exit status 1"),
        ({"command": ["true"]}, "every trial run.*parse raised ValueError"),
    ],
)
def test_a_faulty_statement_is_named_before_long_work(changes, complaint, unit_normal, tmp_path):
    stated = {"command": ["cat", "a"], "templates": {"a": "{{x}}"}, "parse": read_number}
    with pytest.raises(rua.InputError, match=complaint):
        Model.of(rua.ExternalModel(**stated | changes, folder=tmp_path), unit_normal, "the model")


@pytest.mark.thorough
def test_crashes_and_hangs_are_nan_and_finished_runs_are_kept(tmp_path, unit_normal):
    method, drawn = rua.MonteCarlo(50), np.sort(unit_normal.sample(50)["x"])
    limits = {"crash": drawn[:2].mean(), "hang": drawn[-2:].mean()}
    with ThreadPoolExecutor(3) as pool:
        solver = program(tmp_path, **limits, timeout=2, executor=pool, cache=tmp_path / "cache")
        with pytest.raises(rua.AnalysisError, match=r"(?s)2 of 50.*Its files are in"):
            rua.failure_probability(solver, unit_normal, method)
        reasons = " ".join(solver.failures)
        assert all(text in reasons for text in ("status 1", "mesh is tangled", "time-out of 2 s"))
        assert none_left(tmp_path)
    again = program(tmp_path, **limits, timeout=0.1, cache=tmp_path / "cache")
    result = rua.failure_probability(again, unit_normal, method, on_nan="bound")
    failed = np.sum(drawn[1:-1] >= 1)
    assert_allclose(result.bounds, [failed / 50, (failed + 2) / 50])
    assert again.runs == 2
    assert len(logged(tmp_path, "done")) == len(set(logged(tmp_path, "done"))) == 49


def test_a_study_that_is_not_ok_keeps_its_runs_for_the_next_try(rua_command, tmp_path):
    (tmp_path / "model.py").write_text(
        "import pathlib\nfrom tests.execution.test_program import program\n"
        f"g = program(pathlib.Path({str(tmp_path)!r}), crash=-1.0)"
    )
    study = '[model]\nfile = "model.py"\nlimit_state = "g"\n[inputs]\n'
    study += 'x = { distribution = "Normal", mean = 0, std = 1 }\n'
    study += '[failure]\nmethod = "MonteCarlo"\nsamples = 20\n'
    (tmp_path / "study.toml").write_text(study)
    status, output, _ = rua_command("run", "study.toml")
    finished = logged(tmp_path, "done")
    assert status == 3 and "runs stay in" in output and len(finished) > 10
    (tmp_path / "study.toml").write_text(f'{study}on_nan = "fail"')
    assert rua_command("run", "study.toml")[0] == 0
    assert logged(tmp_path, "done") == finished
    assert not list(tmp_path.glob("checkpoint*"))


def test_an_output_of_nothing_but_nan_is_a_failed_run():
    answers = iter([{"y": [np.nan] * 2}, {"y": [1.0, np.nan]}])
    solver = rua.ExternalModel(
        ["true", "{{x}}"], templates={}, parse=lambda _: next(answers), retries=1
    )
    assert solver({"x": 0.0})["y"][0] == 1 and solver.runs == 2


def test_a_retry_starts_afresh_and_only_a_failure_leaves_its_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    answers = iter([None, None, None, 1.0])

    def parse(folder):
        (folder / "mark").touch(exist_ok=False)
        return float(next(answers))

    solver = rua.ExternalModel(["echo", "{{x}}"], parse=parse, retries=1)
    with pytest.raises(rua.AnalysisError, match="last of 2 tries") as caught:
        solver({"x": 0})
    assert (solver({"x": 0}), solver.runs) == (1, 4)
    (kept,) = tmp_path.glob("rua-run-*")
    assert str(kept) in str(caught.value)


@pytest.mark.parametrize("changed", ["job.in", "mesh", "script"])
def test_an_edited_file_makes_another_model(changed, tmp_path, unit_normal):
    for name in ("job.in", "mesh", "script"):
        (tmp_path / name).write_text("{{x}} 1")
    solver = rua.ExternalModel(
        ["cat", tmp_path / "script", "job.in", "mesh"],
        templates={"job.in": tmp_path / "job.in"},
        files=[tmp_path / "mesh"],
        parse=lambda folder: (folder / "stdout.txt").read_text().count("2"),
        cache=tmp_path / "cache",
    )
    before = Model.of(solver, unit_normal, "g").fingerprint
    assert (solver({"x": 0}), solver.runs) == (0, 1)
    (tmp_path / changed).write_text("{{x}} 2")
    assert Model.of(solver, unit_normal, "g").fingerprint != before
    assert solver({"x": 0}) == 1


@pytest.fixture
def ctrl_c():
    """A job in the background inherits an order to ignore it."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, earlier)


def pool_of(kind):
    if kind == "processes":
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    return ThreadPoolExecutor(2)


@pytest.mark.parametrize(
    "kind", ["none", "threads", pytest.param("processes", marks=pytest.mark.thorough)]
)
def test_ctrl_c_kills_the_runs_and_keeps_those_that_finished(kind, tmp_path, ctrl_c):
    def press():
        if eventually(lambda: len(logged(tmp_path, "hung")) >= 2):
            ctrl_c()

    x = np.append(np.arange(3.0), np.arange(10.0, 30.0))
    with pool_of(kind) as pool:
        solver = program(tmp_path, hang=5, outputs=(), executor=None if kind == "none" else pool)

        @jax.jit
        def heavy(x, matrix):
            """XLA gives such work to threads of its own, and holds the main one meanwhile."""
            one = jax.vmap(lambda x: solver({"x": x}))
            return one(x + (matrix @ matrix).sum()) + (jax.numpy.sin(matrix) @ matrix).sum()

        threading.Thread(target=press).start()
        with pytest.raises(KeyboardInterrupt):
            stoppable(lambda: np.asarray(heavy(x, np.zeros((300, 300)))))()
        assert none_left(tmp_path)
    assert len(logged(tmp_path, "hung")) <= 4
    assert [solver({"x": value}) for value in range(3)] == [1, 0, -1]
    assert len(logged(tmp_path, "done")) == 3


@pytest.mark.thorough
def test_a_kill_leaves_no_program_and_repeats_no_run(tmp_path, unit_normal):
    script = (
        "import pathlib, sys, rua_jax as rua; from tests.execution.test_program import program\n"
        "here = pathlib.Path(sys.argv[1]); solver = program(here, hang=5, cache=here / 'cache')\n"
        "print(rua.execution.model.Model(solver, (('x', ()),), 'g').fingerprint, flush=True)\n"
        "[solver({'x': x}) for x in (1, 2, 9)]"
    )
    command, root = [sys.executable, "-c", script, tmp_path], Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as other:
        hung = eventually(lambda: len(logged(tmp_path, "hung")) == 2)
        other.kill()
        fingerprint = other.stdout.readline().strip()
    assert hung and none_left(tmp_path)
    solver = program(tmp_path, hang=5, cache=tmp_path / "cache")
    assert Model(solver, (("x", ()),), "g").fingerprint == fingerprint
    assert (solver({"x": 1}), solver({"x": 2}), solver.runs) == (0, -1, 0)

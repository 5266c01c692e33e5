"""The suite's own logic, on invented figures. Nothing here is timed, and no peer is needed."""

import json
import re
import subprocess

import numpy as np
import pytest
from scipy import stats

from benchmarks.cases.judges import require_unbiased
from benchmarks.catalogue import CASES
from benchmarks.peers.tmcmc import tmcmc
from benchmarks.suite import command, figures, plots, processes, race, records, running, table
from benchmarks.suite.comparison import compare
from benchmarks.suite.contest import Contest, Peer, Side, each, require
from benchmarks.suite.figures import Turn
from benchmarks.suite.machine import processor_of
from benchmarks.suite.meters import covered_seconds
from benchmarks.suite.records import Aim, Limits, Machine, Measured, PeerResult, Timing, Work
from benchmarks.suite.selection import LEFT_OUT, select

MACHINE = Machine(processor="Z80", vector_extensions=[], cores=2, device="cpu", devices=1)
LIMITS = Limits(operations_per_second=100, bytes_per_second=10)


def timing(cost, **more):
    return Timing(seconds=cost, cores=1, keys=1, error=0.01, cost=cost, **more)


def measured(peers=(), **changes):
    found = {"size": 10, "cold_seconds": 4, "compile_seconds": 3, "cold_cores": 1}
    found |= {"warm": timing(2), "peak_memory": 0.5, "error": 0.01, "error_kind": "invented"}
    rivals = [PeerResult(name=name, status="ok", timing=own) for name, own in dict(peers).items()]
    return Measured(**found | {"peers": rivals} | changes)


@pytest.fixture
def suite(monkeypatch, tmp_path):
    """The command, with `answers` in place of its child processes. The last case answer repeats."""

    def child(task, **arguments):
        run.tasks.append(task)
        if task != "case":
            return (run.machine if task == "survey" else LIMITS).model_dump_json()
        answer = run.answers.pop(0) if len(run.answers) > 1 else run.answers[0]
        if isinstance(answer, BaseException):
            raise answer
        return answer.model_dump_json()

    def run(*arguments, answers=None):
        run.answers, run.tasks = answers or [measured({"Slow": timing(80)})], []
        return command.main([*map(str, arguments), "--out", str(tmp_path)])

    run.machine, run.file = MACHINE, tmp_path / "results.json"
    run.rows = lambda: {row.name: row for row in records.load(run.file).rows}
    run.table = lambda: (tmp_path / "table.md").read_text("utf-8")
    monkeypatch.setattr(running, "in_new_process", child)
    monkeypatch.setattr(running.machine, "commit", lambda: "abc1234")
    # The quick run draws them.
    monkeypatch.setattr(plots, "draw", lambda *_: None)
    return run


def test_repeats_give_the_best_time_and_keys_the_mean():
    turns = [Turn(4, 4), Turn(2, 3)]
    repeats = figures.timing_of(turns, [0.1], 10, equal_error=False)
    assert (repeats.seconds, repeats.cores, repeats.cost, repeats.cost_error) == (2, 1.5, 0.2, None)
    keys = figures.timing_of(turns, [0.1, -0.3], 10, equal_error=True)
    assert (keys.seconds, keys.cost) == pytest.approx((3, 3 * 0.05))


def test_the_standard_error_of_a_cost_is_its_scatter(rng):
    def once():
        turns = [Turn(wall, wall) for wall in rng.gamma(4, size=100)]
        return figures.timing_of(turns, rng.normal(size=100), 1, equal_error=True)

    runs = [once() for _ in range(400)]
    costs, stated = np.transpose([(run.cost, run.cost_error) for run in runs])
    assert stated.mean() == pytest.approx(costs.std() / costs.mean(), rel=0.15)


def test_the_ratio_is_to_the_fastest_peer():
    peers = {"Slow": timing(80), "Quick": timing(20, cost_error=0.3)}
    found = measured(peers, warm=timing(2, cost_error=0.4))
    found.peers.append(PeerResult(name="Wrong", status="missed the answer"))
    ratio = figures.ratio_of(found, None)
    assert (ratio.peer, ratio.value, ratio.standard_error) == ("Quick", 10, pytest.approx(5))
    assert figures.ratio_of(found, Aim(kind="cost", value=5)).value == 0.1
    assert figures.ratio_of(measured(), None) is None


@pytest.mark.parametrize(
    ("work", "share", "bound"), [((100, 5), 0.5, "arithmetic"), ((100, 15), 0.75, "memory")]
)
def test_the_share_is_of_the_limit_that_binds(work, share, bound):
    found = figures.share_of(measured(work=Work(operations=work[0], bytes=work[1])), LIMITS)
    assert (found.value, found.bound) == (share, bound)


def test_nested_and_parallel_compilations_count_once():
    assert covered_seconds([(1, 2), (0, 4), (3, 5), (7, 8)]) == 6


def test_the_processor_is_read_without_anything_else():
    text = "model name\t: Z80\nflags\t\t: fpu avx2 avx512f avx512_bf16 fma\npower management:\n"
    assert processor_of(text) == ("Z80", ["avx2", "avx512f", "fma"])


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(1234.5, "1,230 s"), (0.99996, "1 s"), (0.0123, "12.3 ms"), (4e-6, "4 µs")],
)
def test_durations(seconds, text):
    assert table.duration(seconds) == text


def test_a_bias_is_refused(rng):
    errors = rng.normal(0, 0.1, 100)
    require_unbiased(errors)
    with pytest.raises(AssertionError, match="bias"):
        require_unbiased(errors + 0.1)


def test_the_numpy_tmcmc_finds_an_exact_posterior():
    z = tmcmc(lambda z: stats.norm.logpdf(z, 2, 0.5).sum(axis=1), 2000, 3, seed=0).z
    assert z.mean(axis=0) == pytest.approx([1.6] * 3, abs=0.05)
    assert z.var(axis=0) == pytest.approx([0.2] * 3, rel=0.15)


def test_the_catalogue_and_its_parts():
    names = [case.name for case in CASES]
    assert len(set(names)) == len(names) and not set(names) & {case.part for case in CASES}
    assert select(CASES, ["all"], "full") == CASES
    assert select(CASES, [], "full") + select(CASES, [LEFT_OUT], "full") == CASES
    chosen = select(CASES, ["fleet", "binning", "batch"], "quick")
    assert [case.name for case in chosen] == ["binning", "fleet"]


@pytest.fixture
def contest(monkeypatch):
    """Measures answers that are just numbers, whose truth is zero."""
    monkeypatch.setattr(race.jax, "clear_caches", lambda: None)

    def run(peers, ours=lambda size: 0.1, sizes=(1,)):
        def build(size):
            return Contest(Side(lambda _: ours(size), each(float, 1)), "invented", peers)

        return race.measure_contest(build(sizes[0]), build, sizes, race.BRIEF)

    return run


def peer(answer, **more):
    return lambda: Peer(lambda _: answer, each(float, 1), **more)


def missing(module):
    def build():
        raise ModuleNotFoundError(name=module)

    return build


def test_peers_that_are_absent_or_may_miss_get_no_time(contest):
    peers = {"Right": peer(0.2), "Absent": missing("quadprog"), "Rough": peer(3, may_miss=True)}
    found = contest(peers, sizes=(1, 10))
    assert [(own.status, own.timing is None) for own in found.peers] == [
        ("ok", False),
        ("not installed", True),
        ("missed the answer", True),
    ]
    assert found.error == pytest.approx(0.1) and [point.size for point in found.curve] == [1, 10]


def test_a_wrong_answer_anywhere_fails_the_contest(contest):
    for complaint, arguments in {
        "an error of 2": ({}, lambda _: 2),
        "an error of nan": ({}, lambda _: np.nan),
        "at size 10": ({}, lambda size: size / 2, (1, 10)),
        "Peer: an error of 3": ({"Peer": peer(3)},),
        "against Peer": ({"Peer": peer(0.2, agree=lambda a, b: require(a == b, "differ"))},),
    }.items():
        with pytest.raises(AssertionError, match=complaint):
            contest(*arguments)
    with pytest.raises(ModuleNotFoundError):
        contest({"Ours is broken": missing("rua_jax.gone")})


def test_each_key_runs_once():
    runner = race.Runner(Side(lambda key: key, each(float), keys=7), race.THOROUGH)
    for number in range(race.THOROUGH.rounds):
        runner.take_round(number)
    assert runner.answers == list(range(7)) and len(runner.turns) == 7


def test_a_crash_is_named_and_no_code_is_kept(monkeypatch):
    def crash(arguments, env, **_):
        assert "JAX_COMPILATION_CACHE_DIR" not in env
        return subprocess.CompletedProcess(arguments, -11, "")

    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "kept")
    monkeypatch.setattr(subprocess, "run", crash)
    with pytest.raises(processes.TaskError, match="signal 11"):
        processes.in_new_process("case")


def test_a_failure_has_no_ratio_and_the_others_go_on(suite):
    fault = processes.TaskError("No file '/home/ann/data/x.csv', at 1/2 of (a)/b/c")
    assert suite("binning", "staircase", answers=[fault, measured({"Slow": timing(80)})]) == 1
    failed, done = suite.rows().values()
    assert failed.failure == "No file 'x.csv', at 1/2 of (a)/b/c" and failed.ratio is None
    assert done.ratio.value == 40 and "**failed**" in suite.table()


def test_only_missed_aims_are_bold(suite):
    assert suite("binning", "staircase", "first-default", "main-job") == 0
    lines = [line for line in suite.table().splitlines() if re.match(r"\| (?!Work)", line)]
    assert [re.findall(r"\*\*(.*?)\*\*", line) for line in lines] == [[], ["40"], ["4 s"], []]


def test_a_stop_keeps_the_finished_rows(suite):
    assert suite("binning", "staircase", answers=[measured(), KeyboardInterrupt()]) == 130
    assert list(suite.rows()) == ["binning"]
    assert suite("--redraw") == 0 and not suite.tasks and "No fair peer" in suite.table()


def test_an_update_replaces_only_its_rows_and_only_on_the_same_machine(suite, capsys):
    suite("staircase", "kriging")
    assert suite("binning", "kriging", "--update", answers=[measured(size=7)]) == 0
    sizes = [(name, row.measured.size) for name, row in suite.rows().items()]
    assert sizes == [("binning", 7), ("staircase", 10), ("kriging", 7)]
    assert suite("binning", "--update", "--tiny") == 2
    suite.machine = MACHINE.model_copy(update={"cores": 64})
    assert suite("binning", "--update") == 2 and "case" not in suite.tasks
    assert "cores was 2 and is 64" in capsys.readouterr().err


def test_a_comparison_gives_changes_and_says_what_is_unlike(suite):
    suite("random", "binning", "staircase")
    suite.machine = MACHINE.model_copy(update={"processor": "6502"})
    quicker = measured({"Slow": timing(80)}, warm=timing(1))
    suite("binning", "staircase", "kriging", answers=[quicker, measured(size=20)])
    text = compare(records.load(suite.file.with_name("previous.json")), records.load(suite.file))
    for part in (
        "processor was Z80 and is 6502",
        "2 s to 1 s (-50%)",
        "40 to 80 (+100%)",
        "The sizes differ: 10 and 20",
        "| New |",
        "Only in the earlier run: random.",
    ):
        assert part in text


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (None, "cannot be read"),
        ("{", "is not JSON"),
        ("[1]", "was not written by"),
        ('{"format": 1}', "was not written by"),
        (json.dumps({"suite": records.SUITE, "format": 2}), "has format 2"),
        (json.dumps({"suite": records.SUITE, "format": 1}), "is damaged at mode"),
    ],
)
def test_a_bad_earlier_file_is_refused_before_any_work(suite, capsys, content, complaint):
    earlier = suite.file.with_name("earlier.json")
    if content is not None:
        earlier.write_text(content)
    assert suite("--against", earlier) == 2 and not suite.tasks
    assert complaint in capsys.readouterr().err


def test_an_unknown_name_is_refused(suite, capsys):
    assert suite("kernel") == 2 and "Did you mean kernels?" in capsys.readouterr().err

import json
import os
import subprocess
import sys

import pytest
from scipy import stats

import rua_jax as rua
from rua_jax.examples import TOPICS
from tests import studies


def test_the_help_and_the_first_example_need_no_jax(tmp_path):
    for arguments, shown in (
        (["--help"], "check"),
        (["run", "--help"], "--json"),
        (["example"], "dome"),
        (["example", "crack-growth", tmp_path], "Next: rua run"),
    ):
        command = [sys.executable, "-X", "importtime", "-m", "rua_jax.cli", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert shown in done.stdout and "typer" in imported and not {"jax", "numpy"} & imported


def test_every_example_is_listed():
    folder = os.path.dirname(rua.examples.__file__)
    found = {name for name in os.listdir(folder) if os.path.exists(f"{folder}/{name}/study.toml")}
    assert found == {name.replace("-", "_") for name in TOPICS}


@pytest.mark.parametrize("name", studies.NAMES)
def test_a_sound_study_passes_and_nothing_is_written(name, rua_command, tmp_path):
    studies.write_study(tmp_path, studies.study(name))
    status, output, _ = rua_command("check", "study.toml")
    assert status == 0 and output.endswith("No fault found.\n")
    assert sorted(os.listdir()) == ["model.py", "study.toml", "table.csv"]


@pytest.mark.parametrize(
    ("name", "section", "change", "complaint"),
    [
        ("calibration", "output_bounds", {"samples": 5}, "[output_bounds]: samples must be"),
        ("calibration", "calibration", {"method": "NUTS"}, "no gradient"),
        ("calibration", "failure_gradient", {}, "needs known distributions"),
        ("calibration", "compare_models", {"other": {"outputs": "g"}}, "other: The model must"),
        ("calibration", "compare_models", {"same": {}}, "the study's own model"),
        ("bounds", "failure_modes", {"search": "optimise"}, "Did you mean 'optimize'"),
        ("known", "failure_gradient", {"parameters": ["r.men"]}, "Did you mean 'r.mean'"),
        ("design", "design", {"target_pf": 2}, "[design]: target_pf"),
        ("inference", "inference", {"log_likelihood": "outputs"}, "must return one number"),
        ("inference", "sensitivity", {}, "[sensitivity] cannot go with it"),
    ],
)
@pytest.mark.parametrize("command", ["check", "run"])
def test_a_fault_in_any_table_is_found_before_any_work(
    command, name, section, change, complaint, rua_command, tmp_path
):
    tables = studies.study(name)
    tables[section] = tables.get(section, {}) | change
    studies.write_study(tmp_path, tables)
    status, output, error = rua_command(command, "study.toml")
    assert (status, output) == (2, "") and complaint in error and error.count("\n") == 1
    assert sorted(os.listdir()) == ["model.py", "study.toml", "table.csv"]


@pytest.mark.parametrize("method", ["Automatic", "FORM", "SubsetSimulation", "AKMCS"])
def test_a_check_runs_a_solver_only_for_its_trial(method, rua_command, tmp_path):
    tables = studies.study("known")
    tables = {key: tables[key] for key in ("model", "inputs")} | {"failure": {"method": method}}
    studies.write_study(tmp_path, tables)
    (tmp_path / "model.py").write_text(
        "import rua_jax as rua\n"
        "def solve(x):\n    print('ran')\n    return x['r'] - x['s']\n"
        "parts = rua.NumPyModel(solve)\n"
    )
    status, output, _ = rua_command("check", "study.toml")
    assert status == 0 and output.count("ran\n") == 1


def test_the_flags_of_a_table_reach_the_reader(rua_command, tmp_path):
    studies.write_study(tmp_path, studies.study("errors"))
    rows = "a|b\n1|1,250\n2|broken\n3|1,500\n4|1,125\n"
    (tmp_path / "table.csv").write_text(rows, encoding="cp1250")
    flags = ["--names", "id, y", "--header", 1, "--skip", 3, "--decimal", ",", "--delimiter", "|"]
    status, output, _ = rua_command("check", "study.toml", *flags, "--encoding", "cp1250")
    assert status == 0 and "3 specimens" in output
    assert "sheet" in rua_command("check", "study.toml", *flags, "--sheet", "Tests")[2]


def test_json_is_all_that_is_printed_for_a_fault_too(rua_command):
    status, output, error = rua_command("run", "none.toml", "--json")
    assert status == 2 and json.loads(output) == {"ok": False, "error": error[7:-1]}


def test_an_inference_as_json(rua_command, tmp_path):
    studies.write_study(tmp_path, studies.study("inference"))
    (tmp_path / "model.py").write_text(studies.MODEL + "print('chatter')")
    status, output, error = rua_command("run", "study.toml", "--json")
    record = json.loads(output)
    assert status == 0 and record["ok"] and record["folder"] == "results" and "chatter" in error
    posterior = rua.load("results/posterior.nc")
    assert posterior.summary() == record["inference"]["unknowns"]
    error = (0.5 / posterior.effective_samples) ** 0.5
    assert posterior.summary()["r"]["mean"] == pytest.approx(2, abs=4 * error)
    status, _, error = rua_command("update", "results/posterior.nc", "table.csv")
    assert status == 2 and "only a distribution of pf" in error


@pytest.mark.thorough
def test_rival_models_get_the_odds_of_their_exact_evidences(rua_command, tmp_path):
    tables = studies.study("errors")
    del tables["sensitivity"], tables["model"]["limit_state"], tables["inputs"]["s"]
    far = {"r": {"distribution": "Normal", "mean": 2.5, "std": 1}}
    studies.write_study(tmp_path, tables | {"compare_models": {"far": {"inputs": far, "prior": 5}}})
    status, output, _ = rua_command("run", "study.toml", "--json")
    found = json.loads(output)["compare_models"]
    measured = [float(line) for line in studies.TABLE.split()[1:]]
    mean, spread = sum(measured) / 10, (2**2 + 0.8**2 / 10) ** 0.5
    own, rival = stats.norm.pdf(mean, [8, 5], spread) * [1, 5]
    error = found["probability_error"]["far"]
    assert status == 0 and found["best"] == "this study" and error < 0.03
    assert found["probability"]["far"] == pytest.approx(rival / (own + rival), abs=4 * error)


COUNTING = """
import atexit, collections, sys, jax
from rua_jax import cli
seen = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: seen.update([name.rpartition("/")[2]]))
atexit.register(lambda: print(seen["cache_hits"], seen["cache_misses"], file=sys.stderr))
cli.main()
"""


@pytest.mark.thorough
def test_a_second_run_reuses_the_compiled_code_and_a_damaged_cache_is_mended(tmp_path):
    tables = studies.study("known")
    del tables["failure_gradient"], tables["sensitivity"], tables["correlation"]
    path, cache = studies.write_study(tmp_path, tables), tmp_path / "cache"

    def run():
        command = [sys.executable, "-c", COUNTING, "run", path, "--json", "--no-progress"]
        environment = os.environ | {"RUA_CACHE_DIR": str(cache)}
        done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
        assert "warning" not in done.stderr.lower()
        return json.loads(done.stdout)["failure"], *map(int, done.stderr.split()[-2:])

    answer, hits, compiled = run()
    assert hits == 0 and compiled > 0
    assert run() == (answer, compiled, 0)
    largest = max(cache.glob("*/*-cache"), key=lambda file: file.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:1000])
    assert run()[0] == answer and largest.stat().st_size > 1000

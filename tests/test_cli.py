import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

import rua_jax as rua
from rua_jax.examples import write_example
from rua_jax.examples.crack_growth import model, simulation
from tests.inspections import REFERENCE, inspections
from tests.statistics import assert_share

SMALL_MODEL = """
import jax.numpy as jnp
def outputs(x): return {"y": x["$x^$"]}
def g(x): return 2 - x["$x^$"]
def parts(x): return {"high": g(x), "low": 2.5 + x["$x^$"]}
def proof(x): return x["$x^$"] < 3
def root(x): return jnp.sqrt(x["$x^$"])
"""


def small_study(folder, mean, functions):
    (folder / "model.py").write_text(SMALL_MODEL)
    variable = f'"$x^$" = {{ distribution = "Normal", mean = {mean}, std = 1 }}'
    (folder / "study.toml").write_text(
        f'[model]\nfile = "model.py"\n{functions}\n[inputs]\n{variable}\n'
    )


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_holds(unknowns, truths):
    for name, truth in truths.items():
        assert unknowns[name]["low"] < truth < unknowns[name]["high"], name


@pytest.mark.study
def test_the_main_job_on_the_simulated_data(rua_command, tmp_path):
    assert rua_command("example", "crack-growth")[0] == 0
    status, output, progress = rua_command("run", "crack-growth/study.toml")
    assert status == 0 and "log_rate.mean" in output and "mean pf" in output and "TMCMC" in progress
    folder = tmp_path / "crack-growth" / "results"
    record = summary(folder)
    unknowns = record["calibration"]["unknowns"]
    assert_holds(
        unknowns, {"log_rate.mean": -8.9, "exponent.mean": 2.95, "corr(log_rate,exponent)": 0.3}
    )
    assert_holds(unknowns, {"log_rate.variance": 0.06**2, "exponent.variance": 0.17**2})
    low, high = record["failure"]["interval_95"]
    assert low < rua.failure_probability(model.margin, simulation.truth()).pf < high
    samples = np.loadtxt(folder / "posterior_samples.csv", delimiter=",", skiprows=1)
    assert samples[:, 0].mean() == pytest.approx(
        record["calibration"]["unknowns"]["log_rate.mean"]["mean"]
    )
    assert np.loadtxt(folder / "pf_samples.csv", skiprows=1).mean() == pytest.approx(
        record["failure"]["mean"]
    )
    for plot in ("posterior", "inputs", "predictions", "pf"):
        assert imread(folder / f"{plot}.png")[..., :3].std() > 0.05


@pytest.mark.thorough
def test_the_main_job_on_virklers_measurements(rua_command, tmp_path, virkler_csv):
    study = write_example("crack-growth", tmp_path)
    assert rua_command("run", study, "--data", virkler_csv, "--output", "out")[0] == 0
    record = summary(tmp_path / "out")
    unknowns = record["calibration"]["unknowns"]
    truths = {
        "log_rate.mean": -8.886,
        "log_rate.variance": 0.00512,
        "exponent.mean": 2.952,
        "exponent.variance": 0.0317,
        "corr(log_rate,exponent)": 0.26,
    }
    assert_holds(unknowns, truths)
    assert unknowns["log_rate.mean"]["std"] <= 0.02 and unknowns["exponent.mean"]["std"] <= 0.04
    low, high = record["failure"]["interval_90"]
    assert low < 0.162 < high


@pytest.mark.parametrize(
    ("file", "old", "new", "suggestion"),
    [
        ("study.toml", "samples", "smaples", "'samples'"),
        ("simulated.csv", "to_failure", "to_faliure", "'cycles_to_faliure'"),
    ],
)
def test_a_misspelling_gets_one_line_and_a_nonzero_exit(file, old, new, suggestion, tmp_path):
    study = write_example("crack-growth", tmp_path)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    done = subprocess.run(
        [sys.executable, "-m", "rua_jax.cli", "run", study], capture_output=True, text=True
    )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and not done.stdout and line.endswith(f"Did you mean {suggestion}?")
    assert not (tmp_path / "results").exists()


def test_a_study_without_data_gives_pf_and_never_overwrites(rua_command, tmp_path):
    small_study(tmp_path, 0, 'limit_state = "g"')
    assert rua_command("run", "study.toml", "--no-progress")[::2] == (0, "")
    assert rua_command("run", "study.toml", "--seed", 1)[0] == 0
    first, second = (summary(tmp_path / name)["failure"]["pf"] for name in ("results", "results-2"))
    assert first != second
    key = jax.random.key_data(jax.random.split(jax.random.key(1))[1])
    assert rua.load("results-2/result.nc").provenance["seed"] == key.tolist()
    assert_share(first, stats.norm.sf(2), summary(tmp_path / "results")["failure"]["calls"])
    status, _, error = rua_command("run", "study.toml", "--output", "results")
    assert status == 2 and "never overwritten" in error


def test_a_study_by_form_writes_its_design_points(rua_command, tmp_path):
    small_study(tmp_path, 0, 'limit_state = "parts"\n[failure]\nmethod = "FORM"')
    status, output, _ = rua_command("run", "study.toml")
    first, second = summary(tmp_path / "results")["failure"]["design_points"]
    assert status == 0 and "design point" in output and first["component"] == "high"
    assert second["x"] == pytest.approx({"$x^$": -2.5})
    assert imread(tmp_path / "results" / "importance.png")[..., :3].std() > 0.05


def test_a_study_with_a_proof_load(rua_command, tmp_path):
    small_study(tmp_path, 0, 'limit_state = "g"\ngiven = "proof"\n[failure]\nmethod = "MonteCarlo"')
    assert rua_command("run", "study.toml")[0] == 0
    failure, passed = summary(tmp_path / "results")["failure"], stats.norm.cdf(3)
    assert_share(failure["pf"], 1 - stats.norm.cdf(2) / passed, 10**6)
    assert_share(np.exp(failure["log_evidence"]), passed, 10**6)


def test_an_untrustworthy_result_exits_with_3_and_shows_no_number(rua_command, tmp_path):
    small_study(tmp_path, 0, 'limit_state = "root"')
    status, output, _ = rua_command("run", "study.toml")
    assert status == 3 and "NOT OK" in output and "NaN" in output and "beta" not in output
    assert summary(tmp_path / "results")["ok"] is False


@pytest.mark.thorough
def test_a_model_that_cannot_fit_still_gets_its_plots(rua_command, tmp_path, rng):
    functions = 'outputs = "outputs"\nlimit_state = "g"\n[failure_modes]'
    small_study(tmp_path, "{ interval = [0, 1] }", functions)
    np.savetxt("far.csv", rng.normal(3, 1, 50), header="y", comments="")
    status, output, _ = rua_command("run", "study.toml", "--data", "far.csv")
    assert status == 3 and "cannot fit" in output
    assert summary(tmp_path / "results")["failure"]["status"] == "POOR_FIT"
    assert summary(tmp_path / "results")["failure_modes"]["status"] == "REFUSED"
    assert (tmp_path / "results" / "predictions.png").exists()


@pytest.mark.thorough
def test_a_study_of_noisy_histories(rua_command, tmp_path, rng):
    (tmp_path / "model.py").write_text(
        "import numpy as np\ndef outputs(x): return {'y': x['a'] * np.arange(8)}"
    )
    (tmp_path / "study.toml").write_text(
        '[model]\nfile = "model.py"\noutputs = "outputs"\n[inputs]\na = { interval = [0, 5] }\n'
        '[calibration]\nmethod = "BUS"\nsamples = 400\n'
        'features = { type = "WindowRMS", windows = 4 }\n'
        'likelihood = { type = "GaussianError", std = { y = { interval = [0, 1] } } }\n'
    )
    header = ",".join(f"y[{k}]" for k in range(8))
    np.savetxt(
        "y.csv",
        rng.normal(2 * np.arange(8), 0.1, (5, 8)),
        delimiter=",",
        header=header,
        comments="",
    )
    assert rua_command("run", "study.toml", "--data", "y.csv")[0] == 0
    row = summary(tmp_path / "results")["calibration"]["unknowns"]["a"]
    assert abs(row["mean"] - 2) < 4 * row["std"] < 0.05
    assert (tmp_path / "results" / "predictions.png").exists()


def test_an_unknown_example_or_a_missing_file(rua_command):
    status, _, error = rua_command("example", "crack_growth")
    assert status == 2 and "Did you mean 'crack-growth'" in error
    assert rua_command("run", "none.toml") == (2, "", "error: none.toml does not exist.\n")


@pytest.mark.thorough
def test_a_study_is_run_once_and_then_updated_without_its_model(rua_command, tmp_path):
    assert rua_command("example", "tension-bar", "bar")[0] == 0
    assert rua_command("run", "bar/study.toml")[0] == 0
    folder = tmp_path / "bar"
    code = (folder / "model.py").read_text()
    (folder / "model.py").unlink()
    assert rua_command("update", "bar/results/result.nc", "bar/inspection-1.csv")[0] == 0
    loads = inspections("tension-bar")[1]["S"]
    rows = "".join(f"crew {k};;{load}\n".replace(".", ",") for k, load in enumerate(loads))
    (folder / "new.csv").write_text(f"Loads S in 2030\nby;R;S\n{rows}crew 9;51;\n")
    status, output, _ = rua_command("update", "bar/results-2", "bar/new.csv", "--decimal", ",")
    assert status == 0 and "Columns not used: by." in output and "update 2: 11 rows" in output
    record = summary(folder / "results-3")
    assert record["data"]["file"] == "new.csv" and record["failure"]["calls"] == 0
    means = [stage["mean"] for stage in record["failure"]["history"][1:]]
    assert means == pytest.approx([row[0] for row in REFERENCE["tension-bar"]], rel=0.02)
    assert imread(folder / "results-3" / "pf.png").std() > 0

    status, _, error = rua_command("update", "bar/results-3", "bar/inspection-1.csv")
    assert status == 2 and "every row of update 1" in error
    assert rua_command("update", "bar/results-3")[0] == 2 and not (folder / "results-4").exists()
    (folder / "far.csv").write_text("S\n" + "\n".join(map(str, np.linspace(48, 66, 300))))
    status, output, _ = rua_command("update", "bar/results", "bar/far.csv")
    assert status == 3 and "rua update bar/results-4 --refine STUDY.toml" in output
    (folder / "model.py").write_text(code)
    study = (folder / "study.toml").read_text()
    for old, new in (("level = 3", "level = 4"), ("mean = 50", "mean = 70")):
        (folder / "other.toml").write_text(study.replace(old, new))
        assert rua_command("update", "bar/results-4", "--refine", "bar/other.toml")[0] == 2
    assert rua_command("update", "bar/results-4", "--refine", "bar/study.toml")[0] == 0
    loads = np.linspace(50, 60, 2001)
    weights = stats.norm.pdf(loads, 57, 7 / 300**0.5) / loads
    weights *= stats.norm.pdf(np.log(loads), np.log(35) - 0.00163, 0.057096)
    exact = np.average(stats.norm.cdf((loads - 50) / 74**0.5), weights=weights)
    assert summary(folder / "results-5")["failure"]["mean"] == pytest.approx(exact, rel=0.02)

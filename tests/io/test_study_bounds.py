import json

import pytest
from scipy.stats import norm

import rua_jax as rua
from rua_jax.commands.ending import write_report
from rua_jax.examples import write_example
from rua_jax.io.results import source_of, write_results
from rua_jax.io.runner import run_study
from rua_jax.io.study import read_study
from rua_jax.report import pages
from rua_jax.report.summary import describe_outcome

PBOX = '{ distribution = "Normal", mean = { interval = [1, 2] }, std = 1 }'
MOMENTS = '{ distribution = "Moments", mean = 2, std = 1 }'
NORMAL = '{{ distribution = "Normal", mean = {}, std = 1 }}'


def study_of(folder, tables, x=PBOX, functions='limit_state = "g"'):
    (folder / "model.py").write_text(
        "import rua_jax as rua\n"
        "def g(x): return x['x'] + x['z']\n"
        "def seen(x): return {'x': x['x']}\n"
        "chance = rua.Fragility(lambda x: 0.5)\n"
        "faulty = rua.Fragility(lambda x: x['xx'])\n"
    )
    (folder / "study.toml").write_text(
        f'[model]\nfile = "model.py"\n{functions}\n'
        f"[inputs]\nx = {x}\nz = {NORMAL.format(0)}\n{tables}\n"
    )
    return read_study(folder / "study.toml")


def run(study, folder):
    outcome = run_study(study, progress=False)
    write_results(outcome, folder)
    write_report(pages.of_study(outcome, source_of, [], 0), folder)
    plots = {path.stem for path in folder.glob("*.png")}
    return json.loads((folder / "summary.json").read_text()), plots, describe_outcome(outcome)


@pytest.mark.parametrize(
    ("table", "x", "method"),
    [
        ('method = "DoubleLoop"\ndraws = 9', PBOX, rua.DoubleLoop(draws=9)),
        (
            'method = "DoubleLoop"\ninner = { method = "LineSampling", samples = 70 }',
            PBOX,
            rua.DoubleLoop(rua.LineSampling(70)),
        ),
        ('method = "IntervalMonteCarlo"\neffort = 2', PBOX, rua.IntervalMonteCarlo(effort=2)),
        ('method = "NISS"\nform = "local"', PBOX, rua.NISS(form="local")),
        ('method = "MomentLP"\nobjective = 2', MOMENTS, rua.MomentLP(objective=2)),
        ("reach = 8", MOMENTS, rua.MomentLP(reach=8)),
        ("alphas = [0, 1]", "{ fuzzy = [1, 2, 3] }", rua.DoubleLoop()),
        ("", PBOX, None),
        ("draws = 50", PBOX, rua.Sampling(draws=50)),
        ('level = 2\ninner = { method = "FORM" }', PBOX, rua.SparseGrid(2, inner=rua.FORM())),
    ],
)
def test_each_method_can_be_chosen(table, x, method, tmp_path):
    assert study_of(tmp_path, f"[failure]\n{table}", x).failure.options["method"] == method


@pytest.mark.parametrize(
    ("x", "shown"),
    [
        ("{ fuzzy = [1, 2, 3, 5] }", "Fuzzy(1, Interval(2, 3), 5)"),
        ("{ ellipsoid = { center = [0, 1], radii = [1, 2] } }", "Ellipsoid(center=[0"),
        (MOMENTS.replace(" }", ', pbox = "chebyshev" }'), "PBox(chebyshev, from moments)"),
        ('{ distribution = "DempsterShafer", intervals = [[0, 1], [2, 3]] }', "DempsterShafer("),
        (
            f'{{ distribution = "PBox", lower = {NORMAL.format(1)}, upper = {NORMAL.format(0)} }}',
            "PBox(two CDFs)",
        ),
        (
            f'{{ distribution = "PBox", candidates = [{NORMAL.format(1)}, {NORMAL.format(0)}] }}',
            "PBox(the envelope of 2",
        ),
    ],
)
def test_each_kind_of_input_arrives(x, shown, tmp_path):
    study = study_of(tmp_path, "", x)
    assert repr(study.inputs["x"]).startswith(shown) and study.failure.bounding


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (['[failure]\nmethod = "DoubleLop"'], "Did you mean 'DoubleLoop'"),
        (['[failure]\nmethod = "DoubleLoop"\ninner = "FORM"'], "inner: it must be a table"),
        (['[failure]\nmethod = "NISS"\ninner = { method = "FORM" }'], "unknown key 'inner'"),
        (['[failure]\nmethod = "DoubleLoop"', MOMENTS], r"\[failure\]: .*IntervalMonteCarlo"),
        (["", MOMENTS.replace(" }", ", low = 1.9, high = 3 }")], "variance cannot exceed"),
        (["", "{ fuzzy = [1, 2] }"], "fuzzy must be"),
        (["", MOMENTS, 'limit_state = "faulty"'], "Did you mean 'x'"),
        (["[failure_modes]", MOMENTS, 'limit_state = "chance"'], "needs a function"),
        (["[sensitivity]\nsamples = 9"], "'method' is missing"),
        (['[sensitivity]\nof = "outputs"'], "of cannot be 'outputs'"),
        (["[output_bounds]\ndraw = 9"], "Did you mean 'draws'"),
    ],
)
def test_faults_are_found_before_any_work(arguments, complaint, tmp_path):
    with pytest.raises(rua.InputError, match=complaint):
        study_of(tmp_path, *arguments)


def test_the_ageing_example_writes_its_bounds_over_time(tmp_path):
    record, plots, _ = run(read_study(write_example("ageing-structure", tmp_path)), tmp_path)
    failure = record["failure"]
    assert record["ok"] and plots == {"pf", "pboxes"} and failure["times"][-1] == 40
    assert [failure["lower"][-1], failure["upper"][-1]] == pytest.approx([1.1439e-4, 0.04645], 0.01)


@pytest.mark.parametrize(
    ("name", "bounds"),
    [
        pytest.param("portal-frame", [0.06975, 0.11157], marks=pytest.mark.thorough),
        pytest.param("oscillator", [0.00752, 0.1336], marks=pytest.mark.study),
    ],
)
def test_the_other_examples_run(name, bounds, tmp_path):
    record, plots, _ = run(read_study(write_example(name, tmp_path)), tmp_path)
    assert [record["failure"][side] for side in ("lower", "upper")] == pytest.approx(bounds, 0.03)
    assert record["ok"] and plots == {"pf", "pboxes"}


@pytest.mark.thorough
def test_every_table_at_once(tmp_path):
    tables = """[failure]\nmethod = "NISS"\n[sensitivity]\nmethod = "Pinching"\non = "failure"
[output_bounds]\ndraws = 20\n[failure_modes]\ndraws = 20"""
    record, plots, text = run(study_of(tmp_path, tables), tmp_path)
    assert record["ok"]
    assert plots == {"pf", "pboxes", "components", "sensitivity", "outputs", "modes"}
    exact = pytest.approx(norm.sf([2**0.5, 2**-0.5]), rel=0.15)
    assert [record["failure"]["lower"], record["failure"]["upper"]] == exact
    assert record["failure_modes"]["pf"] == exact
    (output,) = record["output_bounds"]["outputs"].values()
    assert output["area"] == pytest.approx(1) and "Failure modes" in text


@pytest.mark.thorough
def test_fuzzy_bounds_and_sobol_indices_are_written(tmp_path):
    tables = '[failure]\nalphas = [0, 1]\n[sensitivity]\nmethod = "Sobol"'
    record, plots, _ = run(study_of(tmp_path, tables, "{ fuzzy = [1, 1.5, 2] }"), tmp_path)
    assert record["failure"]["uppers"] == pytest.approx(norm.sf([1, 1.5]), rel=0.2)
    (output,) = record["sensitivity"]["outputs"].values()
    assert output["first"]["z"] == pytest.approx(12 / 13, abs=0.02)
    assert plots == {"pf", "sensitivity"}


@pytest.mark.thorough
def test_bounds_follow_a_calibration_and_a_late_fault_loses_nothing(tmp_path, rng):
    (tmp_path / "x.csv").write_text("x\n" + "\n".join(map(str, rng.normal(1.5, 1, 50))))
    tables = """[data]\nfile = "x.csv"\n[calibration]\nreduced = 0.05
[failure]\nmethod = "DoubleLoop"\n[output_bounds]\ndraws = -1"""
    study = study_of(tmp_path, tables, functions='limit_state = "g"\noutputs = "seen"')
    record, plots, text = run(study, tmp_path)
    # The inputs' own range would reach down to a mean of 1, at pf = 0.24.
    assert record["failure"]["lower"] < norm.sf(1.5 / 2**0.5) < record["failure"]["upper"] < 0.22
    assert record["calibration"]["ok"] and "posterior" in plots and not record["ok"]
    assert "Output p-boxes: NOT OK\ndraws must" in text

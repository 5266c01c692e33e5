import csv
import json

import numpy as np
import pytest
from matplotlib.image import imread

import rua_jax as rua
from benchmarks.design_dome import DOME
from rua_jax.commands.ending import write_report
from rua_jax.examples import write_example
from rua_jax.io.results import source_of, write_results
from rua_jax.io.runner import run_study
from rua_jax.io.study import read_study
from rua_jax.report import pages


@pytest.mark.thorough
def test_the_domes_120_bars_are_sized_one_by_one(tmp_path):
    outcome = run_study(read_study(write_example("dome-sizing", tmp_path)), progress=False)
    write_results(outcome, tmp_path)
    write_report(pages.of_study(outcome, source_of, [], 0), tmp_path)
    labels, areas = csv.reader((tmp_path / "design.csv").read_text().splitlines())
    design, record = (
        {"area": np.array(areas, float)},
        json.loads((tmp_path / "summary.json").read_text()),
    )
    assert labels[-1] == "area[119]" and record["ok"] and "failure" not in record
    assert record["design"]["cost"] <= 1.01 * DOME.best_cost
    assert DOME.true_pf(design) <= DOME.target_pf
    assert imread(tmp_path / "design.png").std() > 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('cost = "cost"', 'cost = "mass"', r"\[design\].*no function 'mass'"),
        ('cost = "cost"', "", "'cost' is missing"),
        ("target_pf", "target", "Did you mean 'target_pf'"),
        ("size = 120", "size = 120, start = 9.0", "start: area must lie between"),
        ("low = 500.0", "low = [500.0, 600.0]", "size goes with a single low"),
        ("target_pf = 1e-3", "check = {samples = 9}", "check: the key 'method' is missing"),
    ],
)
def test_a_fault_in_the_table_is_located(tmp_path, old, new, message):
    study = write_example("dome-sizing", tmp_path)
    study.write_text(study.read_text().replace(old, new))
    with pytest.raises(rua.InputError, match=message):
        read_study(study)


def test_other_analyses_keep_a_stated_constant_and_lend_their_cut_sets(tmp_path):
    study = write_example("dome-sizing", tmp_path)
    text = study.read_text().replace("[inputs]", f"[inputs]\narea = {[100.0] * 120}")
    study.write_text(f'{text}\n[failure]\ncut_sets = "parallel"\n')
    read = read_study(study)
    assert (read.inputs["area"] == 100).all() and read.design.options["g"].cut_sets == "parallel"

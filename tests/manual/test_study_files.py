"""The manual's studies pass `rua check`, with a model and data of the shapes that they name."""

import tomllib

import openpyxl
import pytest

from tests import studies
from tests.manual.pages import ROOT, blocks, read

WHOLE, BOUNDS, DESIGN, RIVALS, INFERENCE = map(
    tomllib.loads, blocks(read(ROOT / "docs" / "studies.md"), "toml")
)
MODEL = """
def measured(x): return {"capacity": x["area"] * x["strength"] + x["gap"]}
def g(x): return sum(value.sum() for value in x.values())
def mass(d): return d["depth"] * d["area"].sum()
def clearances(d): return 1 - d["depth"]
def seen(x): return -x["load"] ** 2
"""
CAPACITIES = [612, 548, 590, 655, 571, 603, 634, 529, 598, 620]
LIMIT = {"model": {"file": "model.py", "limit_state": "g"}}
KNOWN = {"inputs": {"load": WHOLE["inputs"]["load"]}}


@pytest.mark.parametrize(
    "tables",
    [
        WHOLE,
        WHOLE | {"compare_models": RIVALS["compare_models"]},
        LIMIT | BOUNDS,
        LIMIT | KNOWN | DESIGN,
        LIMIT
        | {
            "inputs": KNOWN["inputs"] | {"area": 2.0},
            "failure_gradient": RIVALS["failure_gradient"],
        },
        {"model": {"file": "model.py"}} | KNOWN | INFERENCE,
    ],
    ids=["calibration", "rivals", "bounds", "design", "gradient", "inference"],
)
def test_the_page_on_study_files(tables, rua_command, tmp_path):
    studies.write_study(tmp_path, tables)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "tests.csv").write_text("\n".join(["Peak load (kN)", *map(str, CAPACITIES)]))
    assert rua_command("check", "study.toml")[::2] == (0, "")


@pytest.mark.parametrize("command", ["check", pytest.param("run", marks=pytest.mark.study)])
def test_from_a_spreadsheet_to_a_report(command, rua_command, tmp_path):
    page, book = read(ROOT / "docs" / "command.md"), openpyxl.Workbook()
    (tmp_path / "model.py").write_text(*blocks(page, "python"))
    (tmp_path / "study.toml").write_text(*blocks(page, "toml"))
    for row in [["Simulated tests"], [], ["Specimen", "Capacity (kN)"], *enumerate(CAPACITIES, 1)]:
        book.active.append(row)
    book.save(tmp_path / "tests.xlsx")
    status, output, _ = rua_command(command, "study.toml")
    assert status == 0 and "10 specimens" in output and "kN" in output
    assert (tmp_path / "results" / "report.html").exists() == (command == "run")

"""Tables as the data of calibrations, batches and updates. Nothing is compiled."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_equal

import rua_jax as rua
from rua_jax.calibration.batch.members import named
from rua_jax.calibration.observations import check_data
from rua_jax.io.study_data import read_data
from rua_jax.tables.reader import read_table
from tests.tables.forms import FORMS, matlab_73, source, text, workbook, written

MODEL = SimpleNamespace(outputs=(("peak_load", ()), ("y", (2,))))
LOAD, Y = np.array([1.5, 2.5, 4]), np.array([[1.0, 2], [3, 4], [5, 6]])
DATA = {"peak_load": LOAD, "y": Y}
COLUMNS = {"Y[1]": Y[:, 1], "Peak Load": LOAD, "y[0]": Y[:, 0]}


@pytest.mark.parametrize(
    "content",
    [
        lambda: text(COLUMNS),
        lambda: written(np.savez, **DATA),
        lambda: matlab_73(DATA),
        lambda: pd.DataFrame(COLUMNS).rename_axis("specimen"),
        lambda: pd.DataFrame({"peak_load": LOAD, "y": list(Y)}),
        lambda: xr.Dataset({"y": (("t", "n"), Y.T), "peak_load": ("n", LOAD)}, {"t": [0, 1]}),
        lambda: read_table(COLUMNS),
    ],
)
def test_a_calibration_takes_a_table(content, tmp_path):
    assert_equal(check_data(source(content(), tmp_path / "data"), MODEL), DATA)


def test_all_that_was_passed_over_makes_one_warning(tmp_path):
    path = source("Rig 4\nid,peak_load (kN)\nA,1.5\n", tmp_path / "data.csv")
    with pytest.warns(rua.AnalysisWarning, match="not used: 'id'.*Rig 4.* in kN") as caught:
        assert_equal(check_data(str(path), MODEL), {"peak_load": [1.5]})
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (lambda: pd.DataFrame({"peak_laod": LOAD, "y": list(Y)}), "nearly the output peak_load"),
        (lambda: pd.DataFrame({"y[0]": LOAD}), r"no column 'y\[1\]'"),
        (lambda: pd.DataFrame({"force": LOAD}), "no column named after an output"),
        (lambda: pd.DataFrame({"peak_load": [1, np.nan]}), "row 2 .* missing"),
        (lambda: pd.DataFrame({"peak_load": ["1.250"]}), "option decimal.* read_table"),
        (lambda: xr.Dataset({"y": (("t", "n"), Y.T)}), r"'y\[2\]', but y has shape \(2,\)"),
        (lambda: xr.Dataset({"y": (("a", "t"), Y), "peak_load": ("b", LOAD)}), "no dimension"),
        (lambda: {"Peak Load": LOAD}, "no output 'Peak Load'"),
    ],
)
def test_a_table_that_does_not_suit_the_model_is_refused(data, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        check_data(data(), MODEL)


def test_a_batch_takes_tables_but_not_a_single_one():
    assert named(["a.csv", "b.xlsx"]) == {0: "a.csv", 1: "b.xlsx"}
    dataset = FORMS["Dataset"]({"peak_load": LOAD})
    for single in (pd.DataFrame(COLUMNS), dataset, {"peak_load": dataset["peak_load"]}):
        with pytest.raises(rua.InputError, match="use calibrate"):
            named(single)


def study_data(folder, chosen=None, **stated):
    return read_data(
        folder / "study.toml", {"columns": ["peak_load"], **stated}, MODEL, chosen or {}
    )


def test_a_flag_replaces_the_study_s_option(tmp_path):
    source("Rig 4\npeak_load\n1.250\n9\n", tmp_path / "a.csv")
    found = study_data(
        tmp_path, {"decimal": ",", "skip": None}, file="a.csv", decimal=".", skip=[4]
    )
    assert found.data["peak_load"] == [1250] and "Line 4 ('9')" in found.notes[0]


def test_a_folder_takes_every_format_and_each_option_where_it_has_a_meaning(tmp_path):
    source("peak_load\n1.250\n", tmp_path / "a.csv")
    source(workbook({"A": [["peak_load"], [9]], "B": [["peak_load"], [2]]}), tmp_path / "b.xlsx")
    source(FORMS["npy records"]({"peak_load": [3]}), tmp_path / "c.npy")
    members = study_data(tmp_path, file=".", decimal=",", sheet="B").members
    assert [own.data["peak_load"][0] for own in members.values()] == [1250, 2, 3]
    (tmp_path / "b.xlsx").unlink()
    with pytest.raises(rua.InputError, match="option sheet is only for"):
        study_data(tmp_path, file=".", sheet="B")


@pytest.mark.parametrize(
    "content",
    [
        lambda: workbook(
            {"A": [["span", "peak_load"], [7, 1.5], [None, 2.5], [8, 4]]},
            lambda sheet: sheet.merge_cells("A2:A3"),
        ),
        lambda: written(np.savez, span=["7", "7", "8"], peak_load=LOAD),
        lambda: matlab_73({"span": [7.0, 7, 8], "peak_load": LOAD}),
    ],
)
def test_a_grouped_table_takes_every_format(content, tmp_path):
    source(content(), tmp_path / "all")
    members = study_data(tmp_path, file="all", group="span").members
    found = {name: own.data["peak_load"].tolist() for name, own in members.items()}
    assert found == {"7": [1.5, 2.5], "8": [4]}


@pytest.mark.parametrize("other", ["Süd.", "SÜD", "\uff33üd"])
def test_names_of_groups_that_nearly_agree_are_refused(other, tmp_path):
    path = source(f"span,peak_load\nSüd,1\nSu\u0308d,2\n{other},3\n", tmp_path / "all")
    with pytest.raises(rua.InputError, match=r"line 2 has .* line 4 has"):
        study_data(tmp_path, file=path.name, group="span")
    assert len(study_data(tmp_path, file=path.name, group="span", skip=[4]).members) == 1

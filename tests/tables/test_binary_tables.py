"""What is particular to workbooks, NumPy and MATLAB files, and objects in memory."""

import datetime
import io
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import rua_jax as rua
from rua_jax.tables import matlab
from rua_jax.tables.reader import read_table
from tests.tables.forms import matlab_73, records, source, workbook, written

ROWS = [["id", "x"], ["A", 1.5], ["B", 2.5], ["C", 4]]
X = np.array([1.5, 2.5, 4])


def with_cell(value):
    return workbook({"Tests": [*ROWS, ["D", value]]})


def rewritten(content, old, new):
    """A workbook with a change to its XML that openpyxl would not write."""
    with zipfile.ZipFile(io.BytesIO(content)) as before:
        parts = {name: before.read(name) for name in before.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as after:
        for name, part in parts.items():
            after.writestr(name, part.replace(old, new))
    return file.getvalue()


def saved_formula(formula, value):
    return rewritten(with_cell(7), b"<v>7</v>", f"<f>{formula}</f><v>{value}</v>".encode())


def mat(variables, **options):
    return written(scipy.io.savemat, variables, **options)


def classic_table():
    """The opaque element that MATLAB writes for a table: three names, then an array."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(element(1, name) for name in (b"T", b"MCOS", b"table"))
    file = mat({"a": np.uint32([1])})
    return file[:128] + element(14, element(6, struct.pack("<II", 17, 0)) + names + file[128:])


def declaring(size):
    content = bytearray(with_cell(7))
    struct.pack_into("<I", content, content.index(b"PK\1\2") + 24, size)
    return bytes(content)


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, "")
    return file.getvalue()


FAULTS = {
    "sheet 'Tests', cell B5, .* no saved value": lambda: with_cell("=B2*2"),
    "cell B5, .* formula has no saved value": lambda: saved_formula("B2*2", 0),
    "cell B5, .*SUM.* not a measurement.* 5 to the option skip": lambda: saved_formula(
        "SUM(B2:B4)", 8
    ),
    "cell B5, .* error #DIV/0!": lambda: with_cell("#DIV/0!"),
    "cell B5, .* date.*2024-05-01": lambda: with_cell(datetime.date(2024, 5, 1)),
    "cell B5, .* TRUE is not": lambda: with_cell(True),
    "cell B5, .* empty": lambda: with_cell(None),
    "cell B5, .* 1.25 or 1250.* option decimal": lambda: with_cell("1.250"),
    "cell B4, .* merged into B3:B4": lambda: workbook(
        {"A": ROWS}, lambda s: s.merge_cells("B3:B4")
    ),
    "cell A1, .* merged over": lambda: workbook(
        {"A": [["x"], [1, 2]]}, lambda s: s.merge_cells("A1:B1")
    ),
    "each of 'A', 'B'. Set the option sheet": lambda: workbook({"A": ROWS, "B": ROWS}),
    "unpacks to 4,000 MB": lambda: declaring(4_000_000_000),
    "limit is 1,000,000": lambda: rewritten(
        with_cell(7), b"<v>7</v>", b"<v>7</v>" + b"</c><c>" * 1_000_000
    ),
    r"\.ods.* Save it as": lambda: zipped("content.xml"),
    "holds pickled": lambda: written(np.save, np.array([{}])),
    "'x' is pickled": lambda: written(np.savez, x=np.array([{}])),
    "not that of one array": lambda: 2 * written(np.save, records({"x": X})),
    "row 2 .* is missing": lambda: written(np.savez, x=[1, np.nan]),
    "row 1 .*True is not": lambda: mat({"x": np.array([True, False])}),
    r"row 1 .*2j\) is not": lambda: mat({"x": np.array([1 + 2j])}),
    "row 1 .*False is not": lambda: matlab_73({"x": (np.uint8([0, 1]), "logical")}),
    "holds a MATLAB object.* writetable": classic_table,
    "object, such as a table": lambda: matlab_73({"T": (np.uint32([1]), "table")}),
    "each of its loose arrays, 'old'": lambda: mat({"x": X, "old": {"x": X}}),
    "row 2 .* value is missing": lambda: pd.DataFrame({"x": pd.array([1, None], "Int64")}),
    "row 1 .* not a real number": lambda: pd.DataFrame({"x": np.array([1], "datetime64[ns]")}),
    "row 1 .*1 nanoseconds": lambda: {"x": np.array([1], "timedelta64[ns]")},
    "row 3 .* missing": lambda: {"x": np.ma.masked_equal(X, 4)},
    "2 columns named 'x'": lambda: pd.DataFrame([[1, 2]], columns=["x", "x"]),
    "must be a path": lambda: 3,
}


@pytest.mark.parametrize("complaint", FAULTS)
def test_faults_name_the_place_and_the_cause(read, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        read(FAULTS[complaint](), ["x"])


def test_a_formula_gives_its_saved_value(read):
    assert read(saved_formula("SUM(B2:C2)", 3), ["x"])["x"].tolist() == [*X, 3]


@pytest.mark.parametrize(
    "content",
    [
        lambda: workbook({"Old": [["x"], [9]], "New": ROWS}),
        lambda: mat({"Old": {"x": 9}, "New": {"x": X}}),
        lambda: written(np.savez, Old=records({"x": [9]}), New=records({"x": X})),
    ],
)
def test_the_sheet_option_chooses_and_the_rest_is_named(read, content):
    table = read(content(), ["x"], sheet="new")
    assert table["x"].tolist() == list(X) and "not 'Old'" in table.notes[0]
    with pytest.raises(rua.InputError, match="Did you mean 'New'"):
        read(content(), ["x"], sheet="Neww")


def test_the_only_sheet_with_all_the_columns_is_chosen(read):
    content = workbook({"Old": [["x"], [9]], "New": [["x", "y"], [1, 2]]})
    with pytest.warns(rua.AnalysisWarning, match="from 'New', and not from 'Old'"):
        assert read(content, ["x", "y"])["x"] == [1]


def test_hidden_rows_are_read_and_named(read):
    content = workbook({"A": ROWS}, lambda sheet: sheet.row_dimensions.group(3, hidden=True))
    with pytest.warns(rua.AnalysisWarning, match="hidden or filtered out were read too: 3"):
        assert read(content, ["x"])["x"].tolist() == list(X)
    assert read(content, ["x"], skip=[3])["x"].tolist() == [1.5, 4]


@pytest.mark.parametrize(
    ("content", "option"),
    [
        (lambda: with_cell(1), {"delimiter": ";"}),
        (lambda: with_cell(1), {"encoding": "utf-8"}),
        (lambda: written(np.save, records({"x": X})), {"names": ["x"]}),
        (lambda: written(np.save, records({"x": X})), {"sheet": "x"}),
        (lambda: mat({"x": X}), {"header": 1}),
        (lambda: pd.DataFrame({"x": X}), {"decimal": ","}),
    ],
)
def test_an_option_without_a_meaning_is_refused(read, content, option):
    with pytest.raises(rua.InputError, match=f"option {next(iter(option))} is only for"):
        read(content(), ["x"], **option)


def test_arrays_of_other_lengths_are_named_and_not_paired(read):
    content = written(np.savez, x=X, y=X, time=np.arange(5))
    assert read(content, ["x", "y"]).unused == ["time"]
    with pytest.raises(rua.InputError, match="3 in 'x', 5 in 'time'"):
        read(content, ["x", "time"])
    with pytest.warns(rua.AnalysisWarning, match="not 'time'"):
        assert list(read(content, None)) == ["x", "y"]


def test_objects_report_their_units(read):
    frame = pd.DataFrame([["1,5"], ["2,5"], [4]], columns=pd.MultiIndex.from_tuples([("X", "kN")]))
    for value in (frame, xr.DataArray(X, name="x", attrs={"units": "kN"})):
        table = read(value, ["x"])
        assert (
            table["x"].tolist() == list(X) and "Units were not converted: x in kN." in table.notes
        )


def test_a_scale_is_reported_like_a_unit(read):
    assert "x in 1e-3" in read(xr.DataArray(X, name="x", attrs={"units": "1e-3"}), ["x"]).notes[0]


def test_matlab_version_4_is_known_by_its_suffix(tmp_path):
    assert read_table(source(mat({"x": X}, format="4"), tmp_path / "a.mat"))["x"].tolist() == list(
        X
    )


def test_a_matlab_file_that_crashes_or_stalls_its_reader_costs_only_itself(read, monkeypatch):
    content = bytearray(good := mat({"x": X}))
    # SciPy looks up this type of data in a table, without a check of its range.
    content[good.index(X.tobytes()) - 7] = 0x7F
    with pytest.raises(rua.InputError, match="is damaged"):
        read(bytes(content), ["x"])
    with monkeypatch.context() as patch, pytest.raises(rua.InputError, match="took more than"):
        patch.setattr(matlab, "MOST_SECONDS", 1e-6)
        read(mat({"x": np.zeros(3000, object)}), ["x"])
    assert read(good, ["x"])["x"].tolist() == list(X)

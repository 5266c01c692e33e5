"""Text tables: what is forgiven and said, what is refused, and the options that settle it."""

import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_equal

import rua_jax as rua
from rua_jax.io.results import write_columns
from rua_jax.tables import limits
from rua_jax.tables.reader import read_table
from rua_jax.tables.text import read_bytes

HEADER, BODY = "id,peak_load,life\n", "1,2.5,12000\n2,-0.75,9500.5\n"
CLEAN = HEADER + BODY
NUMBERS = {"peak_load": [2.5, -0.75], "life": [12000, 9500.5]}


def lists(table):
    return {name: values.tolist() for name, values in table.items()}


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.replace("\n", ",\n"), None),
        (CLEAN.replace("\n", "\r\r\n") + "\x1a", None),
        (CLEAN.replace("\n1", "\n#1").replace("\n2", "\n#2"), None),
        (CLEAN.replace(",", "\t\t", 1).replace(",", "\t"), None),
        (CLEAN.replace("12000", "1.2D+04").replace("-", "\u2212"), None),
        (CLEAN.replace("life\n", "life,remark\n").replace("000", '000,"bent,\nthen broke"'), None),
        ("% " + CLEAN.replace(",", " "), None),
        (CLEAN.replace("12000", '"12,000"'), "thousands were read, as in '12,000' for 12000"),
        (CLEAN.replace("\n2", "\n# new rig\n2"), "Line 3 ('# new rig') was left out as a comment"),
        ("Series B\n\n" + CLEAN, "Line 1 ('Series B') was left out above"),
        ("peak_load,kN\nlife,cycles\n" + CLEAN, "Lines 1 ('peak_load,kN'), 2"),
        (HEADER + ",kN,-\n" + BODY, "Units were not converted: peak_load in kN."),
        (HEADER + "-,N/mm²,10^3 cycles\n" + BODY, "peak_load in N/mm², life in 10^3 cycles"),
        (CLEAN.replace("load", "load [kN]"), "peak_load in kN"),
        (CLEAN.replace("load", "load / kN"), "peak_load in kN"),
        (CLEAN.replace("load", "load (MPa m^0.5)"), "peak_load in MPa m^0.5"),
        (CLEAN.replace("id", ""), "no name were not used: 1."),
        (("Prüfung\n" + CLEAN).encode("cp1252"), "code page cp1252"),
    ],
)
def test_what_is_forgiven_is_said(read, content, note):
    table = read(content)
    assert lists(table) == NUMBERS
    assert any(note in own for own in table.notes) if note else not table.notes


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (CLEAN + "Source: the rig's log\n", "Line 4 .* under the table"),
        ("A7,3.5,800\n" + CLEAN, "Line 1 .* above the table"),
        (HEADER + "B7,kN,h\n" + BODY, "Line 2 .* row of units"),
        (CLEAN.replace("id", "").replace("\n2", "\n7"), "no name"),
        (CLEAN + "# 3.5\n", "Line 4 .* comment"),
    ],
)
def test_leaving_out_what_could_be_data_warns(read, content, doubt):
    with pytest.warns(rua.AnalysisWarning, match=doubt):
        assert lists(read(content)) == NUMBERS


@pytest.mark.parametrize("cell", ["n/a", "NA", "<5", "broken", "(broken)", "[n/a]", "-", "?", ""])
@pytest.mark.parametrize("row", ["{0},{0},{0}", "A2,{0},{0}", "A,{0},{0}", "1,{0},h", "A1,{0},12"])
def test_a_damaged_first_row_is_not_a_row_of_units(read, cell, row):
    if first := row.format(cell).strip(","):
        with pytest.raises(rua.InputError, match=r"line 2, column 'peak_load'.* 2 to the option"):
            read(HEADER + row.format(cell) + "\n" + BODY)
    assert lists(read(HEADER + first + "\n" + BODY, skip=[2] if first else None)) == NUMBERS


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (CLEAN.replace("life", "lief"), "no column 'life'. Did you mean 'lief'"),
        (CLEAN.replace("life", "life (std)"), "no column 'life'"),
        (CLEAN.replace("id", "life"), "2 columns named 'life'"),
        ("life (h),peak_load,life (s)\n" + BODY, "2 columns named 'life'"),
        (CLEAN.replace("2.5", ""), "line 2, column 'peak_load': the cell is empty"),
        (CLEAN.replace("12000", "1e999"), "is not a number"),
        (CLEAN.replace("12000", "12_000"), "is not a number"),
        (CLEAN.replace("12000", "10.5-120"), "is not a number"),
        (CLEAN.replace("12000", '"1,200 000"'), "is not a number"),
        (CLEAN.replace("2.5", "2,5"), "line 2: 4 cells"),
        (CLEAN.replace("2.5", '"2,5"'), "line 2, .*'2,5' and '-0.75' .* different decimal marks"),
        (CLEAN.replace(",9500.5", ""), "line 3: 2 cells"),
        ("peak_load,life,remark\n2,5,7\n3,8\n", "line 3: 2 cells"),
        (CLEAN + "Total,1.75,21500.5\n", "line 4: the 'Total' row"),
        (CLEAN + "A3\n", "line 4: 1 cell,"),
        (CLEAN + "\n" + CLEAN, "line 2 holds numbers.* option header"),
        ('peak_load,life,rig\n1,2,"\n3,4,"\n5,6,B\n', "line 2: a quotation mark"),
        ("peak_load life\n1.250 3\n", "could be 1.25 or 1250.*option decimal"),
        ('peak_load,life,rate\n1.250,3,"0,5"\n', "could be 1.25 or 1250"),
        (HEADER, "no measurements"),
        (CLEAN.replace("\n2", "\n# 2"), "line 3: this row starts with #"),
        ("", "is empty"),
        (b"\0\1\2\3" * 9, "not a text file"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old .xls workbook.* Save it as"),
        ("<html><table>", "web page"),
    ],
)
def test_faults_name_the_place_and_the_cause(content, complaint, read):
    with pytest.raises(rua.InputError, match=complaint):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("x\n1.0-100\n-.25+101\n1q2\n", {}, [1e-100, -2.5e100, 100]),
        ("x,y\n1.250,3\n", {}, [1.25]),
        ("x;y\n1.250;3\n", {"decimal": ","}, [1250]),
        ("x, kN\n1,5\n", {"delimiter": ";"}, [1.5]),
        ("y:x\n1:2\n", {"delimiter": ":"}, [2]),
        ("a b\tx\n1\t2\n", {"delimiter": "tab"}, [2]),
        ("y x\n1   2\n", {"delimiter": "space"}, [2]),
        ("x\n1\nTotal\n2\n", {"skip": [3]}, [1, 2]),
        ("x\n7\n1,2\n", {"header": 1, "names": ["y", "x"], "skip": [2]}, [2]),
        ("Rig 4\n# by Ann\n1,2\n", {"names": ["y", "x"]}, [2]),
        ("x\n2\n".encode("cp037"), {"encoding": "cp037"}, [2]),
        ("x\n1,5\n2,5\n3,5\n", {"decimal": ","}, [1.5, 2.5, 3.5]),
        ("X,x\n1,2\n", {}, [2]),
    ],
)
def test_one_column_under_the_options(read, content, options, expected):
    assert read(content, ["x"], **options)["x"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "complaint"),
    [
        ("x, kN\n1,5\n", {}, "line 1: .* option delimiter"),
        ('"x"\n"1" 250\n"2" 300\n"3" 275\n', {}, "line 2: .* the row's number and a value"),
        ("x\n1.5\n", {"decimal": ","}, "line 2, .* decimal comma"),
        ("x,y\n1,2\n", {"names": ["y", "x"]}, "line 1: .* option header to 1"),
        ("n/a\n1\n", {"names": ["x"]}, "line 1, column 'x'"),
        ("1,2,3\n", {"names": ["y", "x"]}, "3 cells, but the option names has 2"),
        ("x\n1\n", {"sheet": "A"}, "option sheet is only for"),
        ("x\n1\n", {"skip": [9]}, "skip has 9, but the last line is 2"),
        ("x\n1\n", {"header": 5}, "line 5 is empty"),
        ("sep=;\nx\n1\n", {"delimiter": ","}, "line 1 says 'sep=;'"),
        ("x\n1\n".encode("utf-16"), {"encoding": "cp1252"}, "marked as utf-16"),
        (b"x\xe9\n1\n", {"encoding": "utf-8"}, "not valid utf-8 at byte 2"),
        ("", {"skip": 2}, r"as in \[2\]"),
        ("", {"skip": [0]}, "at least 1"),
        ("", {"skip": [1], "header": 1}, "both"),
        ("", {"header": True}, "whole number"),
        ("", {"names": "x,y"}, "list of names"),
        ("", {"names": ["x", "x"]}, "more than once"),
        ("", {"encoding": "hex"}, "encoding must"),
        ("", {"delimiter": "comma"}, "delimiter must"),
        ("", {"sheet": 0}, "sheet must"),
        ("", {"decimel": ","}, "Did you mean 'decimal'"),
    ],
)
def test_an_option_is_never_ignored(read, content, options, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        read(content, ["x"], **options)


@pytest.mark.parametrize(
    ("name", "page"), [("Größe", "cp1252"), ("zatížení_ř", "cp1250"), ("нагрузка", "cp1251")]
)
def test_a_wanted_name_settles_the_code_page(read, name, page):
    assert read(f"{name.title()};n\n2,5;1\n".encode(page), [name])[name] == [2.5]


def test_all_columns_are_read_if_none_is_named(read):
    assert list(read("нагрузка;долговечность\n1;2\n".encode("cp1251"), None))[1] == "долговечность"
    content = "rig,load (kN),life,size\nA,1,,12 mm\nB,2,3,14 mm\n"
    with pytest.warns(rua.AnalysisWarning, match=r"'size' \('12 mm'\).* NaN: 1 in 'life'"):
        table = read(content, None)
    assert_equal(lists(table), {"load": [1, 2], "life": [float("nan"), 3]})
    assert table.unused == ["rig", "size"]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("a,b\nbroken,lost\n1,2\n", "line 1 or 2 could be the header"),
        ("a,b\n1,5\n2,3\n4\n", "line 4: 1 cell"),
        ("n/a\n1\n2\n", "no header"),
    ],
)
def test_without_names_to_go_by_a_doubtful_header_is_refused(read, content, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        read(content, None)


def test_a_total_without_a_label_is_pointed_out(read):
    with pytest.warns(rua.AnalysisWarning, match="Line 6 .* sum of those above"):
        read("x\n3\n4\n5\n9\n21\n", ["x"])


def test_limits_refuse_before_reading(read, tmp_path):
    with (path := tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(rua.InputError, match="limit of 100 MB"):
        read_table(path)
    path.write_text("x" * 11)
    assert read_bytes(path, most_bytes=11) == b"x" * 11
    with pytest.raises(rua.InputError, match="larger than the limit"):
        read_bytes(path, most_bytes=10)
    with pytest.raises(rua.InputError, match="limit is 5,000,000"):
        read("x" + "," * 999 + ("\n1" + "," * 999) * 5000, ["x"])


def test_text_is_read_without_the_heavy_libraries(tmp_path):
    (tmp_path / "table.csv").write_text(CLEAN)
    code = f"""
import sys, types
sys.modules["rua_jax"] = package = types.ModuleType("rua_jax")
package.__path__ = [{str(Path(rua.__file__).parent)!r}]
from rua_jax.tables import fleets, ground_motion, reader, variables
reader.read_table("table.csv")
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert not {"jax", "scipy", "pandas", "xarray", "h5py", "openpyxl"} & set(loaded)


def test_names_written_to_csv_stay_text(tmp_path):
    write_columns(tmp_path / "out.csv", {"=1+1": [0.1], "corr(a,b)": [-2.0]})
    assert (tmp_path / "out.csv").read_text().splitlines() == ['\'=1+1,"corr(a,b)"', "0.1,-2.0"]

"""Tables whose cells are all numbers where they should be, but that would be read wrongly."""

import pytest

import rua_jax as rua
from tests.tables.forms import workbook

pytestmark = pytest.mark.filterwarnings("error::rua_jax.AnalysisWarning")

TOP, LOADS = "id,load\nA,1.5\nB,2.5\nC,3.5\n", [1.5, 2.5, 3.5]
ROWS = [["id", "load"], ["A", 1], ["B", 2]]
R_TABLE = "load,note\n1,10.5,\n2,11.5,\n3,12.5,\n"
SPLIT = "id,load,note\nA,950,\nB,1,200\nC,980,ok\n"
SUMMARIES = ["Mean load,2.5", "Std. deviation,1.0", "Mean =,2.5", "n,3", "CV,0.4", "A Total,4"]


def named(*names):
    return {"header": 1, "names": names}


def formatted(*codes, header="load"):
    def change(sheet):
        for line, code in enumerate(codes, 2):
            sheet.cell(line, 2).number_format = code

    return workbook({"Tests": [["id", header], ["A", 0.05], ["B", 6]]}, change)


@pytest.mark.parametrize(
    ("content", "complaint", "options", "expected"),
    [
        *(
            (TOP + row, "line 5: .* 5 to the option skip", {"skip": [5]}, LOADS)
            for row in SUMMARIES
        ),
        (TOP + "Max load,3.5\nn,3\n", "5, 6 to the option skip", {"skip": [5, 6]}, LOADS),
        (TOP + ",2.5\n", "line 5 has no label.* skip", {"skip": [5]}, LOADS),
        ("series,id,load\nS1,A,1\nS1,B,3\nS1,mean,2\n", "line 4.* skip", {"skip": [4]}, [1, 3]),
        (
            workbook({"A": [*ROWS, [], ["Mean load", 1.5], ["Characteristic value", 1.1]]}),
            "5, 6 to the option skip",
            {"skip": [5, 6]},
            [1, 2],
        ),
        (R_TABLE, "line 2.* names", named("row", "load", "note"), [10.5, 11.5, 12.5]),
        (R_TABLE.replace(",", "\t"), "line 2.* names", named("load", "note"), [1, 2, 3]),
        ("load\n2 105\n5 115\n7 125\n", "names", named("row", "load"), [105, 115, 125]),
        ("load\n2 105\n5 115\n7 125\n", "delimiter", {"delimiter": ";"}, [2105, 5115, 7125]),
        ("load\n2,98\n5,115\n7,125\n", "names", named("row", "load"), [98, 115, 125]),
        ("load\n2,98\n5,115\n7,125\n", "delimiter", {"delimiter": ";"}, [2.98, 5.115, 7.125]),
        (formatted("0%"), "B3.* as 6, but row 2 as 5%.* skip", {"skip": [2]}, [6]),
        (formatted('0 "kN"', '0 "N"'), "B3.* 6 N, .* 0.05 kN.* skip", {"skip": [3]}, [0.05]),
        ("id,life,load\n-,h,1\nA,1.5,2\nB,2.5,3\n", "line 2.* skip", {"skip": [2]}, [2, 3]),
        ("size,load\nmm,1\n1.5,2\n2.5,3\n", "line 2.* skip", {"skip": [2]}, [2, 3]),
        (TOP.replace("A", ",1e3\nA"), "line 2.* scales.* skip", {"skip": [2]}, LOADS),
        (SPLIT, "line 3, column 'load': '1,200'.* skip", {"skip": [3]}, [950, 980]),
        (SPLIT, 'delimiter to ","', {"delimiter": ","}, [950, 1, 980]),
        ("id load note\nA 950 ok\nB 1 200\n", '"space"', {"delimiter": "space"}, [950, 1]),
        ("load,life,note\n950,7,\n1,200,8\n", "line 3.* skip", {"skip": [3]}, [950]),
    ],
    ids=lambda value: "xlsx" if isinstance(value, bytes) else None,
)
def test_a_probable_misreading_is_refused_and_the_option_settles_it(
    read, content, complaint, options, expected
):
    with pytest.raises(rua.InputError, match=complaint):
        read(content, ["load"])
    assert read(content, ["load"], **options)["load"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (TOP + ",1.1\n", "Line 5 .* without a label"),
        (TOP + "\nFactor,1.35\n", "Line 6 .* blank line"),
        (TOP + "Result,2.5\n", "Line 5 .* mean of those above"),
        ("load\n1.52\n2.91\n7.33\n3.92\n", "Line 5 .* mean of those above"),
        ("id,load,note\nA,1,\nB,2,\nC,0.7,sd\n", r"summary .* 4 \('sd'\)"),
        ("load\n1e3\n1.5\n2.5\n", "Line 2 .* scale"),
        ("load\n2,10\n5,11\n7,12\n", "row's number"),
        ("size,load,note\nA,1,2.5,\nB,3,4.5,\n", "row's name"),
        ("id,load,note\nA,2,\nB,1,5\nC,3,ok\n", r"two cells, at line 3 \('1,5'\)"),
        ("id,load,unit\nA,1.5,kN\nB,1500,N\n", r"'unit' has several units \('kN', 'N'\)"),
        (formatted("0%", "0.0%", header="load (%)"), "shown as 5%, read as 0.05"),
        (formatted("0.0,", "0.0,"), "shown as 5e-05, read as 0.05"),
        (formatted('0 "kN"'), "row 3 has no unit"),
        (formatted('0 "N"', r"0\ \N", header="load (kN)"), "the header says kN"),
    ],
    ids=lambda value: "xlsx" if isinstance(value, bytes) else None,
)
def test_what_is_only_suspicious_warns(read, content, doubt):
    with pytest.warns(rua.AnalysisWarning, match=doubt):
        read(content, ["load"])


def test_a_table_above_and_to_the_left_is_not_a_title(read):
    def sheet(name):
        return workbook({"A": [*ROWS, [], [None] * 3 + ["no", name], [None] * 3 + ["C", 3]]})

    with pytest.raises(rua.InputError, match=r"row 2 holds numbers.* option header"):
        read(sheet("load"), None)
    with pytest.warns(rua.AnalysisWarning, match="above the table"):
        assert read(sheet("load"), None, header=5)["load"] == [3]
    with pytest.warns(rua.AnalysisWarning, match="above the table"):
        read(sheet("force"), None)


@pytest.mark.parametrize(
    "content",
    [
        *(TOP + f"{id_},4.5\n" for id_ in ["N1", "Max's beam", "min-3", "S-total-2", "n", "SD 2"]),
        TOP + "D,2.5\n",
        TOP + "\nD,4.5\n",
        "id,load\n,1\n,2.5\n,4\n",
        "id,load\nA1,1\nA2,2\nA3,4\n\nB1,3\nB2,5\n",
        "load\n1\n2\n\n4\n5\n",
        "id,load,unit\nA,1,min\nC,2,min\n",
        "id,load\n1,10.5,\n2,11.5,\n",
        "load,life\n950,\n980,200\n",
        "id,load,life\n1,950,7\n900,980,\n",
        "series,load\nS1,1\n,2\n,4\nS2,3\n,5\n,6\n",
        formatted("#,##0.00_);[Red](#,##0.00)", "0.00E+00"),
        formatted('0.00 "kN"', 'General" kN"', header="load (kN)"),
    ],
    ids=lambda value: "xlsx" if isinstance(value, bytes) else None,
)
def test_ordinary_tables_are_read_without_a_warning(read, content):
    read(content, ["load"])

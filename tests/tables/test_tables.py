import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import rua_jax as rua
from rua_jax.io.results import write_columns
from rua_jax.tables.reader import read_table

CLEAN = "id,peak_load,life\n1,2.5,12000\n2,-0.75,9500.5\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, wanted=("peak_load", "life"), **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, wanted, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("Prüfung\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,\n# a comment\n"),
        CLEAN.replace("\n1", "\n#1").replace("\n2", "\n#2"),
        CLEAN.replace("peak_load", " Peak Load "),
        CLEAN.replace("12000", '"12,000"').replace("-", "\u2212"),
        CLEAN.replace("12000", "1.2D+04"),
    ],
)
def test_the_same_numbers_however_it_was_saved(content, read):
    columns = read(content)
    assert_array_equal([columns["peak_load"], columns["life"]], [[2.5, -0.75], [12000, 9500.5]])
    assert columns.unused == ["id"]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (CLEAN.replace("life", "lief"), "no column 'life'. Did you mean 'lief'"),
        (CLEAN.replace("id", "life"), "2 columns named 'life'"),
        (CLEAN.replace("2.5", ""), "line 2, column 'peak_load': the cell is empty"),
        (CLEAN.replace("12000", "n/a"), "line 2, column 'life': 'n/a' is not a number"),
        (CLEAN.replace("12000", "1e999"), "is not a number"),
        (CLEAN.replace("12000", "12_000"), "is not a number"),
        (CLEAN.replace("2.5", "2,5"), "line 2: 4 cells"),
        (CLEAN.replace(",9500.5", ""), "line 3: 2 cells"),
        (CLEAN + "Total,1.75,21500.5\n", "line 4: the 'Total' row"),
        ("peak_load;life\n1.250;3\n", "could be 1.25 or 1250.*option decimal"),
        ("peak_load,life\n", "no measurements"),
        (CLEAN.replace("\n2", "\n# 2"), "line 3: this row starts with #"),
        ("", "is empty"),
        (b"PK\x03\x04\x00\x00", "is damaged"),
    ],
)
def test_faults_name_the_place_and_the_cause(content, complaint, read):
    with pytest.raises(rua.InputError, match=complaint):
        read(content)


def test_the_decimal_option_settles_an_ambiguous_table(read):
    for decimal, value in ((".", 1.25), (",", 1250)):
        assert read("peak_load;life\n1.250;3\n", decimal=decimal)["peak_load"] == [value]
    assert read("life\n1,5\n", ["life"], decimal=",")["life"] == [1.5]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_any_float_comes_back(read, values):
    assert_array_equal(read("\n".join(["x", *map(repr, values)]), ["x"])["x"], values)


@given(st.text(',;\t" \n#.-e0123x\x00é', max_size=30), st.integers(0, len(CLEAN)))
def test_damage_gives_finite_numbers_or_an_input_error(read, junk, place):
    with contextlib.suppress(rua.InputError):
        columns = read(CLEAN[:place] + junk + CLEAN[place:])
        assert np.isfinite([columns["peak_load"], columns["life"]]).all()


def test_names_written_to_csv_stay_text(tmp_path):
    write_columns(tmp_path / "out.csv", {"=1+1": [0.1], "corr(a,b)": [-2.0]})
    assert (tmp_path / "out.csv").read_text().splitlines() == ['\'=1+1,"corr(a,b)"', "0.1,-2.0"]

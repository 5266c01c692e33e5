"""Any table gives the right numbers or an InputError, and never a traceback."""

import contextlib
import functools
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_equal

import rua_jax as rua
from rua_jax.tables.ground_motion import read_ground_motion
from rua_jax.tables.numerals import parse_column, parse_number
from tests.tables.forms import FORMS, source, text

pytestmark = pytest.mark.filterwarnings("ignore::rua_jax.AnalysisWarning")

NAMES = ["load", "peak_stress", "größe", "life", "y[0]"]
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
ROUNDED = st.integers(-(10**9), 10**9).map(lambda n: n / 1000) | st.integers(0, 10**6).map(float)
RECORD = {"time": np.array([0, 0.02, 0.04, 0.06]), "load": np.array([0.25, -1.5, 0.75, 2])}
AT2 = (
    b"PEER\nSimulated\nACCELERATION IN G\nNPTS= 3, DT= .0200 SEC\n .1000E-02 -.25E+00\n .125E+00\n"
)


@st.composite
def tables(draw, values):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    count = draw(st.integers(1, 4))
    return {name: draw(st.lists(values, min_size=count, max_size=count)) for name in names}


@st.composite
def dialects(draw):
    """A table, its bytes, and its decimal mark."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    style = pick("{!r}", "{:.17E}", "{:,.3f}", "{:,}")
    columns = draw(tables(ROUNDED if "," in style else FLOATS))
    delimiter, mark, exponent = pick(",", ";", "\t", "|", " ", "   "), pick(".", ","), pick(*"ED")
    spaced = not delimiter.strip(" ")
    group = pick("," if mark == "." else ".", "'", "\xa0")
    pad, whole = pick("", " "), pick("", ".0", ".000")

    def number(value):
        cell = style.format(value).removesuffix(whole)
        cell = cell.translate(str.maketrans({",": group, ".": mark, "E": exponent}))
        return f'"{cell}"' if delimiter in cell else pad + cell + pad

    case, unit = pick(str, str.title), pick("", " (kN)", " [m/s2]")
    content = text(
        columns,
        delimiter,
        number,
        lambda name: case(name if spaced else name.replace("_", " ")) + unit,
        pick([], ["Tests of the load, in 2024; rig 3", ""], ["# life"]),
        pick([], ["mm"] * len(columns)),
        pick("\n", "\r\n", "\r", "\n\n"),
    )
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32-be", "cp1252")
    return columns, content.encode(encoding), mark


@settings(max_examples=120)
@given(dialects())
def test_a_table_in_any_dialect_comes_back(read, dialect):
    columns, content, mark = dialect
    try:
        table = read(content, list(columns))
    except rua.InputError as error:
        assert "Set the option decimal" in str(error)
        table = read(content, list(columns), decimal=mark)
    assert {name: values.tolist() for name, values in table.items()} == columns


@settings(max_examples=30)
@given(tables(FLOATS), st.sampled_from(["npy records", "npz", "DataFrame", "Dataset", "dict"]))
def test_any_floats_come_back_from_arrays(read, columns, form):
    assert_equal(dict(read(FORMS[form](columns), list(columns))), columns)


def test_the_quick_and_the_full_grammar_agree():
    for parts in itertools.product(["", "1", ".", ",", "e", "D", "-", "+", ";"], repeat=4):
        for mark in ".,":
            cell = "".join(parts)
            assert repr(float(parse_column([cell], mark)[0])) == repr(parse_number(cell, mark))


@functools.cache
def intact(form):
    content = AT2 if form == "AT2" else FORMS[form](RECORD)
    return content.encode() if isinstance(content, str) else content


JUNK = st.binary(max_size=3) | st.text(',;\t" \n#.-e01(', max_size=3).map(str.encode)
EDITS = st.lists(st.tuples(st.integers(0, 9999), st.sampled_from([0, 1, 1, 3, 10**6]), JUNK))
# These carry a checksum of their numbers, so damage can never change one.
CHECKED = ["xlsx", "npz", "mat row vectors"]
UNCHECKED = ["csv", "all at once", "savetxt", "utf-16", "AT2", "npy records"]


@pytest.mark.parametrize("form", [*CHECKED, *UNCHECKED, "mat struct", "mat cells", "mat 7.3"])
@settings(max_examples=20)
@given(edits=EDITS.map(lambda edits: edits[:2]), overwrite=st.booleans())
def test_damage_gives_numbers_or_an_input_error(read, tmp_path_factory, form, edits, overwrite):
    content = intact(form)
    for place, cut, junk in edits:
        place = place * 7919 % max(len(content), 1)
        content = content[:place] + junk + content[place + (len(junk) if overwrite else cut) :]
    with contextlib.suppress(rua.InputError):
        table = read(content, list(RECORD))
        assert np.isfinite([table["time"], table["load"]]).all()
        if form in CHECKED:
            assert_equal(dict(table), RECORD)
    if form in UNCHECKED:
        with contextlib.suppress(rua.InputError):
            assert len(set(map(len, read(content, None).values()))) == 1
        with contextlib.suppress(rua.InputError):
            path = source(content, tmp_path_factory.getbasetemp() / "record")
            assert np.isfinite(read_ground_motion(path, "g")).all()

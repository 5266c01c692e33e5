import numpy as np
import pytest
from numpy.testing import assert_equal

import rua_jax as rua
from rua_jax.imprecise.distribution import cautions
from rua_jax.io.inspection_tables import read_inspection
from rua_jax.tables.options import Reading

GAP = np.nan


@pytest.fixture
def read(tmp_path):
    def unknown(mean):
        return rua.Normal(mean=rua.Normal(mean=mean, std=1), std=1)

    names = {"S": 0.0, "b": 0.0, "h": 0.0, "yield_strength": 0.0, "v": np.zeros(2)}
    inputs = rua.Inputs({name: unknown(mean) for name, mean in names.items()})

    def read(text, decimal=None):
        (tmp_path / "table.csv").write_text(text)
        return read_inspection(tmp_path / "table.csv", inputs, Reading(decimal)).data

    return read


@pytest.mark.parametrize(
    ("text", "data"),
    [
        ("Loads S in 2030\nby;S\nA;1,5\nB;2,5", {"S": [1.5, 2.5]}),
        ("b,h,S\n1,,\nNA,2,", {"b": [1, GAP], "h": [GAP, 2]}),
        ("S\nby;S\nA;1\nB;2", {"S": [1, 2]}),
        ("time,S (MPa)\ns,\n10,45.9", {"S": [45.9]}),
        ("id,h\n,m\nb,0.02\n3,0.03", {"h": [0.02, 0.03]}),
        ("s,S\n1,45.9", {"S": [45.9]}),
        (",Yield Strength,v[1]\n0,3,4", {"yield_strength": [3], "v": [[GAP, 4]]}),
        ("# a note on b\nb h\n1 2", {"b": [1], "h": [2]}),
    ],
)
def test_tables_with_some_of_the_inputs(read, text, data):
    assert_equal(read(text), data)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("load\n37", "no column named after an input"),
        ("time,load\ns,MPa\n30,45.9", "no column named after an input"),
        ("time,depth\nh,m\n30,45.9", "line 1 or 2 could be the header"),
        ("time,s\n30,45.9", "'s' is nearly the input S"),
        ("b (left),h\n1,2", r"'b \(left\)' is nearly the input b.* name it 'b'"),
        ("yield_strenght,h\n1,2", "nearly the input yield_strength"),
        ("v[1],v[2]\n1,2", r"one of 'v\[0\]' to 'v\[1\]'"),
        ("v0,v1,S\n1,2,3", "nearly the input v"),
        ("b\n.18\n.19\n\nb,h\n.2,.03", "line 5"),
        ("id;b;h\n#1;0,18;0,026\n2;0,19;0,03", "starts with #"),
        ("S\n1\n#DIV/0!\n2", "line 3"),
        ("b h\n0.18 0.026\n     0.030 ", "line 3"),
        ("b,h,\n1,.18,.026", "3 cells"),
        ("S\n45,915", "option decimal"),
        ("id,b\n1,2\nMean (m),2", "not a specimen"),
        ("b,h\nNA,NA", "missing"),
    ],
)
def test_tables_that_would_be_misread(read, text, cause):
    with pytest.raises(rua.InputError, match=cause):
        read(text)


def test_repeated_rows_are_known_unless_they_could_be_chance(read):
    grown = read("S,b\n45.915,1\n2,3")
    assert cautions.repeated(grown, [read("h\n1"), read("S,b\n45.915,")], {}) == "update 2"
    assert cautions.repeated(grown, [], {"S": np.array([45.915, 2])}) == "the calibration"
    assert not cautions.repeated(grown, [read("S\n2"), read("S,b\n45.915,3")], {})

"""The forms that measurements may take, and the errors for those that they may not."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rua_jax as rua
from rua_jax import Interval, LogNormal, Normal
from rua_jax.imprecise.distribution.outcome import read_update
from rua_jax.variables.measurements import measurable, read_measurements

NAN = np.nan
UNIT = Normal(mean=0, std=1)
SHIFTED = Normal(mean=Interval(-1, 1), std=1)
MIXED = rua.Inputs(
    {
        "width": SHIFTED,
        "height": LogNormal(mean=1, std=0.2),
        "share": rua.Uniform(low=0, high=Interval(1, 2)),
        "loads": Normal(mean=np.zeros(2), std=Interval(1, 2)),
        "child": Normal(mean=lambda x: x["width"] + x["wear"], std=1),
        "wear": Interval(0, 1),
        "span": 3.0,
    },
    copula=rua.GaussianCopula({("width", "height"): 0.3, ("width", "share"): 0.3}),
)


class Frame:
    def __init__(self, **columns):
        self.keys, self.columns = columns.keys, columns

    def __getitem__(self, name):
        return self.columns[name]


def test_reading_copies_pads_and_is_idempotent():
    height = np.array([1.0, 2.0])
    share = np.ma.masked_array([1, -5, 0], [False, True, False])
    table = read_measurements(MIXED, Frame(height=height, share=share, loads=[[1, None], None]))
    height[0] = 9
    expected = {
        "height": [1, 2, NAN],
        "share": [1, NAN, 0],
        "loads": [[1, NAN], [NAN, NAN], [NAN, NAN]],
    }
    np.testing.assert_equal(table, {name: np.array(rows) for name, rows in expected.items()})
    np.testing.assert_equal(read_measurements(MIXED, table), table)
    assert measurable(MIXED) == {"width": (), "height": (), "share": (), "loads": (2,), "child": ()}


def test_a_table_or_its_path_goes_through_the_reader(tmp_path):
    expected = {"width": [1, NAN], "loads": [[NAN, 2], [NAN, 3]]}
    frame = pd.DataFrame({"Width": [1, None], "loads[1]": [2, 3], "crew": ["A", "B"]})
    frame.to_csv(path := tmp_path / "table.csv", index=False)
    loads = (("row", "k"), expected["loads"])
    dataset = xr.Dataset({"Width": ("row", [1, NAN]), "loads": loads, "crew": ("row", [1, 2])})
    for data in (frame, path, dataset):
        with pytest.warns(rua.AnalysisWarning, match="Columns not used: 'crew'"):
            np.testing.assert_equal(read_measurements(MIXED, data), expected)
    with pytest.raises(rua.InputError, match="distribution of width"):
        read_update(MIXED, ["width"], frame[["Width"]])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1.0, 2.0], "must be a mapping"),
        ({}, "empty"),
        ({"width": [], "loads": []}, "no rows"),
        ({"width": [None, NAN]}, "Every measurement is missing"),
        ({"widht": 1}, "Did you mean 'width'"),
        ({"width.mean": 1}, "unknown parameter"),
        ({"span": 1}, "constant"),
        ({"wear": 1}, "error model"),
        ({"width": [1.0, "2"]}, "not text"),
        ({"width": [1.0, True]}, "not booleans"),
        ({"width": [1j]}, "must be numbers"),
        ({"width": [1, np.inf]}, "row 1 .* infinite"),
        ({"width": [[1, 2]]}, "flat list"),
        ({"loads": [1, 2, 3]}, r"shape \(rows, 2\)"),
        ({"loads": 1}, r"shape \(rows, 2\)"),
        ({"loads": [[1, 2], [3]]}, "different shapes"),
        ({"width": [1, 2], "height": [1, -2]}, r"height = -2 in row 1 .* \(0, inf\)"),
        ({"width": 1, "height": 0}, "impossible"),
        ({"share": [1, 2.5]}, r"row 1 .* \[0, 2\]"),
        ({"share": 0, "width": 1}, "very end"),
        ({"width": [1, 2], "height": [1]}, "Pair the rows.*NaN"),
        ({"width": [1, 2], "child": [1]}, "Pair the rows.*NaN"),
        ({"child": 1}, "conditional on width.*log likelihood"),
        ({"child": [1, 2], "width": [1, NAN]}, "row 1 "),
        ({"height": 1, "width": NAN}, "bear on no unknown.*width, share, loads"),
    ],
)
def test_bad_data_are_refused_by_their_cause(data, message):
    with pytest.raises(rua.InputError, match=message):
        read_measurements(MIXED, data)


def test_an_unknown_correlation_needs_both_variables_on_one_specimen():
    inputs = rua.Inputs({"a": UNIT, "b": UNIT}, copula=rua.GaussianCopula.unknown("a", "b"))
    with pytest.raises(rua.InputError, match="a and b on the same specimen"):
        read_measurements(inputs, {"a": [1, NAN], "b": [NAN, 1]})

from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rua_jax as rua
from rua_jax.tables.ground_motion import read_ground_motion
from tests.tables.forms import FORMS, NAMELESS, source

TIME, VALUES = [0, 0.02, 0.04], [0.001, -0.25, 0.125]
AT2 = "PEER NGA RECORD\nSimulated, 1/1/2000, 90\nACCELERATION TIME SERIES IN UNITS OF G\n"
SIZES = "NPTS=    3, DT=   .0200 SEC,\n"


@pytest.fixture
def read(tmp_path):
    def read(content, unit="g", **options):
        return read_ground_motion(source(content, tmp_path / "record.txt"), unit, **options)

    return read


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("t_s,accel_g\n0,0.001\n0.02,-0.25\n0.04,0.125\n", {}),
        ("0,0.001\n0.02,-0.25\n0.04,0.125", {}),
        ("1999 test\nTime (s)  Acc (g)\n 0.00\t 1.0D-3 \n\n 0.02  -.25\n 0.04\t.125\n", {}),
        ("# Station 117\n# time acc\n0 0.001\n0.02 -0.25\n0.04 0.125\n# end\n", {}),
        ("Zeit;a;\r\n0;0,001;\r\n0,02;-0,25;\r\n0,04;0,125;\r\n;;\r\n".encode("utf-16"), {}),
        ("0 0,001\n0,02 -0,25\n0,04 0,125\n", {}),
        ('"0","0,001"\n"0,02","-0,25"\n"0,04","0,125"\n', {}),
        (",t,a\n,0,0.001\n,0.02,\u22120.25\n,0.04,0.125\n", {}),
        ("0\t\t0.001\n0.02\t-0.25\n0.04\t0.125\n", {}),
        ("acceleration\n0.001\n-0.25\n0.125\n\n", {"step": 0.02}),
        ("0,001\n-0,25\n0,125\n", {"step": 0.02, "decimal": ","}),
        ("NS,EW,t\n9,0.001,0\n9,-0.25,0.02\n9,0.125,0.04\n", {"columns": ["t", "ew"]}),
        ("NS,EW\n9,0.001\n9,-0.25\n9,0.125\n", {"columns": ["EW"], "step": 0.02}),
        (AT2 + SIZES + "  .1000000E-02 -.2500000E+00\n  .1250000E+00\n", {}),
        (AT2 + "   3   0.0200   NPTS, DT\n0.1000E-02-0.2500E+00 0.1250E+00\n", {}),
    ],
)
def test_a_record_is_read_however_it_was_saved(read, content, options):
    time, acceleration = read(content, **options)
    assert_allclose(time, TIME)
    assert_allclose(acceleration / 9.80665, VALUES)


@pytest.mark.parametrize("form", [*FORMS, *(f"{name} without names" for name in NAMELESS)])
def test_a_record_takes_every_form_of_a_table(read, form):
    record = {"t": np.array([0, 0.02, 0.04]), "u": np.array([0.01, -0.25, 0.5])}
    write = FORMS.get(form) or NAMELESS[form.removesuffix(" without names")]
    options = {"names": ["t", "u"]} if "on its side" in form else {}
    # That file also holds a number, which could be the step.
    spare = form == "mat without names"
    with pytest.warns(rua.AnalysisWarning, match="not 'rate'") if spare else nullcontext():
        assert_allclose(read(write(record), "m/s2", **options), list(record.values()))


@pytest.mark.parametrize(
    ("unit", "header", "expected"),
    [("m/s2", "a (m/s²)", 2), ("cm/s2", "acc [gal]", 0.02), ("cm/s2", "a_cm_s2", 0.02)],
)
def test_units_are_converted_and_times_are_kept(read, unit, header, expected):
    assert_allclose(read(f"t,{header}\n1,0\n1.01,2\n", unit), [[1, 1.01], [0, expected]])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "is empty"),
        ("t,a\n", {}, "no rows of numbers"),
        ("a\n(0.1)\n0.2\n0.3\n", {"step": 0.02}, "line 2: .* neither a header"),
        ("a\nabout 0.1\n0.2\n0.3\n", {"step": 0.02}, "line 2: .* neither a header"),
        ("a\n\n0.2\n0.3\n", {"step": 0.02}, "line 2: there is no value"),
        ("0,0.1\n", {}, "fewer than two"),
        ("0,O.1\n0.02,0.2\n0.04,0.3\n", {}, "line 1: .* neither a header"),
        ("nan\n0.2\n0.3\n", {"step": 0.02}, "line 1: .* neither a header"),
        ("t,a\n0,\n0.02,0.2\n0.04,0.3\n", {}, "line 3: 2 cells are filled, but line 2 has 1"),
        ("0,0.1\n0.02,nan\n0.04,0.3\n", {}, "line 2, column 'acceleration'"),
        ("0,0.1\n#0.02,0.2\n0.04,0.3\n", {}, "line 2: this row starts with #"),
        ("#N/A\n0.2\n0.3\n", {"step": 0.02}, "line 1: '#N/A'"),
        ("0.1\n\n0.3\n", {"step": 0.02}, "line 2: there is no value"),
        ("a\n0.1\n\n0.3\n", {"step": 0.02, "columns": ["a"]}, "line 3: there is no value"),
        ("a,b\n0.1,1\n,\n0.3,1\n", {"step": 0.02, "columns": ["a"]}, "line 3: there is no value"),
        ("0.1\n0.2\n#0.3\n", {"step": 0.02}, "line 3: this row starts with #"),
        ("0.1\n0.2\n", {}, "Give their spacing"),
        ("0,1\n0,2\n", {"step": 0.02}, "two columns"),
        ("0,0.1,0.2\n0.02,0.1,0.2\n", {}, "3 columns"),
        ("0,0.1\n0.02,0.2\n0.02,0.3\n", {}, "sample 3 is at 0.02 s"),
        ("0,0.1\n20,0.2\n", {}, "in seconds"),
        ("time (ms),a\n0,0.1\n0.1,0.2\n", {}, "in seconds"),
        ("0,0\n0.02,312.5\n", {}, "Check the unit"),
        ("t,acc (m/s^2)\n0,0\n0.02,1\n", {}, "unit was given as 'g'"),
        ("t,a\ns,m/s2\n0,0\n0.02,1\n", {}, "unit was given as 'g'"),
        ("t,a\nms,g\n0,0\n0.1,1\n", {}, "in seconds"),
        ("t,a (gal)\n0,0\n0.02,1\n", {"columns": ["t", "a"]}, "unit was given as 'g'"),
        ("a\n0.1\n0.2\n0.3\n", {"step": 0.02, "skip": [3]}, "line 3: there is no value"),
        (AT2 + SIZES + ".1 .2 .3\n", {"skip": [1]}, "no option but encoding"),
        (xr.DataArray([0, 1], name="u", attrs={"units": "gal"}), {"step": 0.1}, "given as 'g'"),
        ("t,velocity\n0,0\n0.02,1\n", {}, "does not hold accelerations"),
        ("1.250\n2.500\n", {"step": 0.02}, "could be 1.25 or 1250.*option decimal"),
        (AT2 + SIZES + ".1 .2\n", {}, "2 values, but its NPTS is 3"),
        (AT2 + SIZES + ".1 .2 .3 .4\n", {}, "4 values, but its NPTS is 3"),
        (AT2 + SIZES + ".1 *** .3\n", {}, "line 5"),
        (AT2 + SIZES + ".1 .2 .3\n", {"unit": "m/s2"}, "UNITS OF G"),
        (AT2 + SIZES + ".1 .2 .3\n", {"step": 0.01}, "neither step"),
        ("VELOCITY IN UNITS OF CM/S\n" + SIZES + ".1 .2 .3\n", {}, "does not hold accelerations"),
        ("0,0\n0.02,1\n", {"unit": "m/s^2"}, "Did you mean 'm/s2'"),
        ("0\n1\n", {"step": 0}, "positive number"),
        ("t,a\n0,0\n0.02,1\n", {"columns": ["a"]}, "columns must name"),
    ],
)
def test_a_doubtful_record_is_refused_with_the_cause(read, content, options, cause):
    with pytest.raises(rua.InputError, match=cause):
        read(content, **options)

"""One table gives the same numbers in every form."""

import numpy as np
import pytest
from numpy.testing import assert_equal

import rua_jax as rua
from tests.tables.forms import FORMS, NAMELESS, text


@pytest.fixture(scope="module", params=["simulated", "virkler"])
def columns(request):
    if request.param == "virkler":
        table = np.genfromtxt(request.getfixturevalue("virkler_csv"), delimiter=",", names=True)
        assert len(table) == 68
        return {name: table[name].copy() for name in table.dtype.names}
    rng = np.random.default_rng(0)
    return {
        "specimen": np.arange(1.0, 8),
        "peak_load": rng.normal(0, 900, 7).round(2),
        "life": rng.lognormal(13, 1, 7).round(),
    }


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_numbers(read, columns, form):
    content, wanted = FORMS[form](columns), list(columns)[:0:-1]
    table = read(content, wanted)
    assert list(table) == wanted and len(table.unused) == 1
    assert_equal(dict(table), {name: columns[name] for name in wanted})
    assert_equal(list(read(content, None).values()), list(map(columns.get, _order(form, columns))))


def _order(form, columns):
    """HDF5 lists names in the order of the alphabet."""
    return sorted(columns) if "7.3" in form else columns


@pytest.mark.parametrize("form", NAMELESS)
def test_a_form_without_names_needs_them(read, columns, form):
    content = NAMELESS[form](columns)
    assert_equal(dict(read(content, None, names=list(columns))), columns)
    with pytest.raises(rua.InputError, match="option names"):
        read(content, list(columns))


@pytest.mark.parametrize(("group", "decimal"), [(",", "."), (".", ",")])
def test_whole_numbers_in_thousands_need_the_decimal_mark(read, columns, group, decimal):
    name = list(columns)[-1]
    lives = {"n": columns["specimen"], name: columns[name] % 1e6}
    content = text(lives, "\t", lambda value: f"{value:,.0f}".replace(",", group))
    with pytest.raises(rua.InputError, match=f"line 2, column '{name}'.* option decimal"):
        read(content, [name])
    assert_equal(read(content, [name], decimal=decimal)[name], lives[name])

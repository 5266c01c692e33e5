import datetime
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rua_jax as rua
from rua_jax.io.study import read_study
from rua_jax.io.study_check import check_study
from tests import studies

# The largest of these overflow on their way to being refused.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
ODD = [
    *(0, -1, 1, 2, 0.5, -0.0, 1e-320, 1e300, 10**12, 10**30, math.inf, -math.inf, math.nan, True),
    *("", " ", "r", "g", "FORM", "Normal", "model.py", "table.csv", "\0", "é" * 300, "."),
    *([], [[]], [1], [1, 2], [2, 1], ["r"], ["r", "r"], [1, "a"], [[1], [1, 2]], [{}], [["r"]]),
    *({}, {"": 1}, {"interval": [0, 1]}, {"interval": ["a", []]}, {"variable": "r"}),
    *({"fuzzy": [1, 2, 3]}, {"method": "FORM"}, {"distribution": "Normal", "mean": 1, "std": 1}),
    datetime.date(2030, 1, 1),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("studies")


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@st.composite
def changed_studies(draw):
    """With one value replaced, removed, put in a list, or given under another key of a study."""
    tables = studies.study(draw(st.sampled_from(studies.NAMES)))
    node, key = draw(st.sampled_from(list(places(tables))))
    change = draw(st.sampled_from(["replace"] * 5 + ["remove", "wrap", "borrow"]))
    if change == "remove":
        del node[key]
    elif change == "borrow" and isinstance(node, dict):
        other = studies.study(draw(st.sampled_from(studies.NAMES)))
        lender, name = draw(st.sampled_from([p for p in places(other) if isinstance(p[1], str)]))
        node[name] = lender[name]
    else:
        node[key] = [node[key]] if change == "wrap" else draw(st.sampled_from(ODD))
    return tables


def read_or_refuse(path, then=lambda study: None):
    try:
        then(study := read_study(path))
    except rua.InputError as error:
        assert str(path.parent) in str(error), "the message names no file"
    else:
        assert study.later_sections or study.calibration or study.inference


@settings(max_examples=200)
@given(changed_studies())
def test_a_changed_study_is_checked_or_refused(folder, tables):
    read_or_refuse(studies.write_study(folder, tables), check_study)


@given(st.sampled_from(studies.NAMES), st.floats(0, 1), st.binary(max_size=3), st.integers(0, 300))
def test_a_study_with_damaged_bytes_is_read_or_refused(folder, name, share, added, removed):
    path = studies.write_study(folder, studies.study(name))
    content = path.read_bytes()
    at = int(share * len(content))
    path.write_bytes(content[:at] + added + content[at + removed :])
    read_or_refuse(path)


@given(
    family=st.sampled_from(["Normal", "LogNormal", "Gumbel"]),
    mean=st.floats(1e-6, 1e9),
    cov=st.floats(0.01, 1),
    title=st.text(st.characters(exclude_categories=("Cc", "Cs"))),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_study_says_the_same_however_it_is_saved(
    folder, family, mean, cov, title, encoding, newline
):
    parameters = {"mean": mean, "std": cov * mean}
    tables = {"title": title, "model": {"file": "model.py", "limit_state": "seen"}}
    tables["inputs"] = {"r": {"distribution": family, **parameters}}
    path = studies.write_study(folder, tables)
    path.write_text(studies.text_of(tables), encoding=encoding, newline=newline)
    study = read_study(path)
    assert study.title == title and type(study.inputs["r"]) is getattr(rua, family)
    assert study.inputs["r"].parameters == parameters


@pytest.mark.parametrize(
    ("name", "keys", "value", "complaint"),
    [
        ("known", ["title"], "x" * 10**6, "limit is 1,000,000"),
        ("known", ["failure", "samples"], 1e13, "failure.samples is too large"),
        ("known", ["inputs"], dict.fromkeys(map(str, range(1001)), 1), "1,001 variables"),
        ("known", ["inputs", "area"], [[1] * 101] * 100, "10,100 entries"),
        ("calibration", ["calibration", "samples"], 10**7, "limit is 1,000,000"),
        ("calibration", ["inputs", "r", "bins"], 10**6, "inputs.r.bins is too large"),
        ("design", ["design", "variables", "area", "size"], 10**12, "size is too large"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_too_large_a_study_is_refused(folder, name, keys, value, complaint):
    node = tables = studies.study(name)
    for key in keys[:-1]:
        node = node[key]
    node[keys[-1]] = value
    with pytest.raises(rua.InputError, match=complaint):
        read_study(studies.write_study(folder, tables))


def test_a_constant_may_have_the_name_of_a_limited_option(folder):
    tables = studies.study("known")
    tables["inputs"]["size"] = 1e9
    assert read_study(studies.write_study(folder, tables)).inputs["size"] == 1e9


@pytest.mark.parametrize("depth", [50, 100_000])
def test_deep_nesting_is_refused(folder, depth):
    (folder / "deep.toml").write_text(f"title = {'[' * depth}{']' * depth}")
    with pytest.raises(rua.InputError, match="nested"):
        read_study(folder / "deep.toml")

"""The files in `format_1/` stand for those that users hold. Never write them again."""

import copy
import dataclasses
import functools
import json
import warnings
from pathlib import Path

import arviz
import jax
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rua_jax as rua
from rua_jax.calibration.distances import Distance
from rua_jax.calibration.likelihood import Likelihood
from rua_jax.calibration.sampler import Sampler
from rua_jax.io import saving
from rua_jax.io.archive import read_archive, write_archive
from rua_jax.io.stored_kinds import DISTRIBUTION, KINDS, RESULTS
from rua_jax.reliability.estimate import Method
from rua_jax.result import Recorded
from tests.io.comparing import assert_same, headline
from tests.io.fresh_results import DATA, RECIPES, model

FOLDER = Path(__file__).with_name("format_1")
RECORDED = json.loads((FOLDER / "figures.json").read_text())
# Opening a grid compiles, to check its nodes, and so does saving a formula for the first time.
COMPILING = ("grid", "calibrate_noisy")
PLAIN = [name for name in RECORDED if name not in COMPILING]

# `stored_distribution` stores these by code of its own.
DISTRIBUTION_FIELDS = {
    "GridDistribution": "basis verdict",
    "SampledDistribution": "failures samples_per_draw unknowns weights nan_count valid_share "
    "counted inputs stream updates method on_nan nan_example from_prior problem lost notes",
}


@functools.cache
def stored(name):
    return rua.load(FOLDER / f"{name}.nc")


@functools.cache
def archive(name):
    return read_archive(FOLDER / f"{name}.nc")


def leaves(base):
    """The package's classes below `base` that have none below them."""
    below = [cls for cls in base.__subclasses__() if cls.__module__.startswith("rua_jax.")]
    return {leaf for cls in below for leaf in leaves(cls)} if below else {base}


def field_names(cls):
    return set(getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)])


def test_every_result_method_and_likelihood_has_a_kind():
    public = {value for name in rua.__all__ if isinstance(value := getattr(rua, name), type)}
    chosen = {cls for cls in public if issubclass(cls, Method | Sampler | Likelihood | Distance)}
    needed = chosen | leaves(Recorded) - leaves(rua.FailureDistribution)
    assert len(needed) > 30 and not needed - {kind.cls for kind in KINDS.values()}


def test_every_field_is_stored_or_knowingly_left_out():
    for name, kind in KINDS.items():
        own = set(vars(stored("counts" if name == "counts" else "batch"))) if kind.build else None
        fields = field_names(kind.cls) if own is None else own - {"_provenance"}
        worked_out = {"_a", "_b", "_in_order", "names"} if kind.build else set()
        assert fields - worked_out == {*kind.attributes.values(), *kind.left_out.split()}, name
    for cls in leaves(rua.FailureDistribution):
        common = "code calls earlier calibrated_on "
        assert field_names(cls) == set((common + DISTRIBUTION_FIELDS[cls.__name__]).split())


def test_the_keys_of_format_1_stand_and_each_result_has_a_file():
    keys = json.loads((FOLDER / "keys.json").read_text())
    assert {name: " ".join(sorted(KINDS[name].attributes)) for name in keys} == keys
    assert {archive(name).kind for name in RECORDED} == {*RESULTS, DISTRIBUTION}
    assert {path.stem for path in FOLDER.glob("*.nc")} == set(RECORDED) == set(RECIPES)


@pytest.mark.parametrize("name", RECORDED)
def test_a_file_gives_the_figures_of_the_result_that_was_saved(name):
    result, then = stored(name), dict(RECORDED[name])
    assert str(getattr(result, "status", "")) == then.pop("status")
    assert result.provenance["verb"] == then.pop("verb")
    assert result.provenance["versions"]["rua_jax"] == "0.1.0"
    now = headline(result)
    for figure, values in then.items():
        assert_allclose(now[figure], np.array(values, float), rtol=1e-9, err_msg=figure)


@pytest.mark.parametrize("name", PLAIN)
def test_it_is_saved_again_without_compiling(name, tmp_path, compilations):
    result = stored(name)
    compilations.clear()
    rua.save(result, tmp_path / "again.nc")
    assert not compilations
    assert_same(rua.load(tmp_path / "again.nc"), result)
    with xarray.open_datatree(tmp_path / "again.nc") as tree:
        assert json.loads(tree.attrs["provenance"]) == result.provenance
        assert tree.attrs.get("message") == getattr(result, "message", None)


def test_each_kind_plots():
    first = {archive(name).kind: name for name in reversed(RECORDED) if name != "counts"}
    for name in first.values():
        assert stored(name).plot().axes, name


def test_a_result_that_was_not_ok_says_so_and_shows_no_figures():
    result = stored("probability_nan")
    assert not result.ok and "NaN" in result.message and "NOT OK" in result._repr_html_()
    with xarray.open_datatree(FOLDER / "probability_nan.nc") as tree:
        assert tree.attrs["status"] == "NOT_A_NUMBER" and "figures" not in tree
    with pytest.raises(rua.InputError, match=r"not calibrated.*not finite"):
        stored("batch")["gap"].summary()


def test_xarray_finds_the_figures_by_name():
    def find(name, path, **labels):
        with xarray.open_datatree(FOLDER / f"{name}.nc") as tree:
            return tree[path].sel(labels).values

    assert find("form", "figures/beta") == stored("form").beta
    assert_array_equal(find("form", "design_points/load"), stored("form").samples["load"])
    both = stored("monte_carlo").components
    assert find("monte_carlo", "components/pf", component="down") == both["down"] != both["up"]
    total = stored("sobol")["sum"].total["x"]
    assert find("sobol", "figures/total", output="sum", factor="x") == total
    north = stored("batch")["north"].samples["x.std"]
    assert_array_equal(find("batch", "draws/x.std", data_set="north"), north)
    assert find("batch", "figures/ok").tolist() == [True, False, False]
    assert find("fuzzy", "cuts/upper", alpha=0.5) == stored("fuzzy").uppers[1]
    assert find("design", "design/size") == stored("design").design["size"]


def test_arviz_opens_a_posterior():
    found = arviz.from_netcdf(FOLDER / "calibrate.nc")
    assert_array_equal(found.observed_data["y"], DATA["y"])
    assert_array_equal(
        found.sample_stats.total_log_likelihood[0], stored("calibrate").log_likelihood
    )
    found, posterior = arviz.from_netcdf(FOLDER / "numpyro_nuts.nc"), stored("numpyro_nuts")
    assert found.posterior["mean"].dims == ("chain", "draw", "mean_dim_0")
    assert_array_equal(found.posterior["mean"], posterior.to_arviz().posterior["mean"])
    table = arviz.summary(found, round_to="none")
    assert table["mean"]["mean[1]"] == pytest.approx(posterior.summary()["mean[1]"]["mean"])
    assert found.posterior.sizes["chain"] == 2 and (table["r_hat"] < 1.1).all()


def test_what_needs_the_lost_code_says_what_to_do():
    posterior, own = stored("calibrate"), stored("abc_own_distance")
    refusals = {
        "pass model=": posterior.predictive,
        "nothing to show": lambda: posterior.plot("predictions"),
        "log likelihood of all the data": lambda: rua.infer(lambda x: 0.0, stored("infer_bus")),
        "distance was a Python function": lambda: rua.calibrate(model, own, DATA),
        "same model, features": lambda: rua.calibrate(lambda x: {"z": x["x"]}, own, {"z": [1.0]}),
    }
    for words, attempt in refusals.items():
        with pytest.raises(rua.InputError, match=words):
            attempt()


def test_a_traced_or_vmapped_result_is_refused(tmp_path):
    result = stored("sorm")
    for attempt in (
        lambda: rua.save(jax.tree.map(lambda v: np.stack([v, v]), result), tmp_path / "a.nc"),
        lambda: jax.eval_shape(lambda r: rua.save(r, tmp_path / "a.nc"), result),
    ):
        with pytest.raises(rua.InputError, match="one computed result"):
            attempt()
    assert not list(tmp_path.iterdir())


def places(value, path=()):
    parts = value.items() if isinstance(value, dict) else ()
    for key, part in enumerate(value) if isinstance(value, list) else parts:
        yield (*path, key)
        yield from places(part, (*path, key))


GONE = object()
VALUES = [GONE, None, True, -1, 0, 3, 0.5, float("nan"), "", "OK", "form", [], [1], {}, {"a": 1}]


@settings(max_examples=300)
@given(st.sampled_from([n for n in PLAIN if n != "calibrate_modes"]), st.data())
def test_an_altered_record_gives_a_result_or_an_input_error(name, data):
    record = copy.deepcopy(archive(name).record)
    *path, last = data.draw(st.sampled_from(list(places(record))))
    holder = functools.reduce(lambda value, key: value[key], path, record)
    holder[last] = data.draw(st.sampled_from(VALUES))
    if holder[last] is GONE:
        del holder[last]
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(saving, "read_archive", lambda path: archive(name)._replace(record=record))
        try:
            result = rua.load("altered.nc")
        except rua.InputError as error:
            assert str(error).startswith("altered.nc: ")
        else:
            assert repr(result) and result._repr_html_() and json.dumps(result.provenance)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda fields: fields.pop("status"), "lacks, or should not have: status"),
        (lambda fields: fields.update(status=0), "malformed"),
        (lambda fields: fields.update(doubt=1), "should not have: doubt"),
        (lambda fields: fields["method"].update(kind="later"), "needs a newer rua_jax"),
    ],
)
def test_nothing_is_guessed_or_passed_over(change, words, tmp_path):
    changed = copy.deepcopy(archive("sorm"))
    change(changed.record["result"]["fields"])
    write_archive(tmp_path / "changed.nc", changed)
    with pytest.raises(rua.InputError, match=words):
        rua.load(tmp_path / "changed.nc")

"""Results that were just computed: their provenance, and their way through a file."""

import hashlib
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rua_jax as rua
from rua_jax.execution.digests import digest
from rua_jax.io.saving import save_from_study
from tests.io import fresh_results as cases
from tests.io.comparing import assert_same
from tests.io.fresh_results import COUNTED, DATA, FEW, RANGED, UNIT, fresh, margin, model

CHEAP = ("monte_carlo", "counts", "moment_lp")


def through_a_file(result, folder):
    rua.save(result, folder / "result.nc", overwrite=True)
    return rua.load(folder / "result.nc")


def counted(key=0, **options):
    return rua.failure_probability(margin, UNIT, COUNTED, key=key, **options)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.study] * (n not in CHEAP)) for n in cases.RECIPES]
)
def test_a_result_comes_back_the_same(name, tmp_path):
    result = fresh(name)
    loaded = through_a_file(result, tmp_path)
    assert_same(loaded, result)
    assert loaded.provenance["verb"] and json.dumps(loaded.provenance, allow_nan=False)
    if name not in CHEAP and result._has_plots():
        for plot, draw in result._plots().items():
            if plot != "predictions" and (figure := draw()) is not None:
                assert len(loaded.plot(plot).axes) == len(figure.axes)


def test_provenance_gives_the_seed_that_repeats_the_run():
    result = counted(jax.random.key(5), on_nan="fail")
    record = result.provenance
    assert record["settings"] == {
        "method": {"method": "MonteCarlo", "samples": 2000},
        "on_nan": "fail",
    }
    assert (record["verb"], record["seed"]) == ("failure_probability", [0, 5])
    assert record["versions"]["jax"] == jax.__version__ and record["data_sha256"] is None
    assert_array_equal(counted(np.uint32(record["seed"])).samples["x"], result.samples["x"])
    assert [counted(key).provenance["seed"] for key in (np.int32(3), 2**63)] == [3, 2**63]
    record["settings"].clear()
    assert pickle.loads(pickle.dumps(result)).provenance["settings"]["on_nan"] == "fail"


def test_provenance_is_no_part_of_the_pytree(tmp_path):
    result, other = counted(1), counted(2)
    bare = jax.tree.map(lambda leaf: leaf, result)
    assert jax.tree.structure(result) == jax.tree.structure(other)
    assert digest(bare) == digest(result)
    assert through_a_file(bare, tmp_path).provenance["seed"] is None


@pytest.mark.study
def test_the_result_in_an_error_has_it_too():
    with pytest.raises(rua.AnalysisError) as caught:
        rua.failure_probability(lambda x: jnp.sqrt(x["x"]), UNIT, COUNTED, key=4)
    assert caught.value.result.provenance["seed"] == 4


def test_a_study_is_noted_in_the_file_only(tmp_path):
    result, study = counted(), {"title": "Größe", "seed": 3, "files": {"a.csv": "00"}}
    save_from_study(result, tmp_path / "study.nc", study)
    assert rua.load(tmp_path / "study.nc").provenance == result.provenance | {"study": study}
    assert "study" not in result.provenance


@pytest.mark.study
def test_a_result_from_jit_or_a_member_from_vmap_is_saved(tmp_path):
    def run(key):
        return counted(key, throw=False)

    member = jax.tree.map(lambda leaf: leaf[1], jax.vmap(run)(jnp.arange(2)))
    for result in (jax.jit(run)(1), member):
        assert repr(through_a_file(result, tmp_path)) == repr(counted(1))


@pytest.mark.study
def test_the_digest_is_of_the_numbers_and_follows_them():
    expected = hashlib.sha256(b"y\x0030\x00" + DATA["y"].astype("<f8").tobytes()).hexdigest()
    listed = cases.calibrated(data={"y": DATA["y"].tolist()})()
    spread = rua.failure_distribution(
        margin, listed, rua.Sampling(draws=50, samples=2048), throw=False
    )
    for result in (listed, fresh("batch")["north"], fresh("comparison"), spread):
        assert result.provenance["data_sha256"] == expected
    assert fresh("batch")["far"].provenance["data_sha256"] not in (expected, None)
    assert spread.provenance["settings"]["earlier"] == [listed.provenance]
    assert fresh("calibrate_modes").modes[1].posterior.provenance["seed"] == 7
    first = fresh("sampling")
    later = first.update({"r": [1.0]}).refine(lambda x: x["r"]).provenance
    assert [step["verb"] for step in later["settings"]["steps"]] == ["update", "update", "refine"]
    assert later["data_sha256"] not in (first.provenance["data_sha256"], None)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::rua_jax.AnalysisWarning")
@pytest.mark.parametrize("name", ["calibrate", "calibrate_noisy", "calibrate_modes", "infer_bus"])
def test_a_loaded_posterior_gives_the_same_numbers(name, tmp_path):
    def figures(posterior):
        first = posterior.modes[0].posterior if posterior.modes else posterior
        for inputs in (posterior.most_probable(), first.reduced()):
            yield [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(inputs)]
        yield posterior.predictive(50, model=model).outputs["y"].tolist()
        yield rua.compare_models({"a": posterior, "b": fresh(name)}).log_evidence
        if name != "infer_bus":
            method = rua.Sampling(draws=50, samples=2048)
            yield rua.failure_distribution(g, posterior, method, throw=False).samples.tolist()
        if name == "calibrate":
            yield rua.failure_distribution(g, posterior, rua.SparseGrid(), throw=False).mean
            yield repr(cases.designed(posterior, check=method)())

    def g(x):
        return 2 - (x["load"] if name == "calibrate_noisy" else x["x"])

    assert list(figures(through_a_file(fresh(name), tmp_path))) == list(figures(fresh(name)))


@pytest.mark.study
def test_more_data_for_a_loaded_posterior_are_a_calibration_with_them_all(tmp_path):
    more = {"y": 0.2 + cases.SCORES[::3]}
    later = rua.calibrate(model, through_a_file(fresh("calibrate"), tmp_path), more, FEW)
    whole = rua.calibrate(model, RANGED, {"y": np.concatenate([DATA["y"], more["y"]])}, FEW)
    assert_array_equal(later.samples["x.mean"], whole.samples["x.mean"])
    assert later.provenance["settings"]["earlier"] == [fresh("calibrate").provenance]


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::rua_jax.AnalysisWarning")
def test_they_must_be_reduced_by_the_same_features(tmp_path):
    def history(x):
        return {"y": x["x"] * np.arange(1.0, 9.0)}

    data, error = {"y": np.arange(1.0, 9.0)[None]}, rua.GaussianError(1.0)
    first = cases.calibrated(error, UNIT, history, data, features=rua.WindowRMS(2))()
    loaded = through_a_file(first, tmp_path)
    with pytest.raises(rua.InputError, match="same model, features"):
        rua.calibrate(history, loaded, data, FEW, features=rua.Spectrum(2, phase=False))
    later = rua.calibrate(history, loaded, data, FEW, features=rua.WindowRMS(2), throw=False)
    assert later.fit.observed.shape == (2, 2)


@pytest.mark.study
def test_inputs_with_code_that_cannot_be_saved_give_no_numbers(tmp_path):
    load = rua.Normal(mean=lambda x: jnp.interp(x["x"], np.arange(3.0), np.ones(3)), std=1)
    loaded = cases.calibrated(inputs=rua.Inputs({"x": RANGED["x"], "load": load}))()
    for _ in range(2):
        with pytest.warns(rua.AnalysisWarning, match="distribution of load holds Python code"):
            loaded = through_a_file(loaded, tmp_path)

    def g(x):
        return jnp.where(x["load"] > 2, -1.0, 1.0)

    assert loaded.ok and set(loaded.summary()) == {"x.mean", "x.std"}
    for attempt in (
        lambda: loaded.predictive(model=g),
        lambda: rua.failure_distribution(g, loaded),
        lambda: rua.failure_bounds(g, loaded.reduced()),
        lambda: rua.failure_probability(g, loaded.most_probable()),
        lambda: rua.calibrate(model, loaded, DATA),
    ):
        with pytest.raises(rua.InputError, match="needs the distribution of load"):
            attempt()

import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rua_jax as rua
from rua_jax.execution.provenance import described
from rua_jax.io.archive import read_archive, write_archive
from rua_jax.io.study_failure import read_method
from rua_jax.reliability.probability import METHODS

FIRST, LATER = {"r": [0.3, 0.9]}, {"r": [1.7]}
GRID = rua.SparseGrid(3, inner=rua.MonteCarlo(400_000))


def inputs(**more):
    return rua.Inputs({"r": rua.Normal(mean=rua.Normal(mean=1.5, std=0.3), std=1), **more})


def margin(x):
    return x["r"]


def exact_mean(data):
    precision = 0.3**-2 + len(data)
    return stats.norm.sf((1.5 / 0.3**2 + sum(data)) / precision / (1 + 1 / precision) ** 0.5)


@pytest.fixture(scope="module")
def prior():
    return rua.failure_distribution(margin, inputs(), GRID)


def through_a_file(result, folder):
    rua.save(result, folder / "result.nc")
    return rua.load(folder / "result.nc")


@pytest.mark.parametrize("method", [GRID, rua.Sampling(draws=300)], ids=["grid", "sampling"])
def test_a_loaded_result_is_the_same_and_goes_on_the_same(method, tmp_path):
    result = rua.failure_distribution(margin, inputs(), method).update(FIRST)
    loaded = through_a_file(result, tmp_path)
    assert str(loaded) == str(result) and loaded.error == result.error
    assert_array_equal(loaded.samples, result.samples)
    for step in (lambda r: r.update(LATER), lambda r: r.refine(margin)):
        ours, theirs = step(loaded), step(result)
        assert_allclose(ours.quantile([0.1, 0.9]), theirs.quantile([0.1, 0.9]), rtol=1e-7)
        assert [stage[:2] for stage in ours.history] == [stage[:2] for stage in theirs.history]


@pytest.mark.parametrize("method", ["grid", "sampling"])
def test_files_of_format_1_still_open(method):
    loaded = rua.load(Path(__file__).with_name("format_1") / f"{method}.nc")
    assert loaded.ok and [stage.label for stage in loaded.history] == ["prior", "update 1: 2 rows"]
    for result, data in ((loaded, FIRST["r"]), (loaded.update(LATER), FIRST["r"] + LATER["r"])):
        assert result.mean == pytest.approx(exact_mean(data), rel=2 * result.error)


@pytest.mark.thorough
def test_another_process_updates_it_without_the_model(prior, tmp_path):
    rua.save(prior, tmp_path / "result.nc")
    program = f"import rua_jax as rua; print(rua.load('result.nc').update({FIRST}).mean)"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert float(printed) == pytest.approx(prior.update(FIRST).mean, rel=1e-6)


def test_xarray_opens_it_and_nothing_is_overwritten_unasked(prior, tmp_path):
    path = tmp_path / "result.nc"
    rua.save(prior, str(path))
    with xarray.open_datatree(path) as tree:
        assert_array_equal(tree["node_unknowns"]["r.mean"][:7], prior.nodes.unknowns["r.mean"])
    with pytest.raises(rua.InputError, match="overwrite"):
        rua.save(prior.update(FIRST), path)
    assert len(rua.load(path).history) == 1
    rua.save(prior.update(FIRST), path, overwrite=True)
    assert len(rua.load(path).history) == 2


def test_a_plain_log_likelihood_is_saved_whole(prior, tmp_path):
    result = prior.update(lambda x: -((np.array(FIRST["r"]) - x["r.mean"]) ** 2).sum() / 2)
    many = {"r": stats.norm(0.7).ppf(np.linspace(0.001, 0.999, 999))}
    later = through_a_file(result, tmp_path).update(many)
    assert later.mean == pytest.approx(result.update(many).mean, rel=1e-6)


def test_an_intricate_one_is_saved_as_weighted_points(prior, tmp_path):
    def log_likelihood(x):
        return -jnp.sort((np.array(FIRST["r"]) - x["r.mean"]) ** 2).sum() / 2

    result = prior.update(log_likelihood, updating="quadrature")
    with pytest.warns(rua.AnalysisWarning, match="weighted points stand for the posterior"):
        loaded = through_a_file(result, tmp_path)
    later = loaded.update(LATER)
    assert later.mean == pytest.approx(exact_mean([0.3, 0.9, 1.7]), rel=2 * later.error)
    with pytest.raises(rua.AnalysisError, match="Update an earlier result"):
        loaded.update(lambda x: -(((x["r.mean"] - 1) / 1e-4) ** 2))


@pytest.mark.thorough
def test_a_parameter_that_cannot_be_saved_rules_out_only_what_needs_it(tmp_path):
    child = rua.Normal(mean=lambda x: jnp.interp(x["r"], np.arange(3.0), np.ones(3)), std=1)
    result = rua.failure_distribution(margin, inputs(child=child), GRID)
    with pytest.warns(rua.AnalysisWarning, match="distribution of child holds Python code"):
        loaded = through_a_file(result, tmp_path)
    assert loaded.update(FIRST).mean == pytest.approx(exact_mean(FIRST["r"]), rel=0.05)
    for step in (lambda: loaded.update({"r": 1, "child": 1}), lambda: loaded.refine(margin)):
        with pytest.raises(rua.InputError, match="distribution of child"):
            step()


def test_a_prior_that_no_longer_gives_the_nodes_is_refused(prior, tmp_path):
    rua.save(prior, tmp_path / "result.nc")
    archive = read_archive(tmp_path / "result.nc")
    archive.record["result"]["fields"]["record"]["inputs"]["inputs"][0]["value"]["mean"]["std"] = (
        0.31
    )
    write_archive(tmp_path / "changed.nc", archive)
    with pytest.raises(rua.InputError, match=r"does not give the values of r\.mean"):
        rua.load(tmp_path / "changed.nc")
    with pytest.raises(rua.InputError, match="save takes the result"):
        rua.save(inputs(), tmp_path / "inputs.nc")


@pytest.mark.parametrize("inner", [*(kind() for kind in METHODS), rua.MonteCarlo(target_pf=0.1)])
def test_every_inner_method_is_stored_with_its_options(inner):
    method = rua.SparseGrid(inner=inner, tolerance=0.02)
    assert read_method(described("method", method), [rua.SparseGrid]) == method

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rua_jax as rua
from rua_jax.calibration import checks, projection
from rua_jax.calibration.batch import members, program
from rua_jax.calibration.sampler import Run
from rua_jax.execution import chunks, long_rows
from rua_jax.execution.model import Model
from rua_jax.tracing import as_stream
from tests.fleets import (
    INPUTS,
    OPTIONS,
    assert_exact,
    calibrated,
    draws_of,
    fleet,
    interrupt_after,
    spring,
)
from tests.statistics import SIGMAS

SMALL = rua.TMCMC(samples=200)


@pytest.fixture(scope="module")
def batch():
    return calibrated(fleet(10))


def test_each_member_has_its_exact_posterior_and_evidence(batch):
    assert batch.ok and batch.names == tuple(fleet(10)) and batch[3] is batch["spring 3"]
    for name, data in fleet(10).items():
        assert_exact(batch[name], data)
    summary = batch.summary()
    assert summary["specimens"] == list(range(12, 2, -1))
    assert_allclose(summary["k mean"], draws_of(batch).mean(axis=1))
    assert "spring 9" in str(batch) and batch.calls == sum(p.calls for p in batch)


@pytest.mark.parametrize("cores", [1, 3])
def test_other_members_their_order_and_the_cores_change_nothing_and_compile_nothing(
    batch, cores, compilations, monkeypatch
):
    monkeypatch.setattr(long_rows, "worker_count", lambda: cores)
    more = calibrated(dict(reversed(fleet(40).items())))
    assert_array_equal(draws_of([more[name] for name in batch.names]), draws_of(batch))
    assert not compilations


def test_equal_data_sets_get_their_own_draws_and_a_key_changes_them(batch):
    twice = [fleet(1)["spring 0"]] * 2
    first, second = draws_of(calibrated(twice))
    assert not np.isin(first, [second, draws_of(calibrated(twice, key=1))[0]]).any()


def test_a_bad_data_set_spoils_no_other(batch):
    bad = {
        "gap": {"force": [1.0, np.nan]},
        "misspelt": {"farce": [1.0]},
        "empty": {"force": []},
        "no table": None,
        "scattered": {"force": np.array([0.0, 10.0] * 3)},
    }
    with pytest.warns(rua.AnalysisWarning, match="5 of 15 .* 4 bad data, 1 poor fit"):
        mixed = calibrated(bad | fleet(10))
    assert_array_equal(draws_of(mixed[5:]), draws_of(batch))
    assert not mixed.ok and mixed.status == rua.Status.BAD_DATA
    assert "Did you mean 'force'" in mixed["misspelt"].message and "index 1" in str(mixed["gap"])
    assert np.isnan(draws_of(mixed[:4])).all() and np.isnan(mixed.summary()["k mean"][:4]).all()
    for use in (rua.Posterior.summary, lambda p: rua.failure_distribution(spring, p)):
        with pytest.raises(rua.InputError, match="not calibrated"):
            use(mixed["gap"])
    with pytest.raises(rua.AnalysisError) as raised:
        calibrated(bad | fleet(1), throw=True)
    assert raised.value.result["spring 0"].ok


def test_an_interrupted_batch_goes_on_without_its_finished_members(batch, tmp_path, monkeypatch):
    started = interrupt_after(6, monkeypatch)
    with pytest.raises(KeyboardInterrupt), rua.checkpoint(tmp_path):
        calibrated(fleet(10))
    with pytest.raises(rua.InputError, match="data"), rua.checkpoint(tmp_path):
        calibrated(fleet(11))
    with rua.checkpoint(tmp_path):
        assert_array_equal(draws_of(calibrated(fleet(10))), draws_of(batch))
    assert started == [10, 4]


def test_a_data_set_that_lacks_an_output_with_a_stated_error_is_bad_alone():
    model = Model.of(lambda x: {"a": x["k"], "b": x["k"]}, INPUTS, "the model")
    errors, run = rua.GaussianError({"a": 1.0, "b": 1.0}), Run(as_stream(0), True, False)
    enrol = members.Enrolment(model, INPUTS, SMALL, errors, None, run)
    assert isinstance(enrol(0, {"a": [1.0], "b": [1.0]}), members.Member)
    assert "'b' is not a measured output" in str(enrol(1, {"a": [1.0]}))


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        ({"force": [1.0, 2.0]}, {}, "For a single one, use calibrate"),
        ([], {}, "must hold data sets"),
        ("folder", {}, "must be a list"),
        ({1: {}, "1": {}}, {}, "read the same"),
        ([{"farce": [1.0]}], {}, "No data set is usable.*'force'"),
        (fleet(1), {"chunk": 0}, "chunk must be"),
        (fleet(1), {"client": "somewhere"}, "must be a dask.distributed.Client"),
        (fleet(1), {"likelihood": rua.GaussianError({"farce": 1.0})}, "not a measured output"),
    ],
)
def test_a_faulty_call_is_refused(datasets, options, message):
    with pytest.raises(rua.InputError, match=message):
        calibrated(datasets, **options)


def with_padding(observed, size=40):
    count = observed.shape[1]
    return observed[:, np.arange(size) % count], np.arange(size) < count


@pytest.mark.parametrize(
    ("likelihood", "count", "size"),
    [
        (rua.SyntheticLikelihood(), 23, 40),
        (rua.SyntheticLikelihood(), 6, 14),
        (rua.ABC(rua.Bhattacharyya(whiten=True), width=0.1), 23, 40),
        (rua.ABC(rua.JensenShannon(80), width=0.1), 23, 40),
        (rua.ABC(rua.Wasserstein(), width=0.1), 25, 40),
        (rua.ABC(rua.Mahalanobis(), width=0.1), 23, 40),
        (rua.ABC(rua.Euclidean(), width=0.1), 23, 40),
    ],
)
def test_padding_changes_no_likelihood(likelihood, count, size, rng):
    observed, simulated = rng.gamma(3, size=(2, count)), rng.gamma(3, size=(2, 300))

    @jax.jit
    def both(observed, padding):
        targets = likelihood._target(observed), likelihood._target(*padding)
        return [likelihood._score(target, simulated)[0] for target in targets]

    plain, padded = map(float, both(observed, with_padding(observed, size)))
    assert np.isfinite(plain) and padded == pytest.approx(plain, rel=1e-9)


def test_padding_changes_neither_the_check_nor_the_combinations(rng):
    observed, x = rng.normal(size=(6, 23)), rng.normal(size=(1, 200))
    padded, real = with_padding(observed)
    wild = np.where(real, padded, np.nan)
    assert_allclose(checks._statistics(wild, real), checks._statistics(observed, None))
    y = rng.normal(size=(6, 1)) * x + rng.normal(size=(6, 200))
    assert_allclose(
        projection.best_combinations(x, y, padded, 1, real),
        projection.best_combinations(x, y, observed, 1),
    )


@pytest.mark.thorough
def test_members_taken_together_agree_within_rounding_and_lower_for_cuda(batch, monkeypatch):
    whole, seen = long_rows.as_finished, []
    monkeypatch.setattr(long_rows, "as_finished", lambda *own: seen.append(own) or whole(*own))
    assert_allclose(draws_of(calibrated(fleet(10), chunk=4)), draws_of(batch), rtol=1e-6)
    function, rows, *_ = seen[0]
    assert not function.alone
    step = jax.jit(lambda rows: chunks.map_rows(function, rows, 5))
    flat = jax.jit(lambda *parts: step(program.Rows(*parts)))
    module = jax.export.export(flat, platforms=["cuda"])(*rows).mlir_module()
    assert not any(word in module for word in ("callback", "lapack"))


def own_key(name):
    label = members._label(name)
    return np.asarray(program.random.substream(as_stream(0), label))


@pytest.mark.thorough
def test_a_member_is_what_calibrate_gives_and_goes_on_like_it(rng, compilations):
    def model(scale, x):
        return {"y": scale * jnp.sqrt(x["x"])}

    model = eqx.Partial(model, np.array(2.0))
    inputs = rua.Inputs({"x": rua.LogNormal(mean=rua.Interval(1, 9), std=rua.Interval(0.1, 2))})
    datasets = {str(n): {"y": 2 * rng.lognormal(1.5, 0.2, n) ** 0.5} for n in (60, 25, 11)}
    flat = {"constant": {"y": np.ones(30)}}
    with pytest.warns(rua.AnalysisWarning, match="are constant"):
        batch = rua.calibrate_batch(model, inputs, datasets | flat, SMALL)
    assert sum("_map_chunks" in details["fun_name"] for details in compilations) == 1
    member, alone = (
        batch["25"],
        rua.calibrate(model, inputs, datasets["25"], SMALL, key=own_key("25")),
    )
    assert_allclose(member.samples["x.std"], alone.samples["x.std"], rtol=1e-6)
    assert_allclose(member.fit.check, alone.fit.check, rtol=1e-6)
    assert member.message == alone.message and member.log_evidence == pytest.approx(
        alone.log_evidence
    )
    later = rua.calibrate(model, member, datasets["11"], SMALL)
    assert later.ok and later.fit.observed.shape == (1, 36)
    row = later.summary()["x.mean"]
    assert abs(row["mean"] - np.exp(1.52)) <= SIGMAS * row["std"]


@pytest.mark.study
def test_separate_solutions_are_split_and_a_nan_is_traced_to_its_member(rng):
    def folded(x):
        return {"y": jnp.maximum(-x["x"], 3 * x["x"])}

    inputs = rua.Inputs({"x": rua.Staircase(low=-4.5, high=1.5)})
    datasets = [{"y": rng.normal(3, 0.3, n)} for n in (60, 50)]
    batch = rua.calibrate_batch(folded, inputs, datasets, rua.TMCMC(samples=400))
    assert batch.ok and [len(member.modes) for member in batch] == [2, 2]
    with pytest.warns(rua.AnalysisWarning, match="for example at k"):
        rua.calibrate_batch(lambda x: {"force": jnp.sqrt(x["k"] - 4)}, INPUTS, fleet(2), **OPTIONS)


@pytest.mark.thorough
def test_a_model_outside_jax_takes_the_data_sets_in_turn(batch):
    model = rua.NumPyModel(lambda x: {"force": np.asarray(x["k"])}, vectorized=True)
    datasets = fleet(2)
    found = rua.calibrate_batch(model, INPUTS, datasets, **OPTIONS)
    assert_allclose(draws_of(found), draws_of(batch[:2]), rtol=1e-6)
    with pytest.raises(rua.InputError, match="give the model an executor"):
        rua.calibrate_batch(model, INPUTS, datasets, **OPTIONS, chunk=2)

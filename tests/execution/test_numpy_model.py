import math
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rua_jax as rua
from rua_jax.execution.model import Model
from rua_jax.execution.solvers.halting import stoppable
from tests.statistics import assert_share

FEW = rua.MonteCarlo(samples=500)
PAIR = rua.Inputs({"a": rua.Normal(mean=1, std=1), "v": rua.Normal(mean=np.zeros(2), std=1)})


def frame(x):
    return {"sway": x["a"] + x["v"].sum(axis=-1), "drifts": np.sqrt(np.abs(x["v"]))}


def evaluated(function, samples, inputs=PAIR):
    model = Model.of(function, inputs, "the model")
    return stoppable(lambda: jax.device_get(jax.jit(jax.vmap(lambda x: model(x)))(samples)))()


@pytest.fixture
def samples(rng):
    return {"a": rng.normal(size=300), "v": rng.normal(size=(300, 2))}


def assert_frame(found, samples):
    for name, expected in frame(samples).items():
        assert_array_equal(found[name], expected)


def test_monte_carlo_counts_the_same_samples_as_numpy(unit_normal):
    solver = rua.NumPyModel(lambda x: {"load": math.exp(x["x"])})
    result = rua.failure_probability(lambda x: 2 - solver(x)["load"], unit_normal, FEW, key=3)
    drawn = np.asarray(unit_normal.sample(500, key=3)["x"])
    assert result.pf == np.mean(np.exp(drawn) >= 2)
    assert (result.calls, solver.runs) == (500, 501)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("workers", [0, 3])
def test_outputs_are_learnt_and_do_not_depend_on_the_executor(vectorized, workers, samples):
    with ThreadPoolExecutor(workers or 1) as pool:
        solver = rua.NumPyModel(frame, vectorized=vectorized, executor=pool if workers else None)
        assert_frame(evaluated(solver, samples), samples)
    assert solver.runs == 301


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:Setting `dashboard`")
def test_a_lambda_runs_in_other_processes_and_on_dask(samples):
    distributed = pytest.importorskip("distributed")

    def local(x):
        return {"sway": x["a"] + x["v"].sum(), "drifts": np.sqrt(np.abs(x["v"]))}

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_frame(evaluated(rua.NumPyModel(local, executor=pool), samples), samples)
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        dashboard=False,
    )
    with cluster, distributed.Client(cluster) as client:
        for executor in (client, client.get_executor()):
            assert_frame(evaluated(rua.NumPyModel(local, executor=executor), samples), samples)


def test_a_direct_call_gives_plain_numbers():
    solver = rua.NumPyModel(frame)
    found = solver({"a": 1, "v": [4, -9]})
    assert isinstance(found["sway"], float) and found["sway"] == -4
    assert_array_equal(found["drifts"], [2, 3])
    with pytest.raises(rua.AnalysisError, match="ValueError: math domain error"):
        rua.NumPyModel(lambda x: math.sqrt(x["a"]))({"a": -1})


def test_repeated_rows_and_nan_are_not_run_even_from_two_threads():
    seen = []
    solver = rua.NumPyModel(lambda x: seen.append(x["x"]) or 2 * x["x"], outputs=())
    model = Model(solver, (("x", ()),), "the model")
    run, x = (
        jax.jit(jax.vmap(lambda x: model({"x": x})[""])),
        np.append(np.arange(99.0) % 9, np.nan),
    )
    with ThreadPoolExecutor(2) as pool:
        for values in pool.map(lambda x: np.asarray(run(x)), [x, x]):
            assert_array_equal(values, 2 * x)
    assert sorted(seen) == list(range(9))


def test_a_solver_that_finds_no_answer_gives_nan_and_says_why(unit_normal, caplog):
    def g(x):
        if abs(x["x"]) < 0.025:
            raise RuntimeError("no convergence")
        return 1 - x["x"]

    solver, drawn = rua.NumPyModel(g), np.asarray(unit_normal.sample(500)["x"])
    with pytest.raises(rua.AnalysisError, match="RuntimeError: no convergence") as caught:
        rua.failure_probability(solver, unit_normal, FEW)
    assert caught.value.result.status == rua.Status.NOT_A_NUMBER
    assert "no convergence" in caplog.text
    result, lost = (
        rua.failure_probability(solver, unit_normal, FEW, on_nan="bound"),
        abs(drawn) < 0.025,
    )
    assert_allclose(result.bounds, [np.mean(drawn >= 1), np.mean((drawn >= 1) | lost)])
    assert len(solver.failures) == lost.sum() > 0


@pytest.mark.parametrize("workers", [0, 2])
def test_a_mistake_in_the_function_is_raised_as_itself(workers, samples, caplog):
    def mistaken(x):
        return x["a"] if x["a"] > 0 else x["a"].no_such_thing

    with ThreadPoolExecutor(2) as pool, pytest.raises(AttributeError, match="no_such_thing"):
        evaluated(rua.NumPyModel(mistaken, executor=pool if workers else None), samples)
    assert not caplog.text


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: rua.NumPyModel(3), "takes a function"),
        (lambda: rua.NumPyModel(frame, executor=4), "concurrent.futures"),
        (lambda: rua.NumPyModel(frame, step=0), "standard deviations"),
        (lambda: rua.NumPyModel(frame, outputs="sway"), "outputs must be"),
        (lambda: rua.NumPyModel(frame, cache=__file__), "path of a folder"),
        (lambda: rua.NumPyModel(lambda x: x["A"]), "Did you mean 'a'"),
        (lambda: rua.NumPyModel(lambda x: None), "real numbers"),
        (lambda: rua.NumPyModel(lambda x: x["a"] > 0), "real numbers"),
        (lambda: rua.NumPyModel(lambda x: math.nan), "every trial run"),
        (lambda: rua.NumPyModel(lambda x: x["v"].sum(), vectorized=True), "first axis"),
    ],
)
def test_a_faulty_wrapper_is_named_before_any_work(make, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        Model.of(make(), PAIR, "the model")


def test_without_inputs_the_error_asks_for_outputs(samples):
    solver, shapes = rua.NumPyModel(frame), PAIR.layout.shapes
    with pytest.raises(rua.InputError, match="outputs="):
        Model(lambda x: solver(x)["sway"], shapes, "the model")
    guessed = Model(solver, shapes, "the model")
    with pytest.raises(rua.InputError, match=r"outputs=\{'sway': \(\), 'drifts': \(2,\)\}"):
        stoppable(lambda: jax.device_get(jax.vmap(guessed)(samples)))()
    told = rua.NumPyModel(frame, outputs={"drifts": 2, "sway": ()})
    assert Model(told, shapes, "the model").outputs == (("drifts", (2,)), ("sway", ()))
    assert told.runs == 0


def test_a_model_knows_its_wrappers_even_behind_jit():
    scale = [1.0]
    solver = rua.NumPyModel(lambda x: {"y": scale[0] * x["b"]})
    nested = jax.jit(lambda x: solver({"b": 2 * x["a"]})["y"])
    first = Model.of(nested, PAIR, "g")
    assert first.opaque and not Model.of(lambda x: x["a"], PAIR, "g").opaque
    assert Model.of(nested, PAIR, "g").fingerprint == first.fingerprint
    scale[0] = 2.0
    assert Model.of(nested, PAIR, "g").fingerprint != first.fingerprint


def test_runs_of_an_earlier_analysis_are_not_trusted_without_a_cache(tmp_path):
    file = tmp_path / "limit"
    solver = rua.NumPyModel(lambda x: float(file.read_text()) - x["a"])
    for limit in (1, 2):
        file.write_text(str(limit))
        assert solver({"a": 0.0}) == limit


def test_a_function_that_counts_its_runs_stays_the_same_model(tmp_path, samples):
    class Counted:
        scale, runs = 1.0, 0

        def __call__(self, x):
            self.runs += 1
            return {"y": self.scale * x["a"]}

    function = Counted()
    solver = rua.NumPyModel(function, cache=tmp_path)
    for function.scale, runs in ((1.0, 301), (1.0, 301), (2.0, 602)):
        assert_array_equal(evaluated(solver, samples)["y"], function.scale * samples["a"])
        assert function.runs == runs


def test_runs_without_an_executor_never_overlap():
    busy = threading.Lock()

    def alone(x):
        assert busy.acquire(blocking=False)
        threading.Event().wait(0.001)
        busy.release()
        return x["a"]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda a: rua.NumPyModel(alone)({"a": a}), range(20))) == [*range(20)]


def test_nothing_gives_a_false_zero_gradient(unit_normal):
    solver = rua.NumPyModel(lambda x: 2 - x["x"], outputs=())
    with pytest.raises(rua.InputError, match="needs a derivative"):
        jax.grad(lambda x: solver({"x": x}))(1.0)
    with pytest.raises(rua.InputError, match="needs a derivative"):
        jax.grad(lambda c: rua.failure_probability(lambda x: solver(x) + c, unit_normal).pf)(0.0)
    with pytest.raises(rua.InputError, match="SORM needs"):
        rua.failure_probability(solver, unit_normal, rua.SORM())
    assert solver.runs == 0


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(rua.SubsetSimulation(samples=1000), marks=pytest.mark.study),
        pytest.param(rua.ImportanceSampling(1000), marks=pytest.mark.thorough),
        *(
            pytest.param(method, marks=pytest.mark.study)
            for method in (
                None,
                rua.LineSampling(100),
                rua.CrossEntropy(),
                rua.AKMCS(),
                rua.AKMCMC(),
            )
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_each_method_is_right_and_counts_every_run(method):
    solver = rua.NumPyModel(lambda x: 6 - frame(x)["sway"], vectorized=True, outputs=())
    result = rua.failure_probability(solver, PAIR, method)
    assert abs(np.log(result.pf / stats.norm.sf(5 / 3**0.5))) < 4 * result.cov
    assert solver.runs == result.calls


@pytest.mark.study
def test_bounds_learn_the_outputs_at_the_middle_of_the_ranges():
    inputs = rua.Inputs({"x": rua.Normal(mean=rua.Interval(10, 11), std=1)})
    solver = rua.NumPyModel(lambda x: {"g": np.log(12 / x["x"])}, vectorized=True)
    bounds = rua.failure_bounds(solver, inputs, rua.DoubleLoop(rua.MonteCarlo(4000)))
    assert_share(bounds.lower, stats.norm.sf(2), 4000)
    assert_share(bounds.upper, stats.norm.sf(1), 4000)
    assert solver.runs <= bounds.calls + 1


@pytest.mark.study
@pytest.mark.parametrize("method", [rua.TMCMC(), rua.BUS(), rua.AKBUS()], ids=repr)
def test_the_samplers_take_a_wrapped_likelihood(method, unit_normal):
    solver = rua.NumPyModel(lambda x: -2 * (x["x"] - 1) ** 2, vectorized=True)
    draws = rua.infer(solver, unit_normal, method).samples["x"]
    assert_allclose([draws.mean(), draws.std()], [0.8, 0.2**0.5], atol=0.08)
    with pytest.raises(rua.InputError, match="needs a derivative"):
        rua.infer(solver, unit_normal, rua.NUTS())

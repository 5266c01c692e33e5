import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rua_jax as rua
from rua_jax.execution import chunks
from rua_jax.reliability import monte_carlo
from tests.problems import frame_inputs, frame_mechanisms
from tests.statistics import assert_share

N = 100_000
METHOD = rua.MonteCarlo(samples=N)


def linear(x):
    return 2 - x["x"]


def nan_beyond_two(x):
    return jnp.where(x["x"] > 2, jnp.nan, 1.5 - x["x"])


def test_result_fields(unit_normal):
    result = rua.failure_probability(linear, unit_normal, METHOD, key=1)
    assert_share(result.pf, stats.norm.sf(2), N)
    assert result.ok is True and result.status == rua.Status.OK
    assert result.beta == pytest.approx(stats.norm.isf(result.pf))
    assert result.cov == pytest.approx(np.sqrt((1 - result.pf) / (N * result.pf)))
    posterior = stats.beta(result.counts().failures + 1, N - result.counts().failures + 1)
    assert result.counts().mean == pytest.approx(posterior.mean())
    assert_allclose(result.interval(0.9), posterior.interval(0.9))
    assert f"{result.pf:.4g}" in str(result) and "100,000 model calls" in str(result)


def test_the_interval_holds_the_truth_as_often_as_it_says(unit_normal):
    runs = jax.jit(
        jax.vmap(
            lambda key: rua.failure_probability(
                linear, unit_normal, rua.MonteCarlo(5000), key=key, throw=False
            )
        )
    )(jax.random.split(jax.random.key(0), 1000))
    low, high = runs.interval(0.9)
    assert runs.ok.all() and "1000 of 1000" in runs.message
    assert_share(np.mean((low < stats.norm.sf(2)) & (stats.norm.sf(2) < high)), 0.9, 1000)


def test_it_stops_at_a_target_precision(unit_normal):
    result = rua.failure_probability(linear, unit_normal, rua.MonteCarlo(10**9, target_cov=0.05))
    assert 0.05 / 1.3 < result.cov <= 0.05
    assert result.counts().failures == np.sum(unit_normal.sample(result.calls)["x"] >= 2)
    with pytest.warns(rua.AnalysisWarning, match="short of the target"):
        assert (
            rua.failure_probability(
                linear, unit_normal, rua.MonteCarlo(3000, target_cov=0.05)
            ).calls
            == 3000
        )


@pytest.mark.parametrize(("target", "shown"), [(0.025, True), (0.02, False), (0.99, True)])
def test_it_stops_once_a_target_is_settled(target, shown, unit_normal):
    method = rua.MonteCarlo(10**9, target_pf=target, credibility=0.99)
    result = rua.failure_probability(linear, unit_normal, method)
    credibility = result.counts().cdf(target)
    assert result.calls < 10**6 and f"credibility of {credibility:.4g}" in result.message
    assert credibility >= 0.99 if shown else credibility <= 0.01


@pytest.mark.study
def test_repeated_looks_do_not_show_a_false_target_too_often(unit_normal):
    """The true pf is the target itself, which is where repeated looks mislead most."""
    target, runs = stats.norm.sf(2), 600
    method = rua.MonteCarlo(51_200, target_pf=target, credibility=0.9)
    with pytest.warns(rua.AnalysisWarning, match="ran out"):
        results = [rua.failure_probability(linear, unit_normal, method, key=k) for k in range(runs)]
    shown = np.mean([result.calls < method.samples and result.pf < target for result in results])
    assert 0 < shown <= 0.1 + 4 * np.sqrt(0.09 / runs)


def test_a_series_system_is_reported_by_component():
    inputs = frame_inputs()
    result = rua.failure_probability(frame_mechanisms, inputs, rua.MonteCarlo(400_000), key=3)
    margins = frame_mechanisms(jax.device_get(inputs.sample(400_000, key=3)))
    assert result.components == {name: np.mean(g <= 0) for name, g in margins.items()}
    assert result.pf == np.mean(np.min(list(margins.values()), axis=0) <= 0) > 0


def test_a_vector_is_a_series_system(unit_normal):
    result = rua.failure_probability(lambda x: 2 + jnp.array([1, -1]) * x["x"], unit_normal, METHOD)
    assert list(result.components) == ["g[0]", "g[1]"]
    assert_share(result.pf, 2 * stats.norm.sf(2), N)


def test_nan_is_an_error_with_a_count_and_an_offending_input(unit_normal):
    with pytest.raises(rua.AnalysisError) as caught:
        rua.failure_probability(nan_beyond_two, unit_normal, METHOD)
    result, x = caught.value.result, unit_normal.sample(N)["x"]
    assert not result.ok and result.status == rua.Status.NOT_A_NUMBER
    assert f"{np.sum(x > 2):,} of 100,000" in str(caught.value)
    assert float(re.search(r"x = (\d+\.\d+)", str(caught.value))[1]) > 2


def test_nan_on_request_fails_or_gives_bounds(unit_normal):
    x = np.asarray(unit_normal.sample(N)["x"])
    failed = rua.failure_probability(nan_beyond_two, unit_normal, METHOD, on_nan="fail")
    bounded = rua.failure_probability(nan_beyond_two, unit_normal, METHOD, on_nan="bound")
    assert failed.ok and failed.pf == np.mean(x >= 1.5) and "NaN" in failed.message
    assert bounded.bounds == (np.mean((x >= 1.5) & (x <= 2)), failed.pf)
    assert bounded.interval()[0] < bounded.bounds[0] < failed.interval()[0]


def test_a_broken_conditional_input_is_not_safe_even_if_the_model_hides_it():
    inputs = rua.Inputs(
        {"a": rua.Normal(mean=2, std=1), "b": rua.Normal(mean=0, std=lambda x: x["a"])}
    )
    result = rua.failure_probability(
        lambda x: jnp.where(x["b"] > 99, -1, 1), inputs, METHOD, throw=False
    )
    assert result.status == rua.Status.NOT_A_NUMBER
    assert_share(result.nan_count / N, stats.norm.sf(2), N)


def test_never_fails(unit_normal):
    result = rua.failure_probability(
        lambda x: 1 + x["x"] ** 2, unit_normal, rua.MonteCarlo(2_995_730)
    )
    assert (result.pf, result.beta, result.cov) == (0, np.inf, np.inf)
    assert result.interval(0.95) == (0, pytest.approx(1e-6, rel=1e-6))
    assert "No sample failed" in result.message


def test_always_fails(unit_normal):
    result = rua.failure_probability(lambda x: -1 - x["x"] ** 2, unit_normal, METHOD)
    assert result.ok and result.pf == 1 and result.interval()[1] == 1


def test_the_origin_fails(unit_normal):
    result = rua.failure_probability(lambda x: x["x"] - 1, unit_normal, METHOD)
    assert_share(result.pf, stats.norm.cdf(1), N)
    assert result.beta < 0


def test_plateaus_and_ties(unit_normal):
    result = rua.failure_probability(lambda x: jnp.clip(3 - x["x"], 0, 1), unit_normal, METHOD)
    assert_share(result.pf, stats.norm.sf(3), result.calls)


@pytest.mark.parametrize("samples", [1, 37, 20_011])
def test_awkward_sizes_count_exactly_the_calls_made(samples, unit_normal):
    sizes = []

    def count(values):
        sizes.append(values.size)
        return values

    def g(x):
        return 1 - jax.pure_callback(
            count, jax.ShapeDtypeStruct((), float), x["x"], vmap_method="expand_dims"
        )

    result = rua.failure_probability(g, unit_normal, rua.MonteCarlo(samples))
    assert result.calls == sum(sizes) == samples
    assert result.counts().failures == np.sum(unit_normal.sample(samples)["x"] >= 1)


def test_unused_inputs_change_nothing(unit_normal):
    spare = {f"spare{k}": rua.Gumbel(mean=k, std=1) for k in range(7)}
    crowded = rua.Inputs({**spare, "x": unit_normal["x"]})
    assert (
        rua.failure_probability(linear, crowded, METHOD).pf
        == rua.failure_probability(linear, unit_normal, METHOD).pf
    )


def test_units_change_nothing():
    def margin(x):
        return x["r"] - x["s"]

    def pf(unit):
        variables = {
            "r": rua.Weibull(mean=5 * unit, std=unit),
            "s": rua.LogNormal(mean=3 * unit, std=unit),
        }
        return rua.failure_probability(
            margin, rua.Inputs(variables, correlation={("r", "s"): 0.3}), METHOD
        ).pf

    assert pf(1e9) == pf(1.0) == pf(1e-9) > 0


def test_cores_chunks_jit_and_reuse_change_nothing(unit_normal, monkeypatch):
    def pf(key=5, throw=True):
        return rua.failure_probability(linear, unit_normal, METHOD, key=key, throw=throw).pf

    first = pf()
    assert pf() == jax.jit(lambda key: pf(key, False))(5) == first != pf(6)
    monkeypatch.setattr(chunks, "worker_count", lambda: 3)
    monkeypatch.setattr(monte_carlo, "samples_per_chunk", lambda inputs, samples: 77)
    assert pf() == first


def test_a_result_that_has_left_jit_prints_and_counts(unit_normal):
    method = rua.MonteCarlo(N, target_pf=0.01)
    result = jax.jit(lambda: rua.failure_probability(linear, unit_normal, method, throw=False))()
    assert "credibility" in str(result) and result.counts().samples == result.calls


def test_memory_does_not_grow_with_the_samples(unit_normal):
    def scratch_bytes(samples):
        run = jax.jit(
            lambda key: (
                rua.failure_probability(
                    linear, unit_normal, rua.MonteCarlo(samples), key=key, throw=False
                ).pf
            )
        )
        return run.lower(0).compile().memory_analysis().temp_size_in_bytes

    assert 0 < scratch_bytes(10**12) <= 1.1 * scratch_bytes(10**6)


def test_bad_parameters_under_vmap_get_their_own_status():
    def run(std):
        return rua.failure_probability(
            linear, rua.Inputs({"x": rua.Normal(mean=0, std=std)}), METHOD, throw=False
        )

    results = jax.vmap(run)(jnp.array([1.0, -1.0]))
    assert_array_equal(results.status, [rua.Status.OK, rua.Status.BAD_PARAMETERS])
    assert np.isnan(results.pf[1])


def test_progress_goes_to_standard_error(unit_normal, capsys):
    rua.failure_probability(linear, unit_normal, METHOD)
    assert capsys.readouterr() == ("", "")
    rua.failure_probability(linear, unit_normal, METHOD, progress=True)
    assert "Monte Carlo: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda inputs: rua.MonteCarlo(samples=0), "at least 1"),
        (lambda inputs: rua.MonteCarlo(samples=10.5), "whole number"),
        (
            lambda inputs: rua.failure_probability(linear, inputs, rua.TMCMC()),
            "takes .*rua.MonteCarlo",
        ),
        (
            lambda inputs: rua.failure_probability(linear, inputs, on_nan="bounds"),
            "Did you mean 'bound'",
        ),
        (lambda inputs: rua.failure_probability(linear, {"x": 1}), "must be a rua.Inputs"),
        (
            lambda inputs: rua.failure_probability(linear, rua.Inputs({"x": rua.Interval(0, 1)})),
            "failure_distribution",
        ),
        (
            lambda inputs: rua.failure_probability(linear, inputs, METHOD).interval(95),
            r"in \(0, 1\)",
        ),
        (lambda inputs: jax.jit(lambda: rua.failure_probability(linear, inputs))(), "throw=False"),
    ],
)
def test_bad_arguments(call, complaint, unit_normal):
    with pytest.raises(rua.InputError, match=complaint):
        call(unit_normal)

import tracemalloc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua
from rua_jax.imprecise.output_bounds import output_bounds
from tests.statistics import SIGMAS, assert_share

SAMPLES = 10_000
NORMAL = rua.Normal(mean=0, std=1)


def family(mean=(2, 3), std=(1, 1.5)):
    return rua.Inputs({"x": rua.Normal(mean=rua.Interval(*mean), std=rua.Interval(*std))})


def _powered(scale, power, x):
    return {"plain": scale * x["x"], "powered": x["x"] ** power}


def powered(scale=1.0, power=1.0):
    """Every one shares a compilation."""
    return eqx.Partial(_powered, np.array(scale), np.array(power))


@pytest.fixture(scope="module")
def result():
    return output_bounds(powered(-2.0), family(), draws=20)


def test_the_p_box_of_a_normal_family(result):
    own = result["powered"]
    corners = [stats.norm(mean, std) for mean in (2, 3) for std in (1, 1.5)]
    for y in (0.5, 2.5, 4.5):
        exact = [corner.cdf(y) for corner in corners]
        for estimate, end in zip(own.cdf(y), (min(exact), max(exact)), strict=True):
            assert_share(estimate, end, SAMPLES)
        low, high = own.cdf(y, level=0.9999)
        assert low < min(exact) and max(exact) < high
    for q in (0.05, 0.5, 0.9):
        left, right = own.quantile(q)
        assert_share(max(corner.cdf(left) for corner in corners), q, SAMPLES)
        assert_share(min(corner.cdf(right) for corner in corners), q, SAMPLES)
        exact, (low, high) = [corner.ppf(q) for corner in corners], own.quantile(q, level=0.9999)
        assert low < min(exact) and max(exact) < high
    assert abs(own.area - (1 + 0.5 * np.sqrt(2 / np.pi))) <= SIGMAS * own.area_error < 0.03
    assert np.all(np.abs(np.subtract(own.mean, (2, 3))) <= SIGMAS * np.array(own.mean_error))
    assert max(own.mean_error) < 0.03 and "inner estimates" in str(result)


def test_several_outputs_give_arrays(result):
    assert result.outputs == ("plain", "powered")
    assert_allclose(result.area, result["powered"].area * np.array([2, 1]))
    assert result.cdf([0.0, 1.0, 2.0])[0].shape == (2, 3)
    assert_allclose(result["plain"].edges[0], -2 * result["powered"].edges[1][::-1])
    with pytest.raises(KeyError, match="Did you mean 'plain'"):
        result["plan"]


def test_nothing_is_claimed_beyond_the_samples(result):
    with pytest.raises(rua.InputError, match="no farther tail"):
        result.quantile(1e-6)
    assert result["powered"].quantile(1 / SAMPLES, level=0.95)[0] == -np.inf
    assert result["powered"].cdf(-50, level=0.95)[1] == pytest.approx(1 - 0.025 ** (1 / SAMPLES))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_do_not_matter(result, scale):
    scaled = output_bounds(powered(-2.0 * scale), family(), draws=20)["plain"]
    assert_allclose(scaled.area / scale, result["plain"].area)
    assert_allclose(scaled.area_error / scale, result["plain"].area_error)


def test_new_values_compile_nothing(result, compilations):
    other = output_bounds(powered(3.0), family((1, 4), (0.5, 1)), draws=20, key=1)
    assert other.ok and not compilations


def test_nan_is_an_error_and_gives_no_numbers():
    with pytest.raises(rua.AnalysisError, match=r"NaN.*x = -.*x\.mean = ") as caught:
        output_bounds(powered(power=0.5), family())
    failed = caught.value.result
    assert failed.status == rua.Status.NOT_A_NUMBER and "nan" in str(failed)
    assert np.isnan([failed.area, *failed.cdf(1.0), *failed.quantile(0.5)]).all()


def test_a_mean_that_does_not_exist_is_not_given():
    with pytest.warns(rua.AnalysisWarning, match="of powered is left as NaN"):
        result = output_bounds(powered(power=-1.0), family((0, 1)), draws=20, search="sample")
    assert np.isnan([result["powered"].area, *result["powered"].mean]).all()
    assert np.isfinite(result["plain"].area)
    assert_share(result["powered"].cdf(0.0)[0], stats.norm.cdf(-1), SAMPLES)


@pytest.mark.thorough
def test_memory_does_not_grow_with_the_draws(result):
    peaks = []
    for draws in (130, 1000):
        tracemalloc.start()
        found = output_bounds(powered(), family(), draws=draws, search="sample")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert found.calls == draws * SAMPLES
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.thorough
def test_zero_width_gives_the_precise_answer():
    result = output_bounds(lambda x: x["x"], family((2, 2), (1, 1)), samples=8209, key=3)
    drawn = rua.Inputs({"x": rua.Normal(mean=2, std=1)}).sample(8209, key=3)["x"]
    assert_allclose(result.edges, [np.sort(drawn)] * 2)
    assert result.area == 0 and result.calls == 8209


@pytest.mark.thorough
def test_the_search_finds_an_extreme_inside_many_dimensions():
    centre = np.linspace(0.2, 0.8, 10)
    inputs = rua.Inputs({"x": NORMAL, "e": rua.Fuzzy(np.zeros(10), 0.5, 1)})

    def model(x):
        return x["x"] + jnp.sum((x["e"] - centre) ** 2)

    exact = np.sum(np.maximum(centre, 1 - centre) ** 2)
    result = output_bounds(model, inputs, draws=50, samples=500)
    assert result.area == pytest.approx(exact, rel=1e-3) and "whole support" in result.message
    assert output_bounds(model, inputs, draws=50, samples=500, search="sample").area < 0.98 * exact


@pytest.mark.thorough
def test_an_area_that_is_only_noise_is_within_its_error():
    inputs = rua.Inputs({"a": NORMAL, "b": NORMAL, "turn": rua.Interval(0, 3)})
    result = output_bounds(
        lambda x: jnp.cos(x["turn"]) * x["a"] + jnp.sin(x["turn"]) * x["b"], inputs, draws=50
    )
    assert 0 < result.area < 2 * result.area_error


def test_bad_input():
    model = powered()
    for inputs, options, cause in [
        (rua.Inputs({"x": rua.Moments(mean=1, std=1)}), {}, "x is a Moments"),
        (rua.Inputs({"x": rua.Normal(mean=NORMAL, std=1)}), {}, "x.mean has a prior"),
        (family(), {"samples": 10}, "samples must be"),
        (family(), {"search": "optimise"}, "Did you mean 'optimize'"),
    ]:
        with pytest.raises(rua.InputError, match=cause):
            output_bounds(model, inputs, **options)
    with pytest.raises(rua.InputError, match="outside jit"):
        jax.jit(lambda key: output_bounds(model, family(), key=key, throw=False))(0)


@pytest.mark.thorough
def test_an_exceedance_that_is_mostly_zero_has_a_mean():
    inputs = rua.Inputs({"x": rua.Normal(mean=rua.Interval(0, 0.1), std=1)})
    result = rua.output_bounds(lambda x: jnp.maximum(x["x"] - 2.5, 0), inputs, draws=8)
    gaps = np.array([2.5, 2.4])
    exact = stats.norm.pdf(gaps) - gaps * stats.norm.sf(gaps)
    assert np.all(np.abs(result.mean - exact) <= 4 * np.asarray(result.mean_error))

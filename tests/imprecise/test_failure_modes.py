import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import rua_jax as rua
from rua_jax.imprecise.failure_modes import failure_modes
from tests.statistics import SIGMAS, assert_share

DRAWS, SAMPLES = 64, 10_000
NORMAL = rua.Normal(mean=0, std=1)


def imprecise(low=1.0, high=2.0):
    return rua.Inputs(
        {"r": rua.Normal(mean=rua.Interval(low, high), std=1), "s": rua.Exponential(rate=1)}
    )


def _margins(capacity, power, x):
    return {"bend": x["r"] ** power, "shear": capacity - x["s"]}


def margins(capacity=2.0, power=1.0):
    """Every one shares a compilation."""
    return eqx.Partial(_margins, np.array(capacity), np.array(power))


@pytest.fixture(scope="module")
def result():
    return failure_modes(margins(), imprecise(), draws=DRAWS)


def test_ranges_of_pf(result):
    bend, shear = stats.norm.cdf([-2, -1]), np.exp([-2, -2])
    found = [*result.components["bend"], *result.components["shear"], *result.pf]
    for estimate, exact in zip(found, [*bend, *shear, *(bend + shear - bend * shear)], strict=True):
        assert_share(estimate, exact, SAMPLES)
    low, high = result.interval(0.9999, "bend")
    assert low < bend[0] < 1.4 * low and 0.85 * high < bend[1] < high
    assert "inner estimates" in str(result) and "bend & shear" in str(result)


def test_severity(result):
    exact = {"bend": stats.norm.pdf(1) - stats.norm.sf(1), "shear": np.exp(-2)}
    for name, value in exact.items():
        assert abs(result.severity[name] - value) <= SIGMAS * result.severity_error[name]
    spread = np.sqrt(2 * np.exp(-2) - np.exp(-4))
    assert result.severity_error["shear"] == pytest.approx(spread / np.sqrt(SAMPLES), rel=0.2)


def test_counts_by_mode(result):
    bend, shear = integrate.quad(stats.norm.sf, 1, 2)[0], np.exp(-2)
    exact = {
        ("shear",): shear * (1 - bend),
        ("bend",): bend * (1 - shear),
        ("bend", "shear"): bend * shear,
    }
    assert list(result.counts) == list(exact) and result.trials == DRAWS * SAMPLES
    for mode, share in exact.items():
        assert_share(result.counts[mode] / result.trials, share, result.trials)


def test_points_near_failure_reproduce_g_and_their_density(result):
    for name, near in result.near_failure.items():
        assert_allclose(margins()(near.x)[name], near.g, atol=1e-14)
        density = stats.norm.logpdf(near.x["r"], near.unknowns["r.mean"]) - near.x["s"]
        assert_allclose(near.log_density, density)
        assert len(np.unique(near.g)) == 25 and np.all((near.g > 0) & (near.g < 0.01))


def test_new_values_compile_nothing(result, compilations):
    other = failure_modes(margins(1.5), imprecise(0.5, 1.5), draws=DRAWS, key=1)
    assert other.ok and not compilations


def test_a_parallel_system():
    result = failure_modes(rua.System(margins(), "parallel"), imprecise(), draws=4)
    for estimate, exact in zip(result.pf, stats.norm.cdf([-2, -1]) * np.exp(-2), strict=True):
        assert_share(estimate, exact, SAMPLES)


def test_never_failing_gives_a_limit_and_always_failing_no_points():
    with pytest.warns(rua.AnalysisWarning, match="samples failed for bend, even"):
        result = failure_modes(margins(-1.0), imprecise(9, 10), draws=4)
    assert result.components == {"bend": (0, 0), "shear": (1, 1)}
    assert result.interval(0.95, "bend")[1] == pytest.approx(1 - 0.025 ** (1 / SAMPLES))
    assert len(result.near_failure["shear"].g) == 0


def test_nan_is_never_safe():
    result = failure_modes(margins(power=0.5), imprecise(), throw=False)
    assert result.status == rua.Status.NOT_A_NUMBER and "r = -" in str(result)
    assert np.isnan([*result.pf, *result.interval(), *result.severity.values()]).all()


def test_an_infinite_severity_is_not_given_as_a_number():
    with pytest.warns(rua.AnalysisWarning, match="severity of bend is left as NaN"):
        result = failure_modes(margins(power=-1.0), imprecise(), draws=4)
    assert np.isnan(result.severity["bend"]) and np.isfinite(result.severity["shear"])


@pytest.mark.thorough
def test_zero_width_matches_a_direct_count_of_dependent_samples():
    def inputs(mean):
        variables = {
            "a": rua.Normal(mean=mean, std=1),
            "b": NORMAL,
            "c": rua.Normal(mean=lambda x: x["a"], std=2),
        }
        return rua.Inputs(variables, correlation={("a", "b"): 0.6})

    def g(x):
        return jnp.linspace(0.5, 2, 10) - jnp.tile(jnp.array([x["b"], x["c"]]), 5)

    result = failure_modes(g, inputs(rua.Interval(0, 0)), samples=3001, nearest=100, key=2)
    x = inputs(0.0).sample(3001, key=2)
    values = np.asarray(jax.vmap(g)(x))
    assert result.calls == 3001 and result.pf == ((values <= 0).any(axis=1).mean(),) * 2
    assert_allclose(list(result.severity.values()), np.maximum(-values, 0).mean(axis=0))
    modes = [tuple(f"g[{k}]" for k in np.flatnonzero(row <= 0)) for row in values]
    assert result.counts == {mode: modes.count(mode) for mode in set(modes) - {()}}
    density = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).logpdf(np.c_[x["a"], x["b"]])
    density += stats.norm.logpdf(x["c"], x["a"], 2)
    nearest = np.argsort(np.where(values[:, 9] > 0, values[:, 9], np.inf))[:100]
    best = nearest[np.argsort(-density[nearest])[:25]]
    assert_allclose(result.near_failure["g[9]"].x["a"], x["a"][best])
    assert_allclose(result.near_failure["g[9]"].log_density, density[best], rtol=1e-6)


@pytest.mark.thorough
def test_the_search_reaches_failure_that_no_draw_meets_and_counts_its_calls():
    seen = []

    def g(x):
        jax.debug.callback(lambda: seen.append(1))
        return 1 + 200 * jnp.sum((x["e"] - 0.3) ** 2) - x["x"]

    inputs = rua.Inputs({"x": NORMAL, "e": rua.Interval(np.zeros(6), 1)})
    result = failure_modes(g, inputs, draws=16, samples=2000)
    assert not result.counts and result.pf[0] == 0
    assert_share(result.pf[1], stats.norm.sf(1), 2000)
    jax.effects_barrier()
    # The callback reads no sample, so it runs once for all those of a place.
    assert result.calls == 2000 * len(seen)


def test_bad_input():
    for inputs, options, cause in [
        (rua.Inputs({"r": rua.DempsterShafer([(0, 1)])}), {}, "r is a DempsterShafer"),
        (rua.Inputs({"r": rua.Normal(mean=NORMAL, std=1)}), {}, "r.mean has a prior"),
        (imprecise(), {"nearest": 10}, "nearest must be a whole number of at least 25"),
        (imprecise(), {"draws": 0}, "draws must be"),
    ]:
        with pytest.raises(rua.InputError, match=cause):
            failure_modes(margins(), inputs, **options)

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rua_jax as rua
from tests.statistics import SIGMAS

SCORES = np.array([-20, -8, -2.5, -0.4, 0, 0.7, 3, 8, 20.0])

CASES = {
    "Normal": (rua.Normal(mean=3, std=2), stats.norm(3, 2)),
    "LogNormal": (rua.LogNormal.from_log(log_mean=1, log_std=0.4), stats.lognorm(0.4, 0, np.e)),
    "Gumbel": (rua.Gumbel.from_location_scale(location=50, scale=8), stats.gumbel_r(50, 8)),
    "Weibull": (rua.Weibull.from_shape_scale(shape=2.5, scale=3), stats.weibull_min(2.5, 0, 3)),
    "Frechet": (rua.Frechet.from_shape_scale(shape=4, scale=3), stats.invweibull(4, 0, 3)),
    "Gamma": (rua.Gamma.from_shape_scale(shape=2.5, scale=3), stats.gamma(2.5, 0, 3)),
    "Uniform": (rua.Uniform(low=0, high=3), stats.uniform(0, 3)),
    "Exponential": (rua.Exponential(rate=4), stats.expon(0, 0.25)),
    "Beta": (rua.Beta(alpha=2, beta=30, low=0, high=4), stats.beta(2, 30, 0, 4)),
    "Triangular": (rua.Triangular(low=0, mode=1, high=4), stats.triang(0.25, 0, 4)),
    "StudentT": (rua.StudentT(df=5, location=1, scale=2), stats.t(5, 1, 2)),
    "Truncated": (
        rua.Truncated(rua.Normal(mean=3, std=2), low=1),
        stats.truncnorm(-1, np.inf, 3, 2),
    ),
}
each_case = pytest.mark.parametrize(("ours", "reference"), CASES.values(), ids=CASES)


def quantiles(reference, u):
    return np.where(u < 0, reference.ppf(stats.norm.cdf(u)), reference.isf(stats.norm.sf(u)))


@each_case
def test_far_tails_agree_with_scipy(ours, reference):
    expected = quantiles(reference, SCORES)
    if isinstance(ours, rua.Truncated):
        # SciPy's truncated normal loses the far upper tail; the normal's own does not.
        expected = stats.norm(3, 2).isf(stats.norm.sf(SCORES) * stats.norm.sf(-1))
    if isinstance(ours, rua.Triangular):  # the same holds for its triangle
        expected[-2:] = 4 - np.sqrt(12 * stats.norm.sf(SCORES[-2:]))
    assert_allclose(ours.from_normal(SCORES), expected, rtol=1e-10)


@each_case
def test_cdf_sf_density_and_icdf(ours, reference):
    x = np.append(
        quantiles(reference, np.array([-6, -2.5, -0.4, 0.7, 3, 6])), [-1.0, -np.inf, np.inf]
    )
    with np.errstate(all="ignore"):
        log_density = np.where(np.isinf(x), -np.inf, reference.logpdf(x))
    assert_allclose(ours.cdf(x), reference.cdf(x), rtol=1e-6)
    assert_allclose(ours.sf(x), reference.sf(x), rtol=1e-6)
    assert_allclose(ours.log_prob(x), log_density, rtol=1e-10)
    p = np.array([0, 1e-9, 0.1, 0.5, 0.9, 1, -0.1, 1.1, np.nan])
    assert_allclose(ours.icdf(p), reference.ppf(p), rtol=1e-9)


@pytest.mark.parametrize(
    "name",
    ["Normal", "LogNormal", "Gumbel", "Weibull", "Frechet", "Gamma", "Exponential", "StudentT"],
)
def test_tail_probabilities_keep_their_digits(name):
    ours, _ = CASES[name]
    x = ours.from_normal(SCORES)
    assert_allclose(ours.cdf(x), stats.norm.cdf(SCORES), rtol=1e-10)
    assert_allclose(ours.sf(x), stats.norm.sf(SCORES), rtol=1e-10)


DIFFERENTIABLE = {name: case[0] for name, case in CASES.items()} | {
    "Weibull by moments": rua.Weibull(mean=10, std=3),
    "Frechet by moments": rua.Frechet(mean=10, std=3),
    "Staircase": rua.Staircase(low=1, high=3, mean=1.8, variance=0.05, skewness=0.4, kurtosis=2.9),
}


@pytest.mark.parametrize("distribution", DIFFERENTIABLE.values(), ids=DIFFERENTIABLE)
def test_gradients_in_every_parameter_and_in_the_score(distribution):
    def value(distribution, u):
        return distribution.from_normal(u) @ np.arange(1.0, 10.0)

    u = np.array([-3, -2, -1, -0.3, 0, 0.3, 1, 2, 3.0])
    by_parameter, by_score = jax.jit(jax.grad(value, (0, 1)))(distribution, u)
    for key, gradient in by_parameter.parameters.items():
        up, down = (
            value(
                eqx.tree_at(
                    lambda d, key=key: d.parameters[key],
                    distribution,
                    replace_fn=lambda p, h=h: np.array(p + h),
                ),
                u,
            )
            for h in (1e-7, -1e-7)
        )
        assert float(gradient) == pytest.approx(float(up - down) / 2e-7, rel=1e-4, abs=1e-5), key
    density = np.exp(distribution.log_prob(distribution.from_normal(u)))
    assert_allclose(by_score, np.arange(1, 10) * stats.norm.pdf(u) / density, rtol=1e-8)


@pytest.mark.parametrize("family", [rua.LogNormal, rua.Gumbel, rua.Weibull, rua.Frechet, rua.Gamma])
def test_mean_and_std_are_those_of_the_variable(family):
    std = 7 * np.array([[1e-3], [0.05], [0.3], [0.8]])
    u = np.linspace(-30, 30, 601)
    x, weights = np.asarray(family(mean=7, std=std).from_normal(u)), stats.norm.pdf(u) / 10
    assert_allclose(x @ weights, 7, rtol=1e-9)
    assert_allclose(np.sqrt((x - 7) ** 2 @ weights), std.ravel(), rtol=1e-8)


def test_beta_from_mean_and_std():
    reference = stats.beta(2, 30, 0, 4)
    ours = rua.Beta(mean=reference.mean(), std=reference.std(), high=4)
    assert ours.cdf(0.3) == pytest.approx(reference.cdf(0.3))


@given(st.floats(-2, 6), st.floats(-2, 5), st.floats(-8, 8))
def test_gamma_and_beta_quantiles_for_any_shape(log_a, log_b, u):
    a, b, scores = 10**log_a, 10**log_b, np.full(len(SCORES), u)
    gamma = rua.Gamma.from_shape_scale(shape=a, scale=1).from_normal(scores)[0]
    assert gamma == pytest.approx(quantiles(stats.gamma(a), u), rel=1e-6, abs=1e-290)
    beta = rua.Beta(alpha=a, beta=b).from_normal(scores)[0]
    assert beta == pytest.approx(quantiles(stats.beta(a, b), u), rel=1e-6, abs=1e-290)


@pytest.mark.parametrize(("low", "high"), [(3, 4), (96, 97)])
def test_far_truncation(low, high):
    ours = rua.Truncated(rua.Normal(mean=50, std=1), low=low, high=high)
    reference = stats.truncnorm(low - 50, high - 50, 50)
    x = np.asarray(rua.Inputs({"x": ours}).sample(5000)["x"])
    assert ((x >= low) & (x <= high)).all()
    assert abs(x.mean() - reference.mean()) < SIGMAS * x.std() / np.sqrt(5000)
    assert_allclose(ours.cdf(x[:9]), reference.cdf(x[:9]), rtol=1e-8)
    assert_allclose(ours.log_prob(x[:9]), reference.logpdf(x[:9]), rtol=1e-8)


def test_truncation_of_a_family_with_limits_of_its_own():
    ours = rua.Truncated(rua.Uniform(low=0, high=10), low=-5, high=4)
    assert_allclose(ours.icdf(np.array([0, 0.25, 1])), [0, 1, 4])


def test_staircase_functions_agree_with_each_other_and_with_its_moments():
    ours = DIFFERENTIABLE["Staircase"]
    x = np.linspace(1, 3, 20_001)
    middles = (x[1:] + x[:-1]) / 2
    masses = np.exp(ours.log_prob(middles)) * 1e-4
    assert_allclose(np.cumsum(masses), ours.cdf(x[1:]), atol=1e-9)
    assert_allclose(ours.cdf(x[1:]) + ours.sf(x[1:]), 1)
    standard = (middles - 1.8) / np.sqrt(0.05)
    assert_allclose([masses @ standard**k for k in range(5)], [1, 0, 1, 0.4, 2.9], atol=1e-6)
    assert_allclose(ours.cdf(ours.from_normal(SCORES[2:-2])), stats.norm.cdf(SCORES[2:-2]))


def test_the_entropy_staircase_with_normal_moments_is_nearly_normal():
    ours = rua.Staircase(
        low=-8, high=8, mean=0, variance=1, skewness=0, kurtosis=3, bins=400, objective="entropy"
    )
    u = np.array([-7, -3, 0, 3, 7.0])
    assert_allclose(ours.from_normal(u), u, atol=5e-3)


def test_every_family_samples_its_own_distribution():
    samples = rua.Inputs({name: case[0] for name, case in CASES.items()}).sample(5000)
    for name, (_, reference) in CASES.items():
        assert stats.kstest(samples[name], reference.cdf).pvalue > 1e-4, name


def test_a_bad_parameter_under_jit_gives_nan():
    assert_array_equal(jax.jit(lambda std: rua.Normal(mean=0, std=std).cdf(1.0))(-1.0), np.nan)


@pytest.mark.parametrize(
    ("variable", "complaint"),
    [
        (rua.Normal(mean=0, std=-1), "std must be above 0"),
        (rua.Normal(mean=np.nan, std=1), "mean must be finite"),
        (rua.Normal(mean=0, std=rua.Interval(-1, 1)), "std must be above 0"),
        (rua.Normal(mean=rua.Normal(mean=0, std=0), std=1), "std must be above 0"),
        (rua.Normal(mean=np.zeros(2), std=np.ones(3)), "do not broadcast"),
        (rua.LogNormal(mean=-1, std=1), "mean must be above 0"),
        (rua.Uniform(low=2, high=1), "low must be below high"),
        (rua.Interval(2, 1), "low <= high"),
        (rua.Interval(0, np.inf), "finite ends"),
        (rua.Triangular(low=0, mode=2, high=1), r"mode must lie in \[low, high\]"),
        (rua.Beta(mean=0.5, std=0.6), "std must be below"),
        (rua.Beta(alpha=1e9, beta=1), "at most 1e"),
        (rua.Truncated(rua.Normal(mean=0, std=-1), low=0), "std must be above 0"),
        (rua.Truncated(rua.Exponential(rate=1), low=-2, high=-1), "no probability"),
        (rua.Staircase(low=0, high=2, mean=3), r"mean must lie in \(0, 2\)"),
        (rua.Staircase(low=0, high=2, mean=1, variance=2), r"variance must lie in \(0, 1\)"),
        (
            rua.Staircase(low=0, high=1, mean=0.5, variance=1e-6, skewness=0, kurtosis=3),
            "more bins",
        ),
        (rua.Staircase(low=0, high=np.ones(2)), "single number"),
        (rua.Staircase(low=0, high=2, variance=2), r"variance must lie in \(0, 1\)"),
        (np.nan, "cannot be NaN"),
    ],
)
def test_bad_parameters_name_the_variable_and_the_range(variable, complaint):
    with pytest.raises(rua.InputError, match=f"^load.*{complaint}"):
        rua.Inputs({"load": variable})


def test_an_interval_may_end_on_a_limit():
    assert rua.Inputs({"x": rua.Normal(mean=0, std=rua.Interval(0, 1))}).unknowns == ("x.std",)


def test_a_distribution_alone_checks_itself():
    with pytest.raises(rua.InputError, match="std must be above 0"):
        rua.Normal(mean=0, std=-1).cdf(0)
    with pytest.raises(rua.InputError, match="unknown or conditional"):
        rua.Normal(mean=rua.Interval(0, 1), std=1).cdf(0)
    with pytest.raises(rua.InputError, match="mean must be a number"):
        rua.Normal(mean="3", std=1)

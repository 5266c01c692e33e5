import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions import transforms
from scipy import special, stats

import rua_jax as rua
from rua_jax.variables.numpyro_model import NumPyroModel
from rua_jax.variables.unknowns import theta_from_normal
from tests.statistics import assert_mean

U = np.array([-20, -8, -2.2, -0.4, 0.3, 1.5, 8, 20])
COVARIANCE = np.array([[4.0, -1.2], [-1.2, 1.0]])
DATA = np.array([0.5, 1.5, -0.2])


def ours(distribution):
    return rua.Inputs({"x": distribution})["x"]


def quantiles(truth, u):
    return np.where(u > 0, truth.isf(special.ndtr(-u)), truth.ppf(special.ndtr(u)))


@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda: dist.Normal(1, 2), stats.norm(1, 2)),
        (lambda: dist.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
        (lambda: dist.HalfNormal(2), stats.chi(1, scale=2)),
        (lambda: dist.Uniform(0, 3), stats.uniform(0, 3)),
        (lambda: dist.LogUniform(2, 50), stats.loguniform(2, 50)),
        (lambda: dist.Exponential(4), stats.expon(scale=0.25)),
        (lambda: dist.Gamma(3, 2), stats.gamma(3, scale=0.5)),
        (lambda: dist.Chi2(5), stats.chi2(5)),
        (lambda: dist.Cauchy(1, 2), stats.cauchy(1, 2)),
        (lambda: dist.HalfCauchy(2), stats.halfcauchy(0, 2)),
        (lambda: dist.Laplace(1, 2), stats.laplace(1, 2)),
        (lambda: dist.Logistic(1, 2), stats.logistic(1, 2)),
        (lambda: dist.Gumbel(1, 2), stats.gumbel_r(1, 2)),
        (lambda: dist.Weibull(2, 3), stats.weibull_min(3, scale=2)),
        (lambda: dist.Pareto(2, 3), stats.pareto(3, scale=2)),
        (
            lambda: dist.TransformedDistribution(dist.Gumbel(), transforms.AffineTransform(1, -2)),
            stats.gumbel_l(1, 2),
        ),
        (lambda: dist.InverseGamma(3, 2), stats.invgamma(3, scale=2)),
        (lambda: dist.Beta(2, 5), stats.beta(2, 5)),
        (lambda: dist.StudentT(4, 1, 2), stats.t(4, 1, 2)),
        (lambda: dist.TruncatedNormal(50, 1, low=3, high=4), stats.truncnorm(-47, -46, 50)),
    ],
)
def test_families_agree_with_scipy_far_into_both_tails(make, truth):
    assert ours(make()).from_normal(U) == pytest.approx(quantiles(truth, U), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda: dist.HalfNormal(2), stats.halfnorm(0, 2)),
        (lambda: dist.HalfCauchy(2), stats.halfcauchy(0, 2)),
        (lambda: dist.Cauchy(1, 2), stats.cauchy(1, 2)),
        (lambda: dist.Laplace(1, 2), stats.laplace(1, 2)),
        (lambda: dist.Logistic(1, 2), stats.logistic(1, 2)),
        (
            lambda: dist.TransformedDistribution(dist.Exponential(), transforms.PowerTransform(-2)),
            stats.invweibull(0.5),
        ),
    ],
)
def test_added_families_have_scipys_tails_and_density(make, truth):
    variable, u = ours(make()), np.array([-5, -0.4, 1.5, 8])
    x = quantiles(truth, u)
    cdf, sf, log_prob = jax.jit(lambda x: (variable.cdf(x), variable.sf(x), variable.log_prob(x)))(
        x
    )
    assert np.r_[cdf, sf] == pytest.approx(special.ndtr(np.r_[u, -u]), rel=1e-8, abs=0)
    assert log_prob == pytest.approx(truth.logpdf(x))


def test_another_family_uses_its_icdf_only_as_far_as_that_resolves():
    x = ours(dist.Gompertz(0.5, 2.0)).from_normal(np.array([-4.0, 1.0, 5.0, 8.5]))
    assert x[:3] == pytest.approx(quantiles(stats.gompertz(0.5, scale=0.5), np.array([-4, 1, 5])))
    assert np.isnan(x[3])


def test_vectors_have_their_shapes_and_covariances():
    pair = dist.MultivariateNormal(np.array([1.0, 2.0]), COVARIANCE)
    mirrored = transforms.AffineTransform(0.0, np.array([1.0, -1.0]))
    x = rua.Inputs(
        {
            "pair": pair,
            "mirrored": dist.TransformedDistribution(pair, mirrored),
            "parts": dist.Normal(0, 2).expand([3]).to_event(1),
        }
    ).sample(20_000)
    assert x["parts"].shape == (20_000, 3)
    first, second = (np.asarray(x["pair"]) - [1, 2]).T
    assert_mean(first**2, 4)
    assert_mean(first * second, -1.2)
    assert_mean(np.prod(np.asarray(x["mirrored"]) - [1, -2], axis=1), 1.2)
    assert_mean(np.prod(np.asarray(x["parts"])[:, :2], axis=1), 0)


def test_one_is_a_prior_on_a_parameter_and_not_a_function_of_the_sample():
    inputs = rua.Inputs({"x": rua.Normal(mean=dist.Normal(3, 2), std=1)})
    assert inputs.unknowns == ("x.mean",)
    assert theta_from_normal(inputs._blocks(), np.array([1.5]))[0] == {"x.mean": 6}


class Tilted(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - 1)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: dist.Poisson(2.0), "x: NumPyro's Poisson is discrete"),
        (lambda: dist.DiscreteUniform(0, 3), "DiscreteUniform is discrete"),
        (lambda: dist.VonMises(0.0, 1.0), "VonMises has no icdf"),
        (lambda: dist.FoldedDistribution(dist.Normal(1, 1)), "FoldedDistribution"),
        (lambda: dist.Dirichlet(np.ones(3)), "Dirichlet is multivariate"),
        (lambda: dist.Normal(0, 1).mask(False), "improper"),
        (lambda: Tilted(0.0, 1.0), "Tilted disagrees with its log_prob"),
        (
            lambda: dist.TransformedDistribution(dist.Normal(), transforms.AbsTransform()),
            "AbsTransform is not a known monotone",
        ),
        (
            lambda: dist.TransformedDistribution(dist.Normal(), transforms.PowerTransform(2)),
            "a power needs a variable above 0",
        ),
        (
            lambda: rua.Truncated(dist.MultivariateNormal(np.zeros(2), COVARIANCE), low=0),
            "cannot be truncated",
        ),
    ],
)
def test_what_cannot_be_right_is_refused_by_name(make, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        ours(make())


@pytest.mark.thorough
def test_importing_the_package_leaves_numpyro_alone():
    code = "import sys, rua_jax.variables.numpyro_model; sys.exit('numpyro' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def schools(y, *, noise):
    centre = numpyro.sample("centre", dist.Normal(1, 5))
    spread = numpyro.sample("spread", dist.HalfCauchy(2))
    numpyro.deterministic("variance", spread**2)
    with numpyro.plate("school", len(y)):
        effect = numpyro.sample("effect", dist.Normal(centre, spread))
        numpyro.sample("y", dist.Normal(effect, noise), obs=y)


@eqx.filter_jit
def run(model, z):
    return jax.vmap(model)(z)


def test_a_hierarchical_model_is_an_exact_differentiable_map(compilations):
    model, z = NumPyroModel(schools, DATA, noise=0.7), np.array([0.3, -0.5, 1.0, -2.0, 0.1])
    assert model.dimension == 5
    assert model.shapes == (("centre", ()), ("spread", ()), ("effect", (3,)), ("variance", ()))
    spread = stats.halfcauchy(0, 2).ppf(special.ndtr(z[1]))
    effect = 1 + 5 * z[0] + spread * z[2:]
    slope = jax.jit(jax.grad(lambda z: model(z)[1]))(z)
    assert slope[2:] == pytest.approx(spread * (DATA - effect) / 0.49)
    for data in (DATA, DATA + 1):
        compilations.clear()
        values, log_likelihood = jax.device_get(
            run(NumPyroModel(schools, data, noise=0.7), z[None])
        )
        assert values["effect"][0] == pytest.approx(effect)
        assert values["variance"][0] == pytest.approx(spread**2)
        assert log_likelihood[0] == pytest.approx(stats.norm(effect, 0.7).logpdf(data).sum())
    assert not compilations


def test_a_changed_global_is_not_served_from_stale_code():
    weight = np.ones(1)

    def model():
        numpyro.factor("f", weight * numpyro.sample("a", dist.Normal()))

    assert run(NumPyroModel(model), np.ones((1, 1)))[1] == 1
    weight = np.full(1, 2.0)
    assert run(NumPyroModel(model), np.ones((1, 1)))[1] == 2


def test_scale_mask_factor_and_support_are_honoured():
    def model(y, seen):
        top = numpyro.sample("top", dist.Normal(2, 1))
        with handlers.scale(scale=3), handlers.mask(mask=seen), numpyro.plate("n", 3):
            numpyro.sample("y", dist.Uniform(0, top, validate_args=False), obs=y)
        numpyro.factor("penalty", -top)

    y, z = np.array([0.5, 1.5, np.nan]), np.array([[0.0], [-1.0]])
    _, log_likelihood = run(NumPyroModel(model, y, ~np.isnan(y)), z)
    assert log_likelihood == pytest.approx(np.array([-6 * np.log(2) - 2, -np.inf]))
    assert np.isnan(run(NumPyroModel(model, y, np.ones(3, bool)), z)[1]).all()


def test_missing_observations_are_drawn_and_a_prior_that_does_not_exist_is_nan():
    def model(y):
        std = numpyro.sample("std", dist.Normal(2, 1))
        numpyro.sample("other", dist.Normal(0, std + 1))
        with numpyro.plate("n", 2):
            numpyro.sample("y", dist.Normal(0, abs(std)), obs=y, obs_mask=~jnp.isnan(y))

    z = np.array([[0.0, 0, 1, 1], [-4.0, 0, 1, 1]])
    values, log_likelihood = run(NumPyroModel(model, np.array([0.5, np.nan])), z)
    assert values["y"][0] == pytest.approx(np.array([0.5, 2]))
    assert log_likelihood[0] == pytest.approx(stats.norm(0, 2).logpdf(0.5))
    assert np.isnan(log_likelihood[1])


@pytest.mark.thorough
def test_multivariate_sites_have_their_exact_moments(rng):
    def model():
        with numpyro.plate("n", 2):
            numpyro.sample("pair", dist.MultivariateNormal(np.zeros(2), COVARIANCE))
            numpyro.sample("shares", dist.Dirichlet(np.array([1.0, 2.0, 5.0])))
        numpyro.sample("matrix", dist.LKJ(3, 2.0))
        numpyro.factor("flat", 0.0)

    traced = NumPyroModel(model)
    assert traced.dimension == 4 + 4 + 3
    x, _ = jax.device_get(run(traced, rng.normal(size=(4000, 11))))
    assert_mean(x["pair"][:, 1, 0] * x["pair"][:, 1, 1], -1.2)
    assert_mean(x["pair"][:, 0, 0] * x["pair"][:, 1, 0], 0)
    assert_mean(x["shares"][:, 1, 1] * x["shares"][:, 1, 2], 2 * 5 / (8 * 9))
    for row, column in [(0, 1), (1, 2)]:
        assert_mean(x["matrix"][:, row, column] ** 2, 1 / 6)


def observing(latent):
    return lambda: numpyro.sample("y", dist.Normal(latent(), 1), obs=0.5)


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=3):
        return numpyro.sample("a", dist.Normal())


def site(make):
    return lambda: numpyro.sample("a", make())


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        (observing(site(lambda: dist.Bernoulli(0.5))), "'a': NumPyro's BernoulliProbs is discrete"),
        (observing(site(lambda: dist.ImproperUniform(dist.constraints.real, (), ()))), "improper"),
        (observing(site(lambda: dist.Normal().mask(False))), "improper"),
        (observing(handlers.scale(site(dist.Normal), 2.0)), "scaled prior"),
        (observing(subsampled), "'rows' subsamples"),
        (observing(lambda: numpyro.param("a", 1.0)), "has no prior"),
        (observing(lambda: numpyro.sample("y", dist.Normal())), "Two sites are named 'y'"),
        (observing(lambda: 1.0), "no latent site"),
        (site(dist.Normal), "no observed site"),
    ],
)
def test_models_that_cannot_run_rightly_are_refused(model, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        NumPyroModel(model)

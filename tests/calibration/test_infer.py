import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rua_jax as rua
from tests.problems import BAYES, repeated_estimates
from tests.statistics import SIGMAS, assert_mean, assert_share

_LONGER = {
    n: pytest.mark.study if "sum" in n else pytest.mark.thorough
    for n in BAYES
    if not n.startswith("1 ")
}


def measured(x):
    return norm.logpdf(x["x"], 3, 0.3)


@pytest.mark.parametrize("method", [rua.TMCMC(), rua.BUS(1000)], ids=["TMCMC", "BUS"])
@pytest.mark.parametrize("name", [pytest.param(n, marks=_LONGER.get(n, [])) for n in BAYES])
def test_exact_benchmarks_without_bias(name, method):
    seeds = 10 if name == "sum of 100" else 40
    estimates, runs = repeated_estimates(BAYES[name], range(seeds), method)
    for values, exact in estimates.values():
        assert_mean(values, exact)
    stated = np.mean([run.log_evidence_error for run in runs])
    actual = np.log(estimates["evidence"][0]).std(ddof=1)
    assert abs(np.log(actual / stated)) < SIGMAS / np.sqrt(2 * (seeds - 1))


def test_the_most_probable_point_lies_in_one_mode():
    building = BAYES["building, two modes"]
    posterior = rua.infer(building.log_likelihood, building.prior)
    best = posterior.most_probable()
    assert building.log_likelihood(best) > -0.5
    whole = posterior.reduced(0)["x1"]
    assert (whole.low, whole.high) == (posterior.samples["x1"].min(), posterior.samples["x1"].max())


def test_summary_mode_and_alpha_cuts_of_a_normal_posterior(unit_normal):
    posterior = rua.infer(measured, unit_normal, rua.TMCMC(samples=4001))
    exact, error = stats.norm(2.75229, 0.28735), 0.28735 / np.sqrt(posterior.effective_samples)
    row = posterior.summary(0.9)["x"]
    assert_allclose([row["mean"], row["std"]], [exact.mean(), exact.std()], atol=SIGMAS * error)
    assert_allclose([row["low"], row["high"]], exact.interval(0.9), atol=2.2 * SIGMAS * error)
    assert "5 %" in str(posterior.summary(0.9)) and "Log evidence" in str(posterior)
    # Density estimates converge more slowly than means: a third of a standard deviation.
    assert posterior.most_probable()["x"] == pytest.approx(exact.mean(), abs=0.1)
    cuts = [posterior.reduced(alpha)["x"] for alpha in (0, 0.1, 0.5, 1)]
    half_width = exact.std() * np.sqrt(2 * np.log(2))
    assert_allclose(
        [cuts[2].low, cuts[2].high], exact.mean() + np.array([-1, 1]) * half_width, atol=0.05
    )
    assert (np.diff([cut.low for cut in cuts]) > 0).all() and (
        np.diff([cut.high for cut in cuts]) < 0
    ).all()
    assert cuts[3].low == cuts[3].high == posterior.most_probable()["x"]


def test_samples_are_physical_and_reproduce_their_likelihood():
    building = BAYES["building, correlated"]
    posterior = rua.infer(building.log_likelihood, building.prior)
    assert_allclose(
        jax.vmap(building.log_likelihood)(posterior.samples), posterior.log_likelihood, atol=1e-9
    )
    x, doubled = posterior.predictive(1000, model=lambda x: 2 * x["x1"])
    assert_array_equal(x["x1"], posterior.samples["x1"])
    assert_array_equal(doubled, 2 * x["x1"])


@pytest.mark.thorough
def test_hierarchical_correlated_and_interval_priors():
    prior = rua.Inputs(
        {
            "noise": 1.0,
            "a": rua.Normal(mean=rua.Normal(mean=0, std=1), std=1),
            "b": rua.Normal(mean=0, std=1),
            "c": rua.Normal(mean=lambda x: x["b"], std=1),
            "free": rua.Interval(2, 4),
            "pinned": rua.Interval(5, 5),
        },
        correlation={("a", "b"): 0.6},
    )
    posterior = rua.infer(lambda x: norm.logpdf(3.0, x["a"], x["noise"]), prior)
    expected = {"a": 2.0, "b": 0.6, "c": 0.6, "a.mean": 1.0, "free": 3.0, "pinned": 5.0}
    assert posterior.samples.keys() == expected.keys()
    for name, mean in expected.items():
        assert_mean(posterior.samples[name], mean, posterior.effective_samples)
    assert posterior.log_evidence == pytest.approx(
        stats.norm.logpdf(3, 0, 3**0.5), abs=SIGMAS * posterior.log_evidence_error
    )
    assert posterior.most_probable().unknowns == ()
    assert_array_equal(posterior.predictive(model=lambda x: x["b"]).outputs, posterior.samples["b"])
    assert posterior.reduced(0.5)["pinned"].low == 5


@pytest.mark.thorough
def test_the_evidence_is_relative_to_the_moments_that_the_bins_can_realise():
    posterior = rua.infer(
        lambda x: -2.0, rua.Inputs({"k": rua.Staircase(low=0, high=1, bins=25, prior="uniform")})
    )
    assert posterior.ok and posterior.log_evidence == pytest.approx(-2.0)
    assert_share(posterior.valid_share, 0.648, 1000)
    assert "renormalised" in posterior.message
    assert_mean(posterior.samples["k.mean"], 0.5, posterior.effective_samples)


def test_a_conditional_prior_out_of_range_is_reported():
    prior = rua.Inputs(
        {"s": rua.Normal(mean=0, std=1), "b": rua.Normal(mean=0, std=lambda x: x["s"])}
    )
    with pytest.raises(rua.AnalysisError, match=r"conditional parameter left its range.*s = -"):
        rua.infer(lambda x: 0.0, prior)


def test_mostly_impossible_particles_give_the_right_evidence(unit_normal):
    def log_likelihood(x):
        return jnp.where(x["x"] > stats.norm.isf(0.1), -x["x"], -jnp.inf)

    runs = [rua.infer(log_likelihood, unit_normal, key=seed) for seed in range(30)]
    assert_mean(
        np.exp([run.log_evidence for run in runs]),
        np.exp(0.5) * stats.norm.sf(stats.norm.isf(0.1) + 1),
    )
    assert min(run.samples["x"].min() for run in runs) > stats.norm.isf(0.1)


@pytest.mark.parametrize(
    ("limit", "status"), [(50, rua.Status.ALL_IMPOSSIBLE), (2, rua.Status.TOO_FEW_POSSIBLE)]
)
def test_all_or_nearly_all_impossible_is_an_error(limit, status):
    """About 23 particles of 1,000 lie beyond 2, and 20 dimensions need 50."""
    prior = rua.Inputs({"x": rua.Normal(mean=np.zeros(20), std=1)})
    with pytest.raises(rua.AnalysisError, match="prior") as caught:
        rua.infer(lambda x: jnp.where(x["x"][0] > limit, 0.0, -jnp.inf), prior)
    assert caught.value.result.status == status and np.isnan(caught.value.result.log_evidence)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_is_never_silent(bad, unit_normal):
    def log_likelihood(x):  # the prior hardly reaches the fault, but the posterior does
        return jnp.where(x["x"] > 3.6, bad, measured(x))

    with pytest.raises(rua.AnalysisError, match=r"NaN or \+inf for \d+ of") as caught:
        rua.infer(log_likelihood, unit_normal)
    assert float(re.search(r"x = (\d+\.\d+)", str(caught.value))[1]) > 3.6
    with pytest.warns(rua.AnalysisWarning, match="taken as impossible"):
        posterior = rua.infer(log_likelihood, unit_normal, on_nan="impossible")
    assert posterior.ok and posterior.samples["x"].max() <= 3.6


def test_a_very_sharp_likelihood_converges_or_says_that_it_did_not():
    def log_likelihood(x):
        return norm.logpdf(x["x"], 0.5, 1e-6).sum()

    prior = rua.Inputs({"x": rua.Normal(mean=np.zeros(3), std=1)})
    posterior = rua.infer(log_likelihood, prior)
    assert_mean((posterior.samples["x"][:, 0] - 0.5) ** 2, 1e-12, posterior.effective_samples)
    assert posterior.log_evidence == pytest.approx(
        3 * stats.norm.logpdf(0.5), abs=SIGMAS * posterior.log_evidence_error
    )
    with pytest.raises(rua.AnalysisError, match="max_stages") as caught:
        rua.infer(log_likelihood, prior, rua.TMCMC(max_stages=5))
    assert caught.value.result.stages == 5


def test_chains_that_cannot_mix_are_not_ok():
    def thin_ring(x):
        return norm.logpdf(jnp.linalg.norm(x["x"]), 1, 1e-7)

    prior = rua.Inputs({"x": rua.Normal(mean=np.zeros(3), std=1)})
    posterior = rua.infer(thin_ring, prior, rua.TMCMC(max_moves=2), throw=False)
    assert posterior.status == rua.Status.POOR_MIXING and "max_moves" in posterior.message
    assert posterior.calls <= 1000 * (1 + 2 * posterior.stages)


def test_37_particles_and_an_exact_count_of_calls(unit_normal):
    sizes = []

    def count(values):
        sizes.append(values.size)
        return values

    def log_likelihood(x):
        return -(
            jax.pure_callback(
                count, jax.ShapeDtypeStruct((), float), x["x"], vmap_method="expand_dims"
            )
            ** 2
        )

    posterior = rua.infer(log_likelihood, unit_normal, rua.TMCMC(samples=37))
    assert posterior.samples["x"].shape == (37,) and posterior.calls == sum(sizes)


@pytest.mark.thorough
def test_jit_and_vmap_give_the_host_result(unit_normal):
    method = rua.TMCMC()
    batch = jax.jit(
        jax.vmap(lambda key: rua.infer(measured, unit_normal, method, key=key, throw=False))
    )(jnp.arange(2))
    for key in range(2):
        single = rua.infer(measured, unit_normal, method, key=key)
        assert batch.ok[key] and batch.calls[key] == single.calls
        assert_allclose(batch.samples["x"][key], single.samples["x"], rtol=1e-6)
    assert batch.log_evidence[0] != batch.log_evidence[1]


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda inputs: rua.infer(lambda x: x["x"] * np.ones(3), inputs), "one number"),
        (lambda inputs: rua.infer(measured, rua.Inputs({"x": 1.0})), "nothing to infer"),
        (lambda inputs: rua.infer(measured, inputs, rua.MonteCarlo()), "takes rua.TMCMC"),
        (lambda inputs: rua.TMCMC(samples=3), "at least 20"),
        (lambda inputs: rua.infer(measured, inputs).reduced(1.5), "alpha must"),
        (lambda inputs: rua.infer(measured, inputs).predictive(), "pass model="),
        (
            lambda inputs: rua.failure_distribution(measured, rua.infer(measured, inputs)),
            "predictive",
        ),
    ],
)
def test_bad_arguments(call, complaint, unit_normal):
    with pytest.raises(rua.InputError, match=complaint):
        call(unit_normal)

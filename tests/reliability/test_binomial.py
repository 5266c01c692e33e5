import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import rua_jax as rua


@pytest.mark.parametrize(
    ("prior", "a", "b"),
    [
        ("maximum-entropy", 4, 998),
        ("jeffreys", 3.5, 997.5),
        ("haldane", 3, 997),
        ((2, 500), 5, 1495),
    ],
)
def test_the_posterior_and_its_intervals(prior, a, b):
    counts, exact = rua.Counts(3, 1000, prior), stats.beta(a, b)
    assert_allclose([counts.mean, counts.cov], [exact.mean(), exact.std() / exact.mean()])
    assert_allclose([counts.cdf(0.004), counts.pdf(0.004)], [exact.cdf(0.004), exact.pdf(0.004)])
    assert_allclose(counts.interval(0.9), exact.interval(0.9))
    assert_allclose(counts.interval(0.9, "upper"), [0, exact.ppf(0.9)])
    shortest = optimize.minimize_scalar(
        lambda q: exact.ppf(q + 0.9) - exact.ppf(q), bounds=(0, 0.1)
    )
    low, high = counts.interval(0.9, "highest-density")
    assert_allclose([high - low, exact.pdf(low)], [shortest.fun, exact.pdf(high)], rtol=1e-6)
    assert "3 of 1,000" in str(counts)


@pytest.mark.parametrize("failures", [0, 1, 17, 50])
@pytest.mark.parametrize(("kind", "theirs"), [("clopper-pearson", "exact"), ("wilson", "wilson")])
def test_confidence_intervals_against_scipy(failures, kind, theirs):
    expected = stats.binomtest(failures, 50).proportion_ci(0.9, theirs)
    assert_allclose(rua.Counts(failures, 50).interval(0.9, kind), expected, atol=1e-10)


def test_agresti_coull_and_normal():
    counts, z = rua.Counts(17, 50), stats.norm.ppf(0.975)
    for kind, failures, samples in (
        ("normal", 17, 50),
        ("agresti-coull", 17 + z**2 / 2, 50 + z**2),
    ):
        p = failures / samples
        assert_allclose(
            counts.interval(0.95, kind),
            stats.norm.interval(0.95, p, np.sqrt(p * (1 - p) / samples)),
        )


def test_no_failure():
    counts = rua.Counts(0, 10**6)
    assert counts.mean == 1 / (10**6 + 2)
    assert (
        counts.interval()
        == counts.interval(0.95, "upper")
        == counts.interval(0.95, "highest-density")
    )
    assert counts.interval()[1] == pytest.approx(1 - 0.05 ** (1 / (10**6 + 1)))
    assert counts.interval(0.95, "equal-tail")[0] > 0


@pytest.mark.parametrize(
    ("credibility", "samples"), [(0.9, 2_302_583), (0.95, 2_995_730), (0.99, 4_605_167)]
)
def test_samples_needed_with_no_failure(credibility, samples):
    assert rua.samples_needed(1e-6, credibility) == samples


@given(st.floats(1e-9, 0.1), st.floats(0.6, 0.999), st.integers(0, 100), st.sampled_from([0.5, 1]))
def test_samples_needed_is_the_least(target, credibility, failures, shape):
    prior = "jeffreys" if shape == 0.5 else "maximum-entropy"
    n = rua.samples_needed(target, credibility, failures=failures, prior=prior)
    fewer, enough = stats.beta.cdf(
        target, failures + shape, np.array([n - 1, n]) - failures + shape
    )
    assert fewer < credibility <= enough


@given(
    st.integers(1, 10**10),
    st.floats(0, 1),
    st.floats(0.5, 0.999),
    st.sampled_from([None, "highest-density"]),
)
def test_an_interval_has_its_level_and_holds_the_estimate(samples, share, level, kind):
    failures = round(share * samples)
    low, high = rua.Counts(failures, samples).interval(level, kind)
    assert low <= failures / samples <= high
    mass = np.diff(stats.beta(failures + 1, samples - failures + 1).cdf([low, high]))
    assert mass == pytest.approx(level, abs=1e-4)


@pytest.mark.parametrize("kind", [None, "upper", "highest-density", "wilson", "normal"])
def test_coverage_is_the_sum_over_every_count(kind):
    ends = np.array([rua.Counts(m, 300).interval(0.9, kind) for m in range(301)])
    truths = np.array([0.002, 0.03, 0.5])
    held = (ends[:, :1] <= truths) & (truths <= ends[:, 1:])
    exact = (held * stats.binom.pmf(np.arange(301)[:, None], 300, truths)).sum(axis=0)
    assert_allclose(rua.coverage(truths, 300, 0.9, kind), exact)


def test_coverage_bears_out_the_choice_of_prior():
    truths = np.geomspace(1e-7, 1e-4, 200)

    def worst(kind, prior="maximum-entropy"):
        return rua.coverage(truths, 10**6, 0.95, kind, prior=prior).min()

    assert worst("clopper-pearson") >= 0.95 and worst("upper") > 0.9499
    assert (
        worst("upper", "haldane") < 0.2 < worst("upper", "jeffreys") < 0.9 and worst("normal") < 0.2
    )


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: rua.Counts(5, 4), "samples must be a whole number of at least 5"),
        (lambda: rua.Counts(-1, 4), "failures must"),
        (lambda: rua.Counts(0, 4, "haldane"), "no posterior"),
        (lambda: rua.Counts(1, 4, "Jeffrey"), "Did you mean 'jeffreys'"),
        (lambda: rua.Counts(1, 4, (3, 2)), "0 < failures < samples"),
        (lambda: rua.Counts(1, 4).interval(0.9, "wilsen"), "Did you mean 'wilson'"),
        (lambda: rua.Counts(1, 4, "jeffreys").interval(0.9, "wilson"), "has no prior"),
        (lambda: rua.Counts(1, 4).quantile(95), r"in \[0, 1\]"),
        (lambda: rua.samples_needed(1e-30), "would take over"),
    ],
)
def test_bad_arguments(call, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        call()

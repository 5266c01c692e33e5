"""Tolerances from standard errors. Four of them fail a right answer once in 16,000 checks."""

import numpy as np

SIGMAS = 4


def assert_share(estimate, exact, samples):
    error = np.sqrt(exact * (1 - exact) / samples)
    assert abs(estimate - exact) <= SIGMAS * error, f"{estimate} is not {exact} +- {error}"


def assert_mean(values, exact, effective=None):
    values = np.asarray(values, float)
    error = values.std(ddof=1) / np.sqrt(effective or len(values))
    assert abs(values.mean() - exact) <= SIGMAS * error, (
        f"{values.mean()} is not {exact} +- {error}"
    )


def assert_estimate(result, exact, worst_cov=0.15):
    """By the result's own error, which must itself be small enough to mean something."""
    assert result.ok and result.cov <= worst_cov, result
    assert abs(np.log(result.pf / exact)) <= SIGMAS * result.cov + 1e-7, f"{result}\nnot {exact}"


def assert_bounds(result, lower, upper, slack=0.0):
    """By the result's own errors, which must be small, and a relative `slack` for its search."""
    assert result.ok, result
    pairs = (result.lower, result.lower_error, lower), (result.upper, result.upper_error, upper)
    for found, error, exact in pairs:
        assert error <= 0.3 * exact and abs(found - exact) <= SIGMAS * error + slack * exact, (
            f"{result}\nnot {lower}, {upper}"
        )


def assert_normal_posterior(posterior, y, prior_std=1.0):
    """Of x, with a normal prior about zero, from readings y whose errors are standard normal."""
    precision = len(y) + prior_std**-2
    error = (precision * posterior.effective_samples) ** -0.5
    assert abs(posterior.samples["x"].mean() - np.sum(y) / precision) <= SIGMAS * error

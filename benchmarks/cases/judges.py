"""Judges for estimates that are random."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from benchmarks.suite.contest import Judge, each, require, trusted

# A run of the suite judges about a thousand estimates, and none should fail by chance.
SIGMAS = 5


def counted(exact: float, samples: int) -> Judge:
    """Of a share of `samples`: its relative error."""
    return each(lambda share: share / exact - 1, SIGMAS * np.sqrt((1 - exact) / (exact * samples)))


def require_unbiased(errors: Sequence[float], slack: float = 0.0) -> None:
    """By Student's test. It needs several keys."""
    if (count := len(errors)) > 1:
        reach = special.stdtrit(count - 1, special.ndtr(SIGMAS)) / np.sqrt(count)
        bias, allowed = np.mean(errors), reach * np.std(errors, ddof=1) + slack
        require(abs(bias) <= allowed, f"a bias of {bias:.3g}, with {allowed:.3g} allowed")


def our_estimates(exact: float, slack: float = 0.0) -> Judge:
    """Each result must be ok and within its own error, and together they must show no bias."""

    def judge(results: Sequence[Any]) -> list[float]:
        for result in map(trusted, results):
            within = abs(np.log(result.pf / exact)) <= SIGMAS * result.cov + slack
            require(
                within, f"pf is {result.pf:.4g} with a cov of {result.cov:.2g}, not {exact:.4g}"
            )
        errors = [float(result.pf) / exact - 1 for result in results]
        require_unbiased(errors, slack)
        return errors

    return judge


def their_estimates(exact: float) -> Judge:
    """A peer states no error that we rely on, so a single run need only be of the right order."""

    def judge(estimates: Sequence[float]) -> list[float]:
        each(lambda pf: np.log10(pf / exact), 1)(estimates)
        errors = [pf / exact - 1 for pf in estimates]
        require_unbiased(errors)
        return errors

    return judge

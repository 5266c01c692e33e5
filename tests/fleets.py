"""Simulated fleets of springs, whose posteriors and evidences are known exactly."""

import numpy as np
from scipy import stats

import rua_jax as rua
from rua_jax.execution import long_rows
from tests.statistics import SIGMAS, assert_mean

PRIOR_MEAN, PRIOR_STD, NOISE = 5.0, 2.0, 0.5
INPUTS = rua.Inputs({"k": rua.Normal(mean=PRIOR_MEAN, std=PRIOR_STD)})
OPTIONS = {"method": rua.TMCMC(samples=200), "likelihood": rua.GaussianError(NOISE)}

STUDY = f"""
[model]
file = "model.py"
outputs = "spring"
[inputs]
k = {{ distribution = "Normal", mean = {PRIOR_MEAN}, std = {PRIOR_STD} }}
[calibration]
samples = 200
likelihood = {{ type = "GaussianError", std = {NOISE} }}
"""


def spring(x):
    return {"force": x["k"]}


def write_study(folder):
    (folder / "model.py").write_text('def spring(x): return {"force": x["k"]}')
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def fleet(count):
    """Of 12 measurements for the first spring, and of 3 to 12 for the others."""
    rng = np.random.default_rng(0)
    return {
        f"spring {k}": {"force": rng.normal(rng.normal(PRIOR_MEAN, 1), NOISE, 12 - k % 10)}
        for k in range(count)
    }


def exact(data):
    """The posterior's mean and deviation, and the log evidence."""
    y = data["force"]
    variance = 1 / (PRIOR_STD**-2 + len(y) / NOISE**2)
    mean = variance * (PRIOR_MEAN / PRIOR_STD**2 + y.sum() / NOISE**2)
    marginal = stats.multivariate_normal(
        [PRIOR_MEAN] * len(y), NOISE**2 * np.eye(len(y)) + PRIOR_STD**2
    )
    return mean, variance**0.5, marginal.logpdf(y)


def assert_exact(posterior, data):
    (mean, std, log_evidence), draws = exact(data), posterior.samples["k"]
    assert posterior.ok
    assert_mean(draws, mean, posterior.effective_samples)
    assert abs(draws.std() / std - 1) <= SIGMAS / np.sqrt(2 * posterior.effective_samples)
    assert abs(posterior.log_evidence - log_evidence) <= SIGMAS * posterior.log_evidence_error


def calibrated(datasets, **options):
    return rua.calibrate_batch(spring, INPUTS, datasets, **OPTIONS | options)


def draws_of(batch):
    return np.array([posterior.samples["k"] for posterior in batch])


def interrupt_after(members, monkeypatch):
    """Presses Ctrl-C once so many have finished. The list gains each start's number of members."""
    whole, started = long_rows.as_finished, []

    def cut_short(function, rows, *others):
        started.append(len(rows.label))
        for done, value in enumerate(whole(function, rows, *others)):
            if done == members:
                raise KeyboardInterrupt
            yield value

    monkeypatch.setattr(long_rows, "as_finished", cut_short)
    return started

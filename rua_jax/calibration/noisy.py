"""Calibrating fixed unknowns from noisy measurements."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from rua_jax.calibration import checks
from rua_jax.calibration.fixed import FixedUnknowns
from rua_jax.calibration.gaussian_error import GaussianError, Measurements, error_name
from rua_jax.calibration.job import Job
from rua_jax.calibration.options import posterior_of
from rua_jax.calibration.posterior import Fit, Posterior
from rua_jax.errors import InputError
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.parameters import Interval


def calibrate_fixed(job: Job, likelihood: GaussianError, data: Mapping[str, Any]) -> Posterior:
    """A random input that the outputs depend on is a prior here. The others stay random."""
    inputs, model = job.simulator.inputs, job.simulator.model
    priors = [name for name in job.read if isinstance(inputs[name], Distribution)]
    for pair in inputs._pairs():
        if (pair[0] in priors) != (pair[1] in priors):
            raise InputError(
                f"With GaussianError, only one of {pair} is a fixed unknown and the other stays "
                "random, so they cannot be correlated."
            )
    if job.earlier is None:
        prior = likelihood._with_errors(inputs, data)
    else:
        prior = job.earlier.target.prior
    measurements = Measurements(model, job.observed, job.columns.names, job.used)
    target = FixedUnknowns(prior, measurements)
    stays_random = [n for n, v in inputs.items() if isinstance(v, Distribution) and n not in priors]
    names = tuple(name for name in target.names if name not in stays_random)
    if not set(names) & {*job.read, *map(error_name, data)}:
        raise InputError(
            "The measured outputs depend on nothing unknown, so there is nothing to infer."
        )

    sampled = job.method._run(target, job.sampling)
    # Intervals stand in for the priors: wherever these inputs are used, draws replace them.
    shapes = dict(inputs.layout.shapes)
    fixed = inputs._fix({name: Interval(np.zeros(shapes[name]), 0) for name in priors})
    posterior = posterior_of(target, job.method, sampled, fixed, names)
    replicate = eqx.Partial(measurements.replicate, prior, job.streams.check)
    chunk = job.simulator.chunk(checks.REPLICATES, job.observed.shape[1])
    check, lost = checks.predictive_check(replicate, target.values(sampled.z), job.observed, chunk)
    remarks = ["The unknowns are taken as fixed, and all scatter as measurement error."]
    remarks += [f"Distributions taken as priors: {', '.join(priors)}."] * bool(priors)
    fit = Fit(model, inputs, likelihood, job.observed, check, {}, job.columns)
    return posterior._with_fit(fit, lost, job.run.strict, checks.REPLICATES, tuple(remarks))

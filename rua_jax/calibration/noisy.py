"""Calibrating fixed unknowns from noisy measurements."""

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


def pose_fixed(
    job: Job, likelihood: GaussianError
) -> tuple[FixedUnknowns, tuple[str, ...], list[str]]:
    """The target, its unknowns, and its priors: the random inputs that the outputs depend on."""
    inputs, model = job.simulator.inputs, job.simulator.model
    priors = [name for name in job.read if isinstance(inputs[name], Distribution)]
    for pair in inputs._pairs():
        if (pair[0] in priors) != (pair[1] in priors):
            raise InputError(
                f"With GaussianError, only one of {pair} is a fixed unknown and the other stays "
                "random, so they cannot be correlated."
            )
    if job.earlier is None:
        likelihood._check(job.data)
        prior = likelihood._with_errors(inputs, job.data, job.real)
    else:
        prior = job.earlier.target.prior
    measurements = Measurements(model, job.observed, job.real, job.columns.names, job.used)
    target = FixedUnknowns(prior, measurements)
    stays_random = [n for n, v in inputs.items() if isinstance(v, Distribution) and n not in priors]
    names = tuple(name for name in target.names if name not in stays_random)
    if not set(names) & {*job.read, *map(error_name, job.columns.names)}:
        raise InputError(
            "The measured outputs depend on nothing unknown, so there is nothing to infer."
        )
    return target, names, priors


def calibrate_fixed(job: Job, likelihood: GaussianError) -> Posterior:
    (target, names, priors), inputs = pose_fixed(job, likelihood), job.simulator.inputs
    sampled = job.method._run(target, job.sampling)
    # Intervals stand in for the priors: wherever these inputs are used, draws replace them.
    shapes = dict(inputs.layout.shapes)
    fixed = inputs._fix({name: Interval(np.zeros(shapes[name]), 0) for name in priors})
    posterior = posterior_of(target, job.method, sampled, fixed, names)
    replicate = eqx.Partial(Measurements.replicate, target.score, target.prior, job.streams.check)
    chunk = job.simulator.chunk(checks.REPLICATES, job.observed.shape[1])
    check, lost = checks.predictive_check(
        replicate, target.values(sampled.z), job.observed, job.real, chunk
    )
    remarks = ["The unknowns are taken as fixed, and all scatter as measurement error."]
    remarks += [f"Distributions taken as priors: {', '.join(priors)}."] * bool(priors)
    fit = Fit(job.simulator.model, inputs, likelihood, job.observed, check, {}, job.columns)
    return posterior._with_fit(fit, lost, job.run.strict, checks.REPLICATES, tuple(remarks))

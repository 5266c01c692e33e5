"""Reliability and uncertainty analysis in JAX. Importing it turns on JAX's float64."""

import jax

from rua_jax.calibration.calibrate import calibrate
from rua_jax.calibration.distances import Bhattacharyya, Euclidean
from rua_jax.calibration.infer import infer
from rua_jax.calibration.likelihoods import ABC, SyntheticLikelihood
from rua_jax.calibration.posterior import Posterior
from rua_jax.calibration.tmcmc import TMCMC
from rua_jax.errors import AnalysisError, AnalysisWarning, InputError
from rua_jax.imprecise.distribution import FailureDistribution, failure_distribution
from rua_jax.imprecise.sampling import Sampling
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.probability import FailureProbability, failure_probability
from rua_jax.result import Status
from rua_jax.variables.dependence import GaussianCopula
from rua_jax.variables.elementary import Exponential, LogNormal, Normal, Triangular, Uniform
from rua_jax.variables.extremes import Frechet, Gumbel, Weibull
from rua_jax.variables.gamma_beta import Beta, Gamma, StudentT
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Interval
from rua_jax.variables.staircase import Staircase
from rua_jax.variables.truncated import Truncated

jax.config.update("jax_enable_x64", True)

__all__ = [
    "ABC",
    "TMCMC",
    "AnalysisError",
    "AnalysisWarning",
    "Beta",
    "Bhattacharyya",
    "Euclidean",
    "Exponential",
    "FailureDistribution",
    "FailureProbability",
    "Frechet",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "InputError",
    "Inputs",
    "Interval",
    "LogNormal",
    "MonteCarlo",
    "Normal",
    "Posterior",
    "Sampling",
    "Staircase",
    "Status",
    "StudentT",
    "SyntheticLikelihood",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
    "calibrate",
    "failure_distribution",
    "failure_probability",
    "infer",
]

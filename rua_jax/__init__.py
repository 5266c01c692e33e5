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
from rua_jax.reliability.akmcmc import AKMCMC
from rua_jax.reliability.akmcs import AKMCS
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.binomial import Counts, coverage, samples_needed
from rua_jax.reliability.cross_entropy import CrossEntropy
from rua_jax.reliability.form import FORM, SORM
from rua_jax.reliability.given import Measured
from rua_jax.reliability.importance_sampling import ImportanceSampling
from rua_jax.reliability.line_sampling import LineSampling
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.reliability.probability import failure_probability
from rua_jax.reliability.subset import SubsetSimulation
from rua_jax.reliability.system import System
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
    "AKMCMC",
    "AKMCS",
    "FORM",
    "SORM",
    "TMCMC",
    "AnalysisError",
    "AnalysisWarning",
    "Automatic",
    "Beta",
    "Bhattacharyya",
    "Counts",
    "CrossEntropy",
    "Euclidean",
    "Exponential",
    "FailureDistribution",
    "FailureProbability",
    "Frechet",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "ImportanceSampling",
    "InputError",
    "Inputs",
    "Interval",
    "LineSampling",
    "LogNormal",
    "Measured",
    "MonteCarlo",
    "Normal",
    "Posterior",
    "Sampling",
    "Staircase",
    "Status",
    "StudentT",
    "SubsetSimulation",
    "SyntheticLikelihood",
    "System",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
    "calibrate",
    "coverage",
    "failure_distribution",
    "failure_probability",
    "infer",
    "samples_needed",
]

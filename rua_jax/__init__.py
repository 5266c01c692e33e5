"""Reliability and uncertainty analysis in JAX. Importing it turns on JAX's float64."""

import jax

from rua_jax.calibration.akbus import AKBUS
from rua_jax.calibration.approximate import ABC
from rua_jax.calibration.batch import PosteriorBatch, calibrate_batch
from rua_jax.calibration.bus import BUS
from rua_jax.calibration.calibrate import calibrate
from rua_jax.calibration.comparison import ModelComparison, compare_models
from rua_jax.calibration.distances import (
    Bhattacharyya,
    Euclidean,
    JensenShannon,
    Mahalanobis,
    Wasserstein,
)
from rua_jax.calibration.gaussian_error import GaussianError
from rua_jax.calibration.histories import Spectrum, WindowRMS
from rua_jax.calibration.infer import infer
from rua_jax.calibration.nuts import NUTS
from rua_jax.calibration.posterior import Posterior
from rua_jax.calibration.synthetic import SyntheticLikelihood
from rua_jax.calibration.tmcmc import TMCMC
from rua_jax.design.outcome import OptimalDesign
from rua_jax.design.slopes import failure_gradient
from rua_jax.design.verb import optimize_design
from rua_jax.errors import AnalysisError, AnalysisWarning, InputError
from rua_jax.execution.resuming.checkpoints import checkpoint
from rua_jax.execution.solvers.numpy_model import NumPyModel
from rua_jax.execution.solvers.program import ExternalModel
from rua_jax.imprecise.bounds import failure_bounds
from rua_jax.imprecise.distribution import (
    FailureDistribution,
    Sampling,
    SparseGrid,
    failure_distribution,
)
from rua_jax.imprecise.double_loop import DoubleLoop
from rua_jax.imprecise.failure_modes import failure_modes
from rua_jax.imprecise.interval_sampling import IntervalMonteCarlo
from rua_jax.imprecise.moment_lp import Fragility, MomentLP, PoissonLoads
from rua_jax.imprecise.niss import NISS
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.imprecise.output_bounds import output_bounds
from rua_jax.imprecise.sensitivity import Pinching, Sobol, sensitivity
from rua_jax.io.saving import load, save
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
from rua_jax.variables.copulas import ClaytonCopula, FrankCopula, GumbelCopula, StudentCopula
from rua_jax.variables.dependence import GaussianCopula
from rua_jax.variables.elementary import Exponential, LogNormal, Normal, Triangular, Uniform
from rua_jax.variables.extremes import Frechet, Gumbel, Weibull
from rua_jax.variables.gamma_beta import Beta, Gamma, StudentT
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.moment_sets import Moments
from rua_jax.variables.numpyro_model import NumPyroModel
from rua_jax.variables.parameters import Interval
from rua_jax.variables.pboxes import DempsterShafer, PBox
from rua_jax.variables.ranges import Ellipsoid, Fuzzy
from rua_jax.variables.staircase import Staircase
from rua_jax.variables.truncated import Truncated

jax.config.update("jax_enable_x64", True)

__all__ = [
    "ABC",
    "AKBUS",
    "AKMCMC",
    "AKMCS",
    "BUS",
    "FORM",
    "NISS",
    "NUTS",
    "SORM",
    "TMCMC",
    "AnalysisError",
    "AnalysisWarning",
    "Automatic",
    "Beta",
    "Bhattacharyya",
    "ClaytonCopula",
    "Counts",
    "CrossEntropy",
    "DempsterShafer",
    "DoubleLoop",
    "Ellipsoid",
    "Euclidean",
    "Exponential",
    "ExternalModel",
    "FailureBounds",
    "FailureDistribution",
    "FailureProbability",
    "Fragility",
    "FrankCopula",
    "Frechet",
    "Fuzzy",
    "Gamma",
    "GaussianCopula",
    "GaussianError",
    "Gumbel",
    "GumbelCopula",
    "ImportanceSampling",
    "InputError",
    "Inputs",
    "Interval",
    "IntervalMonteCarlo",
    "JensenShannon",
    "LineSampling",
    "LogNormal",
    "Mahalanobis",
    "Measured",
    "ModelComparison",
    "MomentLP",
    "Moments",
    "MonteCarlo",
    "Normal",
    "NumPyModel",
    "NumPyroModel",
    "OptimalDesign",
    "PBox",
    "Pinching",
    "PoissonLoads",
    "Posterior",
    "PosteriorBatch",
    "Sampling",
    "Sobol",
    "SparseGrid",
    "Spectrum",
    "Staircase",
    "Status",
    "StudentCopula",
    "StudentT",
    "SubsetSimulation",
    "SyntheticLikelihood",
    "System",
    "Triangular",
    "Truncated",
    "Uniform",
    "Wasserstein",
    "Weibull",
    "WindowRMS",
    "calibrate",
    "calibrate_batch",
    "checkpoint",
    "compare_models",
    "coverage",
    "failure_bounds",
    "failure_distribution",
    "failure_gradient",
    "failure_modes",
    "failure_probability",
    "infer",
    "load",
    "optimize_design",
    "output_bounds",
    "samples_needed",
    "save",
    "sensitivity",
]

# The public names. Each is imported when it is first used.
from .calibration.akbus import AKBUS
from .calibration.approximate import ABC
from .calibration.batch import PosteriorBatch, calibrate_batch
from .calibration.bus import BUS
from .calibration.calibrate import calibrate
from .calibration.comparison import ModelComparison, compare_models
from .calibration.distances import (
    Bhattacharyya,
    Euclidean,
    JensenShannon,
    Mahalanobis,
    Wasserstein,
)
from .calibration.gaussian_error import GaussianError
from .calibration.histories import Spectrum, WindowRMS
from .calibration.infer import infer
from .calibration.nuts import NUTS
from .calibration.posterior import Posterior
from .calibration.synthetic import SyntheticLikelihood
from .calibration.tmcmc import TMCMC
from .design.outcome import OptimalDesign
from .design.slopes import FailureGradient, failure_gradient
from .design.verb import optimize_design
from .errors import AnalysisError, AnalysisWarning, InputError
from .execution.resuming.checkpoints import checkpoint
from .execution.solvers.numpy_model import NumPyModel
from .execution.solvers.program import ExternalModel
from .imprecise.bounds import failure_bounds
from .imprecise.distribution import (
    FailureDistribution,
    Sampling,
    SparseGrid,
    failure_distribution,
)
from .imprecise.double_loop import DoubleLoop
from .imprecise.failure_modes import FailureModes, failure_modes
from .imprecise.interval_sampling import IntervalMonteCarlo
from .imprecise.moment_lp import Fragility, MomentLP, PoissonLoads
from .imprecise.niss import NISS
from .imprecise.outcome import FailureBounds
from .imprecise.output_bounds import OutputBounds, output_bounds
from .imprecise.sensitivity import Pinching, PinchingIndices, Sobol, SobolIndices, sensitivity
from .io.saving import load, save
from .reliability.akmcmc import AKMCMC
from .reliability.akmcs import AKMCS
from .reliability.automatic import Automatic
from .reliability.binomial import Counts, coverage, samples_needed
from .reliability.cross_entropy import CrossEntropy
from .reliability.form import FORM, SORM
from .reliability.given import Measured
from .reliability.importance_sampling import ImportanceSampling
from .reliability.line_sampling import LineSampling
from .reliability.monte_carlo import MonteCarlo
from .reliability.outcome import FailureProbability
from .reliability.probability import failure_probability
from .reliability.subset import SubsetSimulation
from .reliability.system import System
from .result import Status
from .tables.ground_motion import read_ground_motion
from .tables.reader import read_table
from .variables.copulas import ClaytonCopula, FrankCopula, GumbelCopula, StudentCopula
from .variables.dependence import GaussianCopula
from .variables.elementary import Exponential, LogNormal, Normal, Triangular, Uniform
from .variables.extremes import Frechet, Gumbel, Weibull
from .variables.gamma_beta import Beta, Gamma, StudentT
from .variables.inputs import Inputs
from .variables.moment_sets import Moments
from .variables.numpyro_model import NumPyroModel
from .variables.parameters import Interval
from .variables.pboxes import DempsterShafer, PBox
from .variables.ranges import Ellipsoid, Fuzzy
from .variables.staircase import Staircase
from .variables.truncated import Truncated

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
    "FailureGradient",
    "FailureModes",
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
    "OutputBounds",
    "PBox",
    "Pinching",
    "PinchingIndices",
    "PoissonLoads",
    "Posterior",
    "PosteriorBatch",
    "Sampling",
    "Sobol",
    "SobolIndices",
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
    "read_ground_motion",
    "read_table",
    "samples_needed",
    "save",
    "sensitivity",
]

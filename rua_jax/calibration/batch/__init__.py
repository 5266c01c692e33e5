"""One model calibrated on many data sets."""

from rua_jax.calibration.batch.outcome import PosteriorBatch
from rua_jax.calibration.batch.verb import calibrate_batch

__all__ = ["PosteriorBatch", "calibrate_batch"]

"""The simulated ground motion that the pier examples ship with."""

import jax
import numpy as np

from rua_jax.kernels.random import normal
from rua_jax.tables.ground_motion import GroundMotion
from rua_jax.tracing import Key, as_stream

_SAMPLES_PER_SECOND, _SECONDS = 100, 40
_PEAK = 6.0  # m/s2
_SOIL_HZ, _SOIL_DAMPING = 1.2, 0.5
_LOWEST_HZ, _HIGHEST_HZ = 0.25, 15.0
_STRONG_FROM, _STRONG_UNTIL, _DECAY_SECONDS = 3.0, 15.0, 6.0


def simulated_motion(key: Key = 0) -> GroundMotion:
    """White noise through a Kanai-Tajimi soil filter and a band-pass, under an envelope."""
    time = np.arange(_SECONDS * _SAMPLES_PER_SECOND + 1) / _SAMPLES_PER_SECOND
    hertz = np.fft.rfftfreq(len(time), 1 / _SAMPLES_PER_SECOND)
    support = 1 + 2j * _SOIL_DAMPING * hertz / _SOIL_HZ
    soil = support / (support - (hertz / _SOIL_HZ) ** 2)
    band = hertz**2 / np.hypot(hertz**2, _LOWEST_HZ**2) / np.hypot(1, (hertz / _HIGHEST_HZ) ** 2)
    noise = np.asarray(jax.jit(normal, static_argnums=1)(as_stream(key), time.shape))
    shaking = np.fft.irfft(np.fft.rfft(noise) * soil * band, len(time))
    shaking *= np.minimum(time / _STRONG_FROM, 1) ** 2
    shaking *= np.exp(-np.maximum(time - _STRONG_UNTIL, 0) / _DECAY_SECONDS)
    # Rounded as in the file, so that the data belong to exactly the motion that a study reads.
    return GroundMotion(time, np.round(_PEAK * shaking / np.abs(shaking).max(), 6) + 0.0)


def simulated_motion_table() -> str:
    rows = (f"{time:.2f},{value:.6f}" for time, value in zip(*simulated_motion(), strict=True))
    header = ["# A simulated ground motion, not a record", "time (s),acceleration (m/s2)"]
    return "\n".join([*header, *rows, ""])

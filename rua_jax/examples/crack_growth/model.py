"""Fatigue crack growth in a centre-cracked panel, by Paris' law.

With the half crack length a in mm and the stress intensity range dK in MPa sqrt(m):

    da/dN = exp(log_rate) * (dK / 13) ** exponent

Each function takes one specimen, as a mapping from input name to value. Write what depends on it
with jax.numpy, which is used just as NumPy is.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Specimen = Mapping[str, Float[Array, ""]]

STRESS_RANGE = 48.28  # MPa
PANEL_WIDTH = 152.4  # mm
REQUIRED_CYCLES = 240_000


def quadrature(start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Steps in a, and dK in each, by Gauss's rule in log(a): five points give five digits."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half_span = np.log(end / start) / 2
    lengths = start * np.exp(half_span * (nodes + 1))
    secant = 1 / np.cos(np.pi * lengths / PANEL_WIDTH)
    return half_span * weights * lengths, STRESS_RANGE * np.sqrt(np.pi * lengths / 1000 * secant)


def cycles_between(x: Specimen, start: float, end: float) -> Float[Array, ""]:
    cycles = jnp.zeros(())
    for step, intensity in zip(*quadrature(start, end), strict=True):
        cycles += step * jnp.exp(-x["log_rate"] - x["exponent"] * np.log(intensity / 13))
    return cycles


def lives(x: Specimen) -> dict[str, Float[Array, ""]]:
    """What is measured. The names are those of the table's columns."""
    early = cycles_between(x, 9.0, 20.0)
    return {"cycles_to_20mm": early, "cycles_to_failure": early + cycles_between(x, 20.0, 49.8)}


def margin(x: Specimen) -> Float[Array, ""]:
    """Zero or less is failure."""
    return lives(x)["cycles_to_failure"] - REQUIRED_CYCLES

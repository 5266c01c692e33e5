"""The sampling error of an extreme over many places, and tails too heavy to average."""

import math

import numpy as np
from jaxtyping import Float

BATCHES = 16
# Differences below this share of the values themselves may be nothing but rounding.
ROUNDING = 1e-13
# Beyond this tail weight a mean converges too slowly for its standard error to say anything.
HEAVY_FOR_MEAN = 0.7


def in_batches(values: Float[np.ndarray, "... n"]) -> Float[np.ndarray, "... batches m"]:
    size = values.shape[-1] // BATCHES
    return values[..., : size * BATCHES].reshape(*values.shape[:-1], BATCHES, size)


def batch_error(
    whole: Float[np.ndarray, "..."], batches: Float[np.ndarray, "... batches"]
) -> Float[np.ndarray, "..."]:
    """The error of a statistic, from its value on all the samples and on each batch of them.

    An extreme over noisy places is biased, and a batch's bias is larger by the root of their
    number. That measures the bias, which joins the standard error.
    """
    gaps, root = batches - whole[..., None], math.sqrt(BATCHES)
    scale = np.maximum(np.abs(gaps).max(axis=-1), np.finfo(float).tiny)
    gaps = gaps / scale[..., None]
    return scale * np.hypot(gaps.std(axis=-1, ddof=1) / root, gaps.mean(axis=-1) / (root - 1))


def tail_weight(sizes: Float[np.ndarray, "... n"], top: int = 0) -> Float[np.ndarray, "..."]:
    """Hill's estimate from the `top` sizes, by default the root of their number.

    Moments exist up to the order of its reciprocal. It is infinite if fewer sizes are above zero,
    but zero if none is.
    """
    top = top or math.isqrt(sizes.shape[-1])
    largest = np.partition(sizes, -top - 1, axis=-1)[..., -top - 1 :]
    ratios = np.where(largest > 0, largest / largest[..., :1], 1.0)
    return np.log(ratios[..., 1:]).mean(axis=-1)

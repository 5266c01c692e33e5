"""Distances between two samples, by binning (Kitahara 2022, 3.2.1)."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Float, Integer

from rua_jax.kernels.compiling import jit
from rua_jax.kernels.fusion import compute_once

Sample = Float[Array, "outputs _"]
# Which observed points count. The others must repeat some of those.
Counted = Bool[Array, " _"] | None

# A table of every cell is quickest until it is this many times the size of the samples.
_DENSE_CELLS_PER_POINT = 16


def _cells(sample: Sample, low: Array, scale: Array, bins: int, strides: np.ndarray) -> Array:
    def digits(k: int) -> Array:
        digit = jnp.minimum((sample[k] - low[k]) * scale[k], bins - 1)
        return digit.astype(jnp.int32).astype(strides.dtype) * strides[k]

    return functools.reduce(jnp.add, map(digits, range(len(strides))))


def _count(
    cells: Integer[Array, " n"], size: int, counted: Counted = None
) -> Float[Array, " size"]:
    each = 1 if counted is None else counted.astype(jnp.int32)
    # Cells of a NaN sample may lie anywhere; its distance is discarded.
    return jnp.zeros(size, jnp.int32).at[cells].add(each, wrap_negative_indices=False).astype(float)


def _strides(outputs: int, bins: int) -> np.ndarray:
    if bins**outputs < 2**63:
        return bins ** np.arange(outputs, dtype=np.int32 if bins**outputs < 2**31 else np.int64)
    # Too many cells to number: random odd strides give two cells one number with odds near 2^-60.
    return np.random.default_rng(0).integers(2**64, size=outputs, dtype=np.uint64) | np.uint64(1)


def _counts(
    observed: Sample, simulated: Sample, bins: int, counted: Counted
) -> tuple[Array, Array]:
    """Each sample's counts, at least in every cell that both occupy."""
    outputs, points = observed.shape[0], observed.shape[1] + simulated.shape[1]
    low = jnp.minimum(observed.min(axis=1), simulated.min(axis=1))
    high = jnp.maximum(observed.max(axis=1), simulated.max(axis=1))
    scale = jnp.where(high > low, bins / (high - low), 0.0)
    strides = _strides(outputs, bins)
    seen, made = compute_once(
        lambda: [_cells(sample, low, scale, bins, strides) for sample in (observed, simulated)]
    )
    if bins**outputs <= _DENSE_CELLS_PER_POINT * points:
        return _count(seen, bins**outputs, counted), _count(made, bins**outputs)
    occupied = lax.sort(seen)
    place = jnp.searchsorted(occupied, made)
    place = jnp.where(occupied[place] == made, place, seen.size)
    return _count(jnp.searchsorted(occupied, seen), seen.size, counted), _count(place, seen.size)


def _size(observed: Sample, counted: Counted) -> int | Array:
    return observed.shape[1] if counted is None else counted.sum()


def _if_finite(observed: Sample, simulated: Sample, distance: Array) -> Array:
    return jnp.where(
        jnp.isfinite(observed).all() & jnp.isfinite(simulated).all(), distance, jnp.nan
    )


@functools.partial(jit, static_argnames="bins")
def bhattacharyya(
    observed: Sample, simulated: Sample, bins: int, counted: Counted = None
) -> Float[Array, ""]:
    """-log sum sqrt(p q) over `bins` equal bins an output, spanning both samples.

    It is infinite where the samples share no cell, and NaN if any value is not finite.
    """
    seen, made = _counts(observed, simulated, bins, counted)
    overlap = (
        jnp.sum(jnp.sqrt(seen * made)) / (_size(observed, counted) * simulated.shape[1]) ** 0.5
    )
    return _if_finite(observed, simulated, jnp.maximum(-jnp.log(overlap), 0.0))


@functools.partial(jit, static_argnames="bins")
def jensen_shannon(
    observed: Sample, simulated: Sample, bins: int, counted: Counted = None
) -> Float[Array, ""]:
    """The root of the divergence, on the same bins.

    With no cell shared it is infinite too, since its true ceiling would be a plateau.
    """
    seen, made = _counts(observed, simulated, bins, counted)
    p, q = seen / _size(observed, counted), made / simulated.shape[1]
    shared = jnp.sum(entr(p) + entr(q) - entr(p + q)) / 2
    distance = jnp.sqrt(jnp.maximum(np.log(2) - shared, 0.0))
    return _if_finite(observed, simulated, jnp.where((p * q).any(), distance, jnp.inf))

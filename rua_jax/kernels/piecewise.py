"""The distribution functions of a density that is constant on equal bins of [0, 1]."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.special import Values

# Row 0 sums the masses from the left and row 1 from the right, so both tails keep their digits.
Cumulative = Float[Array, "2 edges"]


def cumulate(masses: Float[Array, " bins"]) -> Cumulative:
    totals = jnp.cumsum(jnp.pad(jnp.stack([masses, masses[::-1]]), ((0, 0), (1, 0))), axis=1)
    return totals / totals[:, -1:]


def _read(table: Float[Array, " n"], index: Int[Array, "..."]) -> Values:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _bin(x: Values, bins: int) -> Int[Array, "..."]:
    return jnp.clip(jnp.floor(x * bins), 0, bins - 1).astype(jnp.int32)


def tail(totals: Float[Array, " edges"], x: Values) -> Values:
    """The mass within distance x of the end from which `totals` was summed."""
    bins = totals.size - 1
    index = _bin(x, bins)
    return totals[index] + (totals[index + 1] - totals[index]) * (x * bins - index)


def density(masses: Float[Array, " bins"], x: Values) -> Values:
    return masses[_bin(x, masses.size)] * masses.size


def tail_distance(
    cumulative: Cumulative, mass: Values, upper: Bool[Array, "..."], compared: int = 0
) -> Values:
    """How far from 0, or from 1 where `upper`, the tail holds `mass`, which is at most 1/2.

    The first `compared` levels of the bisection test every edge. Unlike a look-up that vectorises,
    but it takes longer to compile.
    """
    bins = cumulative.shape[1] - 1
    depth = bins.bit_length()
    # Padding to a power of two lets the bisection run unrolled, with no test of the bounds.
    rows = jnp.pad(cumulative, ((0, 0), (0, 2**depth - bins - 1)), constant_values=2.0)
    levels = max(depth - compared, 0)

    def coarse() -> tuple[Array, Array, Array]:
        first = jnp.where(upper, 2**depth, 0).astype(jnp.int32)
        edges = (
            jnp.where(upper, rows[1, k], rows[0, k]) for k in range(2**levels, bins, 2**levels)
        )
        passed = sum((jnp.where(edge <= mass, 2.0**levels, 0.0) for edge in edges), jnp.zeros(()))
        return mass, first, first + passed.astype(jnp.int32)

    (mass, first, index), table = compute_once(coarse), rows.ravel()
    for level in reversed(range(levels)):
        probe = index + 2**level
        index = jnp.where(_read(table, probe) <= mass, probe, index)
    left, right = _read(table, index), _read(table, index + 1)
    # Whatever fused with these look-ups would not be vectorised.
    return compute_once(lambda: (index - first + (mass - left) / (right - left)) / bins)

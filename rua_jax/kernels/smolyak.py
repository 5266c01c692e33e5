"""Smolyak's sparse grid of Gauss-Hermite rules, for the standard normal distribution.

An axis of order k has 2k + 1 points. The rules share only the origin, where their nodes merge.
"""

import collections
import functools
import itertools
import math

import numpy as np
from jaxtyping import Float


@functools.cache
def _rule(order: int) -> tuple[tuple[float, float], ...]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(2 * order + 1)
    nodes[order] = 0.0
    return tuple(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


def size(dimension: int, level: int) -> int:
    """The number of distinct nodes, found without listing them."""

    def count(axes: int, total: int) -> int:
        """Nodes off the origin on exactly these axes, whose orders add up to `total`."""
        return 2**axes * math.comb(total + axes - 1, 2 * axes - 1)

    return 1 + sum(
        math.comb(dimension, axes) * count(axes, total)
        for axes in range(1, min(dimension, level) + 1)
        for total in range(axes, level + 1)
        if axes < dimension or total > level - dimension
    )


def grid(
    dimension: int, level: int
) -> tuple[Float[np.ndarray, "nodes dimension"], Float[np.ndarray, " nodes"]]:
    """Sorted nodes and their weights, exact for polynomials of degree 2 level + 1."""
    merged: dict[tuple, float] = collections.defaultdict(float)
    for total in range(max(0, level + 1 - dimension), level + 1):
        coefficient = (-1) ** (level - total) * math.comb(dimension - 1, level - total)
        for axes in itertools.combinations_with_replacement(range(dimension), total):
            orders = collections.Counter(axes)
            for picks in itertools.product(*map(_rule, orders.values())):
                place = tuple((k, x) for k, (x, _) in zip(orders, picks, strict=True) if x)
                merged[place] += coefficient * math.prod(weight for _, weight in picks)
    nodes = np.zeros((len(merged), dimension))
    for node, place in zip(nodes, merged, strict=True):
        node[[axis for axis, _ in place]] = [x for _, x in place]
    order = np.lexsort(nodes.T[::-1])
    return nodes[order], np.array(list(merged.values()))[order]

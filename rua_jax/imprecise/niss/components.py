"""The component functions of pf to second order, their indices, and bootstrap errors.

Reweighted unknowns are cut through the centre, and sampled ones are averaged (Eq 6.5). Both kinds
of component are means, over the rarer outcome, of one term for each unknown involved.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from rua_jax.imprecise.box import Places
from rua_jax.imprecise.niss.samples import Events, Weighted
from rua_jax.imprecise.niss.simulation import Point, Simulator
from rua_jax.variables import joint

NODES = 9
_DEGREE, _PAIR_DEGREE = 6, 3
# The bootstrap resamples whole batches, so that a replicate needs no pass over the samples.
_BATCHES, _REPLICATES = 50, 200


class Expansion(NamedTuple):
    """Pairs are in the order of `itertools.combinations`, and follow the singles in `indices`."""

    constant: Any
    singles: Float[Any, "size nodes"]
    pairs: Float[Any, "pairs nodes nodes"]
    indices: Float[Any, " components"]
    # The sum of all components at each of some places.
    sums: Float[Any, " places"]


def lobatto() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Nodes on [0, 1] that hold both ends and the middle, and their quadrature weights."""
    last = legendre.Legendre.basis(NODES - 1)
    nodes = np.concatenate([[-1.0], last.deriv().roots(), [1.0]])
    nodes = (nodes - nodes[::-1]) / 2
    return (nodes + 1) / 2, 1 / (NODES * (NODES - 1) * last(nodes) ** 2)


def polynomials(t: Float[Any, "..."], degree: int) -> Float[np.ndarray, "... degrees"]:
    """Legendre's, orthonormal on [0, 1], from degree 0."""
    scales = np.sqrt(2 * np.arange(degree + 1) + 1)
    return legendre.legvander(2 * np.asarray(t, float) - 1, degree) * scales


def lines(centre: Point, coordinates: tuple[int, ...], grid: Float[Any, "size nodes"]) -> Places:
    """The centre, moved along `coordinates` to every combination of their nodes."""
    values = list(itertools.product(*grid[list(coordinates)]))
    places = np.tile(centre, (len(values), 1))
    places[:, list(coordinates)] = values
    return places


def _projection(nodes: Any, t: Any, degree: int) -> Float[np.ndarray, "nodes n"]:
    return polynomials(nodes, degree)[:, 1:] @ polynomials(t, degree)[:, 1:].T


class _Cuts:
    """The settings along each reweighted unknown, and across each pair within one factor."""

    def __init__(self, simulator: Simulator, grid: Float[np.ndarray, "size nodes"]) -> None:
        self.grid, self.centre = grid, simulator.settings(simulator.centre[None])
        self.owner = {
            c: k for k, factor in enumerate(simulator.factors) for c in factor.coordinates
        }
        self.pairs = list(itertools.combinations(range(len(grid)), 2))
        within = [(a, b) for a, b in self.pairs if self.owner.get(a, -1) == self.owner.get(b)]
        self.settings: dict[tuple[int, ...], joint.Setting] = {
            cut: simulator.settings(lines(simulator.centre, cut, grid))
            for cut in [*((c,) for c in self.owner), *within]
        }

    def add(self, sample: Weighted, events: Events, edges: Any, totals: list[Any]) -> None:
        """Adds these events to the totals of the batches that `edges` divides them into."""
        count, nodes, owner = len(events.numbers), self.grid.shape[1], self.owner
        central = [
            sample.ratios(k, self.centre, events)[0] for k in range(len(sample.simulator.factors))
        ]
        batches = [(n, slice(*e)) for n, e in enumerate(itertools.pairwise(edges)) if e[1] > e[0]]

        def others(*coordinates: int) -> Any:
            # Not a division: the centre's density can be zero where another member's is not.
            moved = {owner.get(c) for c in coordinates}
            return np.prod(
                [np.ones(count), *(w for k, w in enumerate(central) if k not in moved)], 0
            )

        def term(c: int, degree: int) -> Any:
            if c not in owner:
                return _projection(self.grid[c], events.places[:, c], degree)
            return sample.ratios(owner[c], self.settings[c,], events) - central[owner[c]]

        def collect(total: Any, values: Any) -> None:
            for n, rows in batches:
                total[n] += values[..., rows].sum(axis=-1)

        collect(totals[0], others())
        terms = [term(c, _DEGREE) for c in range(len(self.grid))]
        for c in range(len(self.grid)):
            collect(totals[1][:, c], terms[c] * others(c))
            if c not in owner:
                terms[c] = term(c, _PAIR_DEGREE)
        for p, (a, b) in enumerate(self.pairs):
            if (a, b) in self.settings:
                both = sample.ratios(owner[a], self.settings[a, b], events) - central[owner[a]]
                both = both.reshape(nodes, nodes, count) - terms[a][:, None] - terms[b]
                collect(totals[2][:, p], both * others(a))
                continue
            first = terms[a] * others(a, b)
            for n, rows in batches:
                totals[2][n, p] += first[:, rows] @ terms[b][:, rows].T


def _covariances(values: Float[Any, "batches k points"], weights: Any) -> Float[Any, "k b b"]:
    """Between the batches' estimates of each function, over its valid points."""
    weights = np.where(np.isnan(values[0]), 0.0, weights)
    weights = weights / weights.sum(axis=-1, keepdims=True)
    values = np.nan_to_num(values)
    centred = (values - (values * weights).sum(axis=-1, keepdims=True)) * np.sqrt(weights)
    return centred.transpose(1, 0, 2) @ centred.transpose(1, 2, 0)


def _indices(covariances: Float[Any, "k b b"], counts: Float[Any, "r b"]) -> Float[Any, "r k"]:
    """Eq 6.8. Only products of different batches count, or noise would add to every variance."""
    apart = covariances * (1 - np.eye(_BATCHES))
    variances = np.nan_to_num(((counts @ apart) * counts).sum(axis=-1).T)
    total = variances.sum(axis=1, keepdims=True)
    return np.where(total > 0, variances / total, np.nan)


def expand(sample: Weighted, places: Places) -> tuple[Expansion, Expansion]:
    """The expansion, and its standard errors."""
    simulator, (nodes, weights) = sample.simulator, lobatto()
    size = simulator.box.size
    cuts = _Cuts(simulator, np.hstack([np.tile(nodes, (size, 1)), places.T]))
    width = cuts.grid.shape[1]
    shapes = (), (size, width), (len(cuts.pairs), width, width)
    totals = [np.zeros((_BATCHES, *shape)) for shape in shapes]
    firsts = np.arange(_BATCHES + 1) * sample.size / _BATCHES
    for _, events in sample.pieces():
        cuts.add(sample, events, np.searchsorted(events.numbers, firsts), totals)
    constant, singles, pairs = (sample.sign * _BATCHES / sample.size * total for total in totals)
    constant += sample.offset
    at_places = np.diagonal(pairs, axis1=2, axis2=3)[..., NODES:]
    sums = constant[:, None] + singles[..., NODES:].sum(axis=1) + at_places.sum(axis=1)
    singles, pairs = singles[..., :NODES], pairs[..., :NODES, :NODES]
    flat = pairs.reshape(_BATCHES, len(cuts.pairs), NODES**2)
    covariances = np.concatenate(
        [_covariances(singles, weights), _covariances(flat, np.outer(weights, weights).ravel())]
    )
    counts = simulator.rng.multinomial(_BATCHES, np.full(_BATCHES, 1 / _BATCHES), _REPLICATES)
    replicates = _indices(covariances, counts.astype(float))
    indices = np.clip(_indices(covariances, np.ones((1, _BATCHES)))[0], 0, 1)

    def error(batches: Any) -> Any:
        # For a mean the bootstrap's variance is known without drawing replicates.
        return batches.std(axis=0, ddof=1) / np.sqrt(_BATCHES)

    means = [part.mean(axis=0) for part in (constant, singles, pairs)]
    errors = [error(part) for part in (constant, singles, pairs)]
    return (
        Expansion(*means, indices=indices, sums=sums.mean(axis=0)),  # type: ignore[misc]
        Expansion(*errors, indices=replicates.std(axis=0, ddof=1), sums=error(sums)),  # type: ignore[misc]
    )

"""Finding where an estimate of pf is greatest or least. None of this calls the model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from rua_jax.imprecise.box import Places
from rua_jax.imprecise.niss.regression import Fit
from rua_jax.imprecise.niss.samples import Events, Weighted
from rua_jax.imprecise.niss.simulation import MEMBERS, Point, Simulator, take

# Steps to try, as shares of each range. Staircases have their extremes at the very edge of what
# their bins can realise, which takes the small ones.
_RADII = (1.0, 0.5, 0.25, 0.25, 0.1, 0.1, 0.03, 0.03, 0.01)
_BLOCK, _STARTS = 4, 4 * MEMBERS
# Shared among the sampled coordinates: how hard a window leans towards its place.
_LEAN = 4.0

Scores = Callable[[Places], Float[np.ndarray, " n"]]


def _best(places: Places, scores: Float[np.ndarray, " n"]) -> Point:
    """The first of equals, and never one without a score."""
    return places[np.argmax(np.where(np.isnan(scores), -np.inf, scores))]


def _step(
    rng: np.random.Generator, scores: Scores, place: Point, coordinates: Any, radius: float
) -> Point:
    """The best of some random moves, in a few coordinates at a time."""
    for start in range(0, len(coordinates), _BLOCK):
        block = list(coordinates[start : start + _BLOCK])
        shape = (MEMBERS - 1, len(block))
        moves = radius * rng.standard_normal(shape) * (rng.random(shape) < 0.6)
        places = np.tile(place, (MEMBERS, 1))
        places[1:, block] = np.clip(place[block] + moves, 0, 1)
        place = _best(places, scores(places))
    return place


def fitted_extreme(simulator: Simulator, fit: Fit, place: Point, side: float) -> Point:
    """Moves the sampled coordinates. `side` is 1 for the greatest pf and -1 for the least."""
    coordinates = np.flatnonzero(simulator.sampled)

    def scores(places: Places) -> Any:
        valid = simulator.settings(places).valid
        return np.where(valid, side * fit.score(places[:, coordinates]), np.nan)

    starts = np.vstack([place, simulator.spread(place, coordinates, 4 * _STARTS - 1)])
    place = _best(starts, scores(starts))
    for radius in _RADII * 3:
        place = _step(simulator.rng, scores, place, coordinates, radius)
    return place


class _Reweighting:
    """pf as a sum of products of weights: one for each factor, and a window if coordinates roam.

    The window is a Beta density around the place. It blurs pf, but lets the search see how
    sampled unknowns decide which way the reweighted ones should go.
    """

    def __init__(self, sample: Weighted, side: float) -> None:
        self.sample, self.sign = sample, side * sample.sign
        self.groups: list[Sequence[int]] = [f.coordinates for f in sample.simulator.factors]
        if sample.plan.roaming.any():
            self.groups.append(np.flatnonzero(sample.plan.roaming).tolist())

    def weights(self, k: int, places: Places) -> Callable[[Events], Any]:
        if k < len(self.sample.simulator.factors):
            settings = self.sample.simulator.settings(places)
            return lambda events: self.sample.ratios(k, settings, events)
        group, lean = self.groups[k], _LEAN / len(self.groups[k])
        up, down = lean * places[:, group], lean * (1 - places[:, group])
        scale = special.betaln(1 + up, 1 + down).sum(axis=1, keepdims=True)

        def window(events: Events) -> Any:
            t = events.places[:, group].T
            return np.exp(up @ np.log(t) + down @ np.log1p(-t) - scale)

        return window

    def scores(self, places: Places, moved: Sequence[int], rest: Any) -> Any:
        functions = [self.weights(k, places) for k in moved]
        total = np.where(self.sample.simulator.settings(places).valid, 0.0, np.nan)
        for rows, events in self.sample.pieces():
            product = functions[0](events)
            for function in functions[1:]:
                product *= function(events)
            total += product @ rest[rows]
        return self.sign * total

    def at(self, k: int, place: Point) -> Float[np.ndarray, " n"]:
        function = self.weights(k, place[None])
        return np.concatenate([[], *(function(events)[0] for _, events in self.sample.pieces())])


def reweighted_extreme(sample: Weighted, place: Point, side: float) -> Point:
    """Moves the reweighted coordinates, by the full weights: no expansion is truncated."""
    simulator, estimate = sample.simulator, _Reweighting(sample, side)
    every, ones = range(len(estimate.groups)), np.ones(len(sample.events.numbers))
    starts = np.tile(place, (_STARTS, 1))
    for group in estimate.groups:
        some = simulator.spread(place, group, 4 * _STARTS)
        some = np.vstack([take(some, simulator.settings(some).valid), place])
        starts[1:, group] = np.resize(some[:, group], (_STARTS - 1, len(group)))
    place = _best(starts, estimate.scores(starts, every, ones))
    weights = [estimate.at(k, place) for k in every]
    for radius in _RADII:
        for k, group in enumerate(estimate.groups):
            rest = np.prod([ones, *weights[:k], *weights[k + 1 :]], axis=0)

            def scores(places: Places, k: int = k, rest: Any = rest) -> Any:
                return estimate.scores(places, [k], rest)

            moved = _step(simulator.rng, scores, place, group, radius)
            if not np.array_equal(moved, place):
                place, weights[k] = moved, estimate.at(k, moved)
    return place

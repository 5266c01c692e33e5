"""Finding where an estimate of pf is greatest or least. None of this calls the model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from rua_jax.imprecise.box import Places
from rua_jax.imprecise.niss.regression import Fit
from rua_jax.imprecise.niss.samples import Events, Weighted
from rua_jax.imprecise.niss.simulation import MEMBERS, Point, Simulator
from rua_jax.imprecise.rows import take
from rua_jax.variables import joint

# Steps to try, as shares of each range. Staircases have their extremes at the very edge of what
# their bins can realise, which takes the small ones.
_RADII = (1.0, 0.5, 0.5, 0.2, 0.1, 0.03, 0.01)
_BLOCK, _STARTS = 4, 4 * MEMBERS
# Shared among the sampled coordinates: how hard a window leans towards its place.
_LEAN, _TINY = 4.0, 1e-300
# A move's gain is marked down by this many standard errors, or the search would chase noise.
# First moves can be bold, as later samples correct them.
_BOLD_SIGMAS, _SURE_SIGMAS = 1.5, 3.0
# A move's weights are passed on to the next only while this share of the effective sample is left.
_KEPT = 0.4

_Scores = Callable[[Places], Float[np.ndarray, " n"]]


def _best(places: Places, scores: Float[np.ndarray, " n"]) -> Point:
    """The first of equals, and never one without a score."""
    return places[np.argmax(np.where(np.isnan(scores), -np.inf, scores))]


def _step(
    rng: np.random.Generator, scores: _Scores, place: Point, coordinates: Any, radius: float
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
        settings = simulator.settings(places)
        return np.where(settings.valid, side * fit.score(simulator.scaled(settings.theta)), np.nan)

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

    def _weigher(self, k: int, places: Places, settings: joint.Setting) -> Callable[[Events], Any]:
        if k < len(self.sample.simulator.factors):
            return lambda events: self.sample.ratios(k, settings, events)
        group, lean = self.groups[k], _LEAN / len(self.groups[k])
        up, down = lean * places[:, group], lean * (1 - places[:, group])
        scale = special.betaln(1 + up, 1 + down).sum(axis=1, keepdims=True)

        def window(events: Events) -> Any:
            t = events.places[:, group].T
            return np.exp(up @ np.log(t + _TINY) + down @ np.log1p(-t) - scale)

        return window

    def weights(self, place: Point) -> Float[np.ndarray, "groups n"]:
        settings = self.sample.simulator.settings(place[None])
        weighers = (self._weigher(k, place[None], settings) for k in range(len(self.groups)))
        return np.array([weigh(self.sample.events)[0] for weigh in weighers])

    def scores(self, moved: Sequence[int], weights: Any, sigmas: float) -> _Scores:
        """How far pf goes outwards if the groups `moved` leave `weights`, less `sigmas` errors."""
        old, rest = weights[list(moved)].prod(axis=0), np.delete(weights, moved, 0).prod(axis=0)

        def marked_down(places: Places) -> Any:
            settings = self.sample.simulator.settings(places)
            weighers = [self._weigher(k, places, settings) for k in moved]
            total, squares = np.where(settings.valid, 0.0, np.nan), np.zeros(len(places))
            for rows, events in self.sample.pieces():
                change = math.prod(weigh(events) for weigh in weighers) - old[rows]
                total += change @ rest[rows]
                squares += change**2 @ rest[rows] ** 2
            return (self.sign * total - sigmas * np.sqrt(squares)) / self.sample.size

        return marked_down


def _effective_size(weights: Float[np.ndarray, "groups n"]) -> float:
    product = weights.prod(axis=0)
    return product.sum() ** 2 / (product @ product + _TINY)


def first_guess(sample: Weighted, side: float) -> Point:
    """Climbs from the best of some places all over the box, which show effects that act jointly."""
    simulator, estimate = sample.simulator, _Reweighting(sample, side)
    place = sample.plan.place
    starts = np.tile(place, (_STARTS, 1))
    for group in estimate.groups:
        some = simulator.spread(place, group, 4 * _STARTS)
        some = np.vstack([take(some, simulator.settings(some).valid), place])
        starts[1:, group] = np.resize(some[:, group], (_STARTS - 1, len(group)))
    scores = estimate.scores(range(len(estimate.groups)), estimate.weights(place), _SURE_SIGMAS)
    return climb(sample, _best(starts, scores(starts)), side, _BOLD_SIGMAS)[0]


def climb(
    sample: Weighted, place: Point, side: float, sigmas: float = _SURE_SIGMAS
) -> tuple[Point, float]:
    """A better place, and the part of its gain that noise cannot explain.

    It moves one factor at a time: weights for all the moves at once would rest on a few samples.
    """
    estimate = _Reweighting(sample, side)
    weights = estimate.weights(place)
    enough, sure = _KEPT * _effective_size(weights), 0.0
    for k, group in enumerate(estimate.groups):
        scores = estimate.scores([k], weights, sigmas)
        for radius in _RADII:
            place = _step(sample.simulator.rng, scores, place, group, radius)
        sure += max(scores(place[None])[0], 0)
        trial = weights.copy()
        trial[k] = estimate.weights(place)[k]
        if _effective_size(trial) >= enough:
            weights = trial
    return place, sure

"""The fragility: the probability of failure as a function of the `Moments` variables' values."""

import abc
import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from rua_jax.execution.chunks import map_rows
from rua_jax.execution.driver import once
from rua_jax.execution.model import UNNAMED, Model
from rua_jax.execution.resuming.journal import Work
from rua_jax.imprecise.faults import Halt
from rua_jax.imprecise.nearby import LEVELS
from rua_jax.imprecise.survey import problem_at, setting_at
from rua_jax.kernels import random
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.fusion import compute_once
from rua_jax.reliability.estimate import Estimate, Method, Run, blank
from rua_jax.reliability.probability import nan_example
from rua_jax.reliability.problem import Problem
from rua_jax.reliability.system import LimitState
from rua_jax.result import Status
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, varying_names
from rua_jax.variables.layout import conditionals
from rua_jax.variables.parameters import Sample, show_sample

_Points = Float[np.ndarray, "n variables"]
# The columns of a reading are the probability, its numerical error, one sample's margin, and then
# deviations: the standard error of a weighted sum of probabilities is the norm of their same sum.
_Readings = Float[np.ndarray, "n times columns"]
VALUE, NUMERICAL, MARGIN, DEVIATIONS = 0, 1, 2, slice(3, None)

_REPLICATES, _ROUGH_REPLICATES = 16, 2
_MOST_REMEMBERED, _MOST_STORED_NUMBERS, _LARGEST_PIECE = 200_000, 2**24, 2**14


class _Chance(NamedTuple):
    """Of one sample. `failing` is NaN where it has no value."""

    failing: Float[Array, " times"]
    error: Float[Array, " times"]
    margin: Float[Array, " times"]


_Chances = Callable[[Sample], _Chance]


@dataclasses.dataclass
class _Ledger:
    calls: int = 0
    nans: int = 0
    warning: str = ""


class Surface(abc.ABC):
    """In `inputs`, intervals stand for the variables `names`, which are the only unknowns."""

    # The default number of grid points, for one variable and for each of several.
    grids: tuple[int, int]

    def __init__(self, inputs: Inputs, names: tuple[str, ...], run: Run) -> None:
        self.inputs, self.names, self.run = inputs, names, run
        self.ledger = _Ledger()
        self.known: dict[bytes, Any] = {}

    def __call__(self, points: _Points) -> _Readings:
        if len(self.known) > _MOST_REMEMBERED:
            self.known = {}
        keys = [point.tobytes() for point in points]
        if fresh := {key: n for n, key in enumerate(keys) if key not in self.known}:
            self.known |= zip(fresh, self._read(points[list(fresh.values())]), strict=True)
        return np.array([self.known[key] for key in keys])

    def rough(self) -> "Surface":
        """A cheaper version, good enough to compare starts."""
        return self

    def _theta(self, point: Any) -> dict[str, Any]:
        return dict(zip(self.names, map(np.asarray, point), strict=True))

    @abc.abstractmethod
    def _read(self, points: _Points) -> _Readings: ...


class Indicator(eqx.Module):
    """A limit state as a probability of 0 or 1."""

    g: LimitState

    def __call__(self, x: Sample) -> _Chance:
        least, by_set = compute_once(lambda: self._margins(x))
        failing = jnp.where(jnp.isnan(least), jnp.nan, 1.0 * (least <= 0))
        # Unlike the least of them, this dips with every way of failing, whatever their units.
        blend = jnp.exp(jnp.log(jnp.where(jnp.isfinite(by_set), by_set, 1.0)).mean())
        margin = jnp.where(least > 0, blend, least) if len(by_set) > 1 else least
        return _Chance(failing[None], jnp.zeros(1), margin[None])

    def _margins(self, x: Sample) -> tuple[Array, Array]:
        margins = self.g.margins(x)
        by_set = self.g.cut_sets.by_set(margins)
        return jnp.where(jnp.isnan(margins).any(), jnp.nan, by_set.min()), by_set


class Supplied(eqx.Module):
    """The chances of a `ConditionalFailure`. The log odds of survival serve as its margin."""

    model: Model

    def __call__(self, x: Sample) -> _Chance:
        failing, error = compute_once(lambda: self.model(x)[UNNAMED]).T
        # Below these floors there is only underflow, or rounding.
        odds = jnp.maximum(1 - failing, 1e-9) / jnp.maximum(failing, 1e-300)
        return _Chance(failing, error, jnp.log(odds))


@filter_jit
def _draw(
    inputs: Inputs, theta: dict[str, Any], stream: random.Stream, size: int, physical: bool
) -> Any:
    dimension, normals = joint.dimension(inputs), joint._normal_count(inputs)
    p = jnp.zeros((0, size))
    if dimension:
        # At their cells' midpoints, every replicate's points would miss the same far tails.
        jitter = random.uniform(random.substream(stream, -1), (dimension, size)) - 0.5
        p = random.sobol(stream, dimension, size) + jitter / 2 ** (size - 1).bit_length()
    draws = random.Draws(ndtri(p[:normals]), p[normals:], jnp.arange(size))
    if not physical:
        return draws
    return joint.evaluate(lambda x: x, inputs, joint.prepare(inputs, theta), draws)[0]


def _tally(
    chances: _Chances, inputs: Inputs, piece: Any, theta: dict[str, Any]
) -> tuple[Array, Array, Array]:
    """The mean chances, with NaN as failure; how many had no value; and a sample that had none."""
    if isinstance(piece, random.Draws):
        values, broken = joint.evaluate(chances, inputs, joint.prepare(inputs, theta), piece)
    else:
        values = jax.vmap(lambda x: chances(x | theta))(piece)
        broken = jnp.zeros(len(values.margin), bool)
    invalid = jnp.isnan(values.failing) | broken[:, None]
    failing, error = jnp.where(invalid, 1.0, values.failing), jnp.where(invalid, 0.0, values.error)
    numbers = jnp.where(invalid, jnp.arange(len(invalid))[:, None], 0)

    def merge(a: Any, b: Any) -> tuple[Array, ...]:
        return a[0] + b[0], a[1] + b[1], a[2] + b[2], jnp.maximum(a[3], b[3])

    # In one pass, or XLA would run the model again for each total.
    terms = failing, error, invalid.astype(int), numbers
    failing, error, nans, last = lax.reduce(terms, (0.0, 0.0, 0, 0), merge, (0,))
    margin = jnp.where(invalid[0], -jnp.inf, values.margin[0])
    means = jnp.column_stack([failing / len(invalid), error / len(invalid), margin])
    return means, nans.max(), last.max()


class Averaged(Surface):
    """The mean of `chances` over the same scrambled Sobol points, in independent replicates.

    Without `samples`, the chances read no random variable, and one evaluation is exact.
    """

    def __init__(
        self,
        inputs: Inputs,
        names: tuple[str, ...],
        run: Run,
        chances: _Chances,
        samples: int | None,
        calls_per_sample: int,
    ) -> None:
        super().__init__(inputs, names, run)
        self.chances, self.calls_per_sample = chances, calls_per_sample
        self.replicates, self.pieces, self.size = 1, 1, 1
        self.grids, self.batch = (1001, 201), 1024
        if samples:
            self.replicates, each = _REPLICATES, -(-samples // _REPLICATES)
            largest = max(64, _LARGEST_PIECE // max(1, calls_per_sample // 16))
            self.pieces = -(-each // 2 ** int(np.log2(largest)))
            self.size, self.grids, self.batch = -(-each // self.pieces), (65, 33), 64
        # Unless a parameter is conditional, the other variables' values serve at every point.
        self.physical = not any(conditionals(variable) for _, variable in inputs.items())
        self.stored: dict[int, Any] = {}

    @property
    def samples(self) -> int:
        return self.replicates * self.pieces * self.size

    def rough(self) -> Surface:
        if self.replicates == 1:
            return self
        rough = copy.copy(self)
        rough.replicates, rough.known = _ROUGH_REPLICATES, {}
        return rough

    def _piece(self, number: int, point: Any, physical: bool) -> Any:
        stream = self.run.part(number).stream
        return _draw(self.inputs, self._theta(point), stream, self.size, physical)

    def _mean(self, number: int, points: _Points) -> Float[np.ndarray, "n times 3"]:
        if (piece := self.stored.get(number)) is None:
            piece = self._piece(number, points[0], self.physical)
            if (number + 1) * sum(map(np.size, jax.tree.leaves(piece))) <= _MOST_STORED_NUMBERS:
                self.stored[number] = piece
        # Padding keeps one compiled shape, and is not run.
        padded = self._theta(points[np.arange(self.batch) % len(points)].T)
        tally = eqx.Partial(_tally, self.chances, self.inputs, piece)
        means, nans, example = map_rows(tally, padded, 1, np.asarray(len(points)))
        self.ledger.calls += len(points) * self.size * self.calls_per_sample
        self.ledger.nans += int(nans.sum())
        if nans.any() and self.run.strict:
            at = (nans > 0).argmax()
            x = self._piece(number, points[at], True)
            where = {name: np.asarray(x[name])[example[at]] for name in varying_names(self.inputs)}
            raise Halt(Status.NOT_A_NUMBER, show_sample(where))
        return means[: len(points)]

    def _read(self, points: _Points) -> _Readings:
        batches = np.split(points, range(self.batch, len(points), self.batch))
        means = np.array(
            [
                np.concatenate([self._mean(number, batch) for batch in batches])
                for number in range(self.replicates * self.pieces)
            ]
        )
        margins = means[0, ..., MARGIN]
        means = means.reshape(self.replicates, self.pieces, *means.shape[1:]).mean(axis=1)
        mean = means.mean(axis=0)
        mean[..., MARGIN] = margins
        if self.replicates == 1:
            return mean
        spread = (means - mean)[..., VALUE] / np.sqrt(self.replicates * (self.replicates - 1))
        # Replicates that all agree show no error, but a rare failure may not have been drawn.
        unseen = np.full_like(spread[0], 1 / self.samples)
        return np.concatenate([mean, np.stack([*spread, unseen], axis=-1)], axis=-1)


def _figures(method: Method, problem: Problem, run: Run) -> Estimate:
    """Without its samples, since a checkpoint keeps one of these for each point."""
    return once(
        lambda: method._run(problem, run)._replace(kept=blank(problem, 0).kept),
        Work("point", (method, problem, run), lambda found: found.nan_matters, run.strict),
    )


class Estimated(Surface):
    """A reliability analysis at each point, all on the same random numbers. It has no margin."""

    grids = (33, 17)

    def __init__(
        self, inputs: Inputs, names: tuple[str, ...], run: Run, g: LimitState, method: Method
    ) -> None:
        super().__init__(inputs, names, run._replace(progress=False))
        self.g, self.method = g, method

    def _read(self, points: _Points) -> _Readings:
        return np.array([[self._estimate(self._theta(point))] for point in points])

    def _estimate(self, theta: dict[str, Any]) -> tuple[float, ...]:
        problem = problem_at(self.g, self.inputs, setting_at(self.inputs, theta))
        found = _figures(self.method, problem, self.run)
        self.ledger.calls += int(found.calls)
        if found.code and not (found.bound_only or found.nan_matters):
            # Where failure is all but impossible there is no design point, but levels bound it.
            levels = _figures(LEVELS, problem, self.run)
            self.ledger.calls += int(levels.calls)
            found = levels if levels.bound_only or not levels.code else found
        if found.nan_matters:
            self.ledger.nans += int(found.nans.total)
            if self.run.strict:
                raise Halt(Status.NOT_A_NUMBER, nan_example(problem, found.nans, self.run))
        pf, status = float(found.pf), Status(int(found.code))
        if found.bound_only:
            return 0.0, 0.0, 1.0, pf
        if status != Status.OK or np.isnan(pf):
            raise Halt(
                Status.UNRESOLVED,
                f"At {show_sample(theta)}, {type(self.method).__name__} ended with the status "
                f'"{status}", so the fragility is not known there. Try another inner method.',
            )
        if notes := self.method._warnings(found) if pf > 0 else []:
            self.ledger.warning = self.ledger.warning or f"At {show_sample(theta)}: {notes[0]}"
        unseen = 1 / found.trials if found.trials else 0.0
        return min(pf, 1.0), 0.0, 1.0, np.hypot(np.nan_to_num(pf * found.cov), unseen)

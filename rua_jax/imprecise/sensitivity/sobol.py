"""Sobol indices from two sets of samples, and a mixture of them for each factor.

The first-order estimator is Saltelli's and the total one Jansen's. Rows are independent, so the
delta method gives their standard errors.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from rua_jax.display import Blocks, Plots
from rua_jax.errors import fraction, one_of, whole_number
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.model import Model
from rua_jax.imprecise.faults import Halt, no_number
from rua_jax.imprecise.noise import ROUNDING, tail_weight
from rua_jax.imprecise.reported import PerOutput, Words, about, fuzzy_remarks
from rua_jax.imprecise.responses import consume, output_names
from rua_jax.imprecise.sensitivity.factors import Factor, factors
from rua_jax.kernels import random
from rua_jax.kernels.compiling import filter_jit
from rua_jax.reliability.estimate import Run
from rua_jax.result import Status
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, varying_names
from rua_jax.variables.parameters import show_sample
from rua_jax.variables.unknowns import theta_from_normal

_Outputs = Float[np.ndarray, "outputs samples"]

_FEWEST_SAMPLES, _ENOUGH_FOR_TAILS = 500, 8192
# Past either limit, intervals cover too seldom: the tail weight, and samples over kurtosis.
_HEAVIEST_TAIL, _FEWEST_EFFECTIVE = 0.35, 100
# The tail of a factor whose total index is below this is not held against the output.
_NEGLIGIBLE = 0.02
_KINDS = ("first", "total")
_CONSTANT = "{} took one value in every sample, so it has no variance to share out."
_SMALL = "So few samples can miss a heavy tail or rare jump, which makes the intervals too narrow."
_WILD = (
    "The variance of {} rests on a few extreme samples, and may not exist. Raise samples, or "
    "analyse a tamer output, such as its logarithm."
)


class Shares(NamedTuple):
    """The last axis holds the first-order index, then the total one."""

    indices: Float[np.ndarray, "outputs factors 2"]
    errors: Float[np.ndarray, "outputs factors 2"]


class SobolIndices(PerOutput):
    """Shares of an output's variance: by a factor alone, `first`, and with any other, `total`."""

    numbers: Shares
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def first(self) -> dict[str, Any]:
        """The share of the variance that each factor causes alone."""
        return self._named(self.names, self.numbers.indices[..., 0].clip(0, 1))

    @property
    def total(self) -> dict[str, Any]:
        """The share in which each factor has any part."""
        return self._named(self.names, self.numbers.indices[..., 1].clip(0, 1))

    @property
    def first_error(self) -> dict[str, Any]:
        """The standard errors of `first`."""
        return self._named(self.names, self.numbers.errors[..., 0])

    @property
    def total_error(self) -> dict[str, Any]:
        """The standard errors of `total`."""
        return self._named(self.names, self.numbers.errors[..., 1])

    def interval(self, level: float = 0.95, kind: str = "first") -> dict[str, tuple[Any, Any]]:
        """A confidence interval for each `"first"` or `"total"` index."""
        z = special.ndtri((1 + fraction("level", level)) / 2)
        index, error = (p[..., _KINDS.index(one_of("kind", kind, _KINDS))] for p in self.numbers)
        low, high = (self._named(self.names, (index + s * error).clip(0, 1)) for s in (-z, z))
        return {name: (low[name], high[name]) for name in self.names}

    def _plots(self) -> Plots:
        from rua_jax.imprecise.plots import plot_sobol

        return {"sensitivity": lambda: plot_sobol(self)}

    def _blocks(self) -> Blocks:
        def rows(own: SobolIndices) -> list[tuple[str, ...]]:
            columns = []
            for kind, values in zip(_KINDS, (own.first, own.total), strict=True):
                spans = own.interval(0.95, kind).values()
                columns.append([f"{value:.3f}" for value in values.values()])
                columns.append([f"[{low:.3f}, {high:.3f}]" for low, high in spans])
            body = list(zip(own.names, *columns, strict=True))
            order = np.argsort(-own.numbers.indices[0, :, 1], stable=True)
            heading = own.outputs[0], "first", "95 % interval", "total", "95 % interval"
            return [heading, *(body[k] for k in order)]

        return self._tables(rows)


class Sobol(eqx.Module):
    """First-order and total indices, in `samples` times (factors + 2) calls.

    Variables that depend on each other form one factor. An interval counts as uniform.
    """

    samples: int = eqx.field(static=True)

    def __init__(self, samples: int = 2**16) -> None:
        self.samples = whole_number("samples", samples, _FEWEST_SAMPLES)

    def _run(self, function: Any, inputs: Inputs, run: Run) -> SobolIndices:
        model, parts = Model.of(function, inputs, "the model"), factors(inputs)
        outputs, names = output_names(model), tuple(part.name for part in parts)
        mixer = _Mixer(model, inputs, run.stream, self.samples, parts)
        shares = Shares(*np.full((2, len(outputs), len(parts), 2), np.nan))
        try:
            constant, wild = _fill(shares, mixer, parts, run.progress)
        except Halt as halt:
            blank = Shares(*np.full_like(shares, np.nan))
            words = Words(halt.problem)
            return SobolIndices(int(halt.status), mixer.calls, words, outputs, blank, names)
        for part in shares:
            part[constant | wild] = np.nan
        notes = (*about(outputs, wild, _WILD), *about(outputs, constant, _CONSTANT))
        if wild.any() or constant.all():
            status, words = Status.UNRESOLVED, Words(" ".join(notes))
        else:
            remarks = _remarks(inputs, parts) + (_SMALL,) * (self.samples < _ENOUGH_FOR_TAILS)
            status, words = Status.OK, Words("", notes, remarks)
        return SobolIndices(int(status), mixer.calls, words, outputs, shares, names)


def _sample(
    inputs: Inputs, stream: random.Stream, second: Bool[Any, " size"], number: Any
) -> tuple[joint.Setting, dict[str, Array], Array]:
    """Row `number` of the first set of samples, with some coordinates from the `second`."""
    size, dimension = len(second), joint.dimension(inputs)
    streams = random.substream(stream, jnp.arange(2 * size)).reshape(2, size, 2)
    scores = random.draw(jnp.where(second[:, None], streams[1], streams[0]), size, number, 1)
    theta, log_weight = theta_from_normal(inputs._blocks(), scores.normal[dimension:, 0])
    setting = joint.prepare(inputs, theta)
    x, broken = joint.sample_from_normal(inputs, setting, scores.normal[:dimension, 0])
    return setting._replace(valid=setting.valid & jnp.isfinite(log_weight)), x, broken


def _respond(
    model: Model, inputs: Inputs, stream: random.Stream, second: Array, number: Array
) -> tuple[Float[Array, " outputs"], Bool[Array, ""]]:
    setting, x, broken = _sample(inputs, stream, second, number)
    values = jnp.concatenate([value.ravel() for value in model(x).values()])
    return jnp.where(broken, jnp.nan, values), setting.valid


class _Mixer:
    """Runs the model on the first set of samples, with some coordinates from the second."""

    def __init__(
        self, model: Model, inputs: Inputs, stream: random.Stream, samples: int, parts: list[Factor]
    ) -> None:
        self.model, self.inputs, self.stream, self.samples = model, inputs, stream, samples
        self.size, self.calls = sum(len(part.coordinates) for part in parts), 0

    def __call__(self, coordinates: Any) -> _Outputs:
        inputs, second = self.inputs, np.isin(np.arange(self.size), coordinates)
        respond = eqx.Partial(_respond, self.model, inputs, self.stream, second)
        chunk = chunk_size(self.samples, 2 + self.size // 16)
        values, valid = map_rows(respond, np.arange(self.samples), chunk)
        self.calls += self.samples
        bad = ~np.isfinite(values).all(axis=1) if valid.all() else ~valid
        if not bad.any():
            return np.ascontiguousarray(values.T)
        setting, x, _ = filter_jit(_sample)(inputs, self.stream, second, np.array(bad.argmax()))
        if valid.all():
            example = show_sample({name: x[name] for name in varying_names(inputs)} | setting.theta)
            raise no_number(self.model, True, int(bad.sum()), self.calls, example)
        raise Halt(
            Status.BAD_PARAMETERS,
            f"In {bad.sum():,} of {self.samples:,} samples the unknowns gave no valid "
            f"distribution, for example at {show_sample(setting.theta)}. Leaving those out would "
            "make the unknowns dependent: narrow their ranges or priors.",
        )


def _fill(
    shares: Shares, mixer: _Mixer, parts: list[Factor], progress: bool | None
) -> tuple[Bool[np.ndarray, " outputs"], Bool[np.ndarray, " outputs"]]:
    """Fills in `shares`. Returns which outputs are constant, and which have too heavy tails."""
    both = np.concatenate([mixer([]), mixer(np.arange(mixer.size))], axis=1)
    centre = both.mean(axis=1, keepdims=True)
    reach = np.ptp(both, axis=1, keepdims=True)
    constant = reach[:, 0] <= ROUNDING * np.abs(both).max(axis=1)
    both = (both - centre) / reach
    a, b = np.split(both, 2, axis=1)
    squares = (a**2 + b**2) / 2
    variance = squares.mean(axis=1)
    effective = (both**2).sum(axis=1) ** 2 / (both**4).sum(axis=1)
    overall = tail_weight(np.abs(both - np.median(both, axis=1, keepdims=True)))
    heaviest = overall.copy()

    def each_factor() -> Iterator[None]:
        for k, part in enumerate(parts):
            change = (mixer(part.coordinates) - centre) / reach - a
            # The scatter of other factors can hide this one's tail in the output itself.
            own = tail_weight(np.abs(change))
            matters = (change**2).mean(axis=1) / 2 > _NEGLIGIBLE * variance
            np.maximum(heaviest, np.where(matters, own, 0.0), out=heaviest)
            weight = np.maximum(own, overall).clip(0, _HEAVIEST_TAIL)
            for kind, terms in enumerate((b * change, change**2 / 2)):
                index = shares.indices[:, k, kind] = terms.mean(axis=1) / variance
                influence = terms - index[:, None] * squares
                shares.errors[:, k, kind] = _error_of_mean(influence, weight) / variance
            yield

    calls = mixer.samples * (len(parts) + 2)
    consume(each_factor(), lambda: f"Sobol indices: {mixer.calls:,} of {calls:,} calls", progress)
    return constant, ~constant & ((heaviest > _HEAVIEST_TAIL) | ~(effective >= _FEWEST_EFFECTIVE))


def _error_of_mean(terms: _Outputs, weight: Float[np.ndarray, " outputs"]) -> np.ndarray:
    """Of products of two values with this tail weight.

    A sample that has missed the far tail also looks too steady, so the part of the mean that lies
    beyond its largest term is added.
    """
    unseen = np.abs(terms).max(axis=1) / (1 - 2 * weight)
    return np.hypot(np.linalg.norm(terms, axis=1), unseen) / terms.shape[1]


def _remarks(inputs: Inputs, parts: list[Factor]) -> tuple[str, ...]:
    blocks, names = inputs._blocks(), [part.name for part in parts]
    return (
        *about(
            [block.names[0] for block in blocks],
            [block.span is not None and any(block.span.wide) for block in blocks],
            "The ranges of {} count as uniform distributions.",
        ),
        *fuzzy_remarks(inputs),
        *about(
            names,
            [part.grouped for part in parts],
            "What may be dependent has one index for the whole: {}.",
        ),
        *["A variable's scatter is its variation for given parameters."]
        * any(".scatter" in name for name in names),
    )

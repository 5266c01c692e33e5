"""Features of time histories. Time runs along the last axis, and any others are channels."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rua_jax.errors import InputError, suggest, true_or_false, whole_number
from rua_jax.execution.model import Model, Shapes
from rua_jax.kernels.compiling import filter_jit
from rua_jax.tracing import tracing
from rua_jax.variables.parameters import Sample

History = Float[ArrayLike, "... time"]

_AT_ONCE = 16


class Feature(eqx.Module):
    @abc.abstractmethod
    def __call__(self, history: History) -> Float[Array, "... features"]: ...


def _steps(history: History, least: int, what: str) -> int:
    if (steps := np.shape(history)[-1] if np.ndim(history) else 0) < least:
        raise InputError(f"{what} need a history of at least {least} steps, not {steps}.")
    return steps


class WindowRMS(Feature):
    """The root mean square in each of `windows` windows, whose lengths differ by a step at most."""

    windows: int = eqx.field(static=True)

    def __init__(self, windows: int = 40) -> None:
        self.windows = whole_number("windows", windows, 1)

    def __call__(self, history: History) -> Float[Array, "... windows"]:
        steps = _steps(history, self.windows, f"{self.windows} windows")
        (length, longer), squares = divmod(steps, self.windows), jnp.asarray(history, float) ** 2
        parts = jnp.split(squares, [longer * (length + 1)], axis=-1)
        shapes = (longer, length + 1), (self.windows - longer, length)
        means = [
            part.reshape(*part.shape[:-1], *shape).mean(axis=-1)
            for part, shape in zip(parts, shapes, strict=True)
        ]
        total = jnp.concatenate(means, axis=-1)
        # A window at rest would otherwise have no gradient.
        return jnp.where(total == 0, 0.0, jnp.sqrt(jnp.where(total == 0, 1.0, total)))


class Spectrum(Feature):
    """The amplitudes of the lowest `frequencies` Fourier terms, and then their unwrapped phases."""

    frequencies: int = eqx.field(static=True)
    phase: bool = eqx.field(static=True)

    def __init__(self, frequencies: int = 30, *, phase: bool = True) -> None:
        self.frequencies = whole_number("frequencies", frequencies, 1)
        self.phase = true_or_false("phase", phase)

    def __call__(self, history: History) -> Float[Array, "... features"]:
        steps = _steps(history, 2 * self.frequencies - 1, f"{self.frequencies} frequencies")
        terms = jnp.fft.rfft(jnp.asarray(history, float))[..., : self.frequencies] / steps
        phases = [jnp.unwrap(jnp.angle(terms))] if self.phase else []
        return jnp.concatenate([jnp.abs(terms), *phases], axis=-1)


class _Reduced(eqx.Module):
    model: Model
    features: dict[str, Feature]

    def __call__(self, x: Sample) -> dict[str, Array]:
        y = self.model(x)
        return {
            n: self.features[n](y[n]) if n in self.features else y[n] for n, _ in self.model.outputs
        }


@filter_jit
def _of_some(feature: Feature, histories: Array) -> Array:
    return jax.lax.map(feature, histories, batch_size=_AT_ONCE)


def _of_each(feature: Feature, histories: Any) -> Any:
    if tracing():
        return _of_some(feature, histories)
    # In blocks of one size, so that any number of specimens is compiled once.
    count = len(histories)
    blocks = np.arange(count + -count % _AT_ONCE).reshape(-1, _AT_ONCE) % count
    return np.concatenate([_of_some(feature, histories[block]) for block in blocks])[:count]


def features_by_output(features: Any, data: Mapping[str, Any]) -> dict[str, Feature]:
    if features is None:
        return {}
    if isinstance(features, Feature):
        features = {name: features for name, values in data.items() if values.ndim > 1}
        if not features:
            raise InputError(
                "features are for time histories, but every measured output is a number."
            )
    if not isinstance(features, Mapping) or not all(
        isinstance(f, Feature) for f in features.values()
    ):
        raise InputError(
            "features must be rua.WindowRMS() or rua.Spectrum(), or map outputs' names to them, "
            f"not {features!r}."
        )
    for name in features:
        if name not in data:
            raise InputError(f"features: {name!r} is not a measured output. {suggest(name, data)}")
    return dict(features)


def reduce_model(model: Model, shapes: Shapes, features: dict[str, Feature]) -> Model:
    return Model(_Reduced(model, features), shapes, model.what) if features else model


def reduce_data(data: Mapping[str, Any], features: dict[str, Feature]) -> dict[str, Any]:
    return {**data, **{name: _of_each(f, data[name]) for name, f in features.items()}}

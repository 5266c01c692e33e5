"""The design variables, as the image of a unit cube."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from rua_jax.errors import InputError, suggest
from rua_jax.execution.model import Shapes, element_names
from rua_jax.tracing import arrays
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Interval, as_numbers, show, show_sample

Place = Float[Any, " size"]
Design = dict[str, Any]

# Sizes act in proportion, so a positive range this wide is searched on a logarithmic scale.
_WIDE_RATIO = 3.0


class Space(eqx.Module):
    low: Place
    high: Place
    shapes: Shapes = eqx.field(static=True)

    def __init__(self, design: Any) -> None:
        if not isinstance(design, Mapping) or not design:
            raise InputError(f"design must map names to rua.Intervals, not {design!r}.")
        for name, ends in design.items():
            if not isinstance(name, str) or not name or type(ends) is not Interval:
                raise InputError(f"design must map names to rua.Intervals, not {name!r}: {ends!r}.")
            ends._check(name)
        self.shapes = tuple((name, ends._shape(name)) for name, ends in design.items())
        self.low = self.flat({name: ends.low for name, ends in design.items()})
        self.high = self.flat({name: ends.high for name, ends in design.items()})
        if (self.low == self.high).all():
            raise InputError("Every design variable has low = high, so there is nothing to choose.")

    @property
    def labels(self) -> list[str]:
        return [label for name, shape in self.shapes for label in element_names(name, shape)]

    def flat(self, design: Mapping[str, Any]) -> Place:
        return np.concatenate([np.broadcast_to(design[n], s).ravel() for n, s in self.shapes])

    def named(self, flat: Place) -> Design:
        stops = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        return {
            name: flat[stop - math.prod(shape) : stop].reshape(shape)
            for (name, shape), stop in zip(self.shapes, stops, strict=True)
        }

    def _scales(self) -> tuple[Any, Any]:
        """Which variables are logarithmic, and the log of their range's ratio."""
        xp = arrays()
        wide = (self.low > 0) & (self.high > _WIDE_RATIO * self.low)
        # The ratio must not overflow.
        low = xp.maximum(self.low, 1e-300 * self.high)
        return wide, xp.log(xp.where(wide, self.high, 2.0) / xp.where(wide, low, 1.0))

    def values(self, place: Place) -> Place:
        xp, (wide, span) = arrays(), self._scales()
        share = xp.where(wide, xp.expm1(span * place) / xp.expm1(span), place)
        return (1 - share) * self.low + share * self.high

    def design(self, place: Place) -> Design:
        return self.named(self.values(place))

    def place(self, values: Place) -> Place:
        (wide, span), width = self._scales(), self.high - self.low
        share = np.where(width > 0, (values - self.low) / np.where(width > 0, width, 1.0), 0.5)
        return np.where(wide, np.log1p(share * np.expm1(span)) / span, share).clip(0, 1)

    def show(self, place: Place) -> str:
        return show_sample(self.design(place))

    def start(self, given: Any, inputs: Inputs) -> Place:
        """Each variable at its `given` value, or else its constant in the inputs, or its middle."""
        design = self.design(np.full(len(self.low), 0.5))
        lows, highs = self.named(self.low), self.named(self.high)
        if not isinstance(given, Mapping | None):
            raise InputError(f"start must map design variables to values, not {given!r}.")

        def fits(name: str, value: Any) -> bool:
            shaped = np.shape(value) in ((), np.shape(design[name]))
            return shaped and bool(np.all((lows[name] <= value) & (value <= highs[name])))

        design |= {n: inputs[n] for n in design if n in inputs.names and fits(n, inputs[n])}
        for name, value in (given or {}).items():
            if name not in design:
                raise InputError(f"start: {name!r} is no design variable. {suggest(name, design)}")
            if not fits(name, value := as_numbers(f"start: {name}", value)):
                raise InputError(
                    f"start: {name} must lie between {show(lows[name])} and {show(highs[name])}; "
                    f"got {show(value)}."
                )
            design[name] = value
        return self.place(self.flat(design))

    def check_names(self, inputs: Inputs) -> None:
        for name, _ in self.shapes:
            taken = name in inputs.names and not eqx.is_array(inputs[name])
            if taken or name in inputs.unknowns:
                raise InputError(
                    f"{name} is both a design variable and an uncertain input. To design a "
                    'parameter, state it as a constant "d", and pass lambda x: x["d"] for it.'
                )


def with_design(inputs: Inputs, design: Design) -> Inputs:
    """With the design's values as constants."""
    variables = dict(inputs.items()) | design
    joined = inputs._changed(names=tuple(variables), variables=tuple(variables.values()))
    return joined._current()

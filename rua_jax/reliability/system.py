"""Systems: which sets of a limit state's components must fail together."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from rua_jax.errors import InputError, one_of, suggest
from rua_jax.execution.model import Model, element_names
from rua_jax.kernels.extrema import keeping_nan
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Sample


class System(eqx.Module):
    """A limit state `g` that returns a mapping or a vector of components, and how they combine.

    `cut_sets` is `"series"`, `"parallel"`, or a list of lists of components, by name or position.
    The system fails when every component of any one list does.
    """

    g: Callable[[Sample], Any]
    cut_sets: str | tuple[tuple[str | int, ...], ...] = eqx.field(static=True)

    def __init__(
        self, g: Callable[[Sample], Any], cut_sets: str | Sequence[Sequence[str | int]]
    ) -> None:
        def filled(value: Any) -> bool:
            return isinstance(value, list | tuple | set | frozenset) and len(value) > 0

        def component(value: Any) -> bool:
            return isinstance(value, str | numbers.Integral) and not isinstance(value, bool)

        self.g = g
        if isinstance(cut_sets, str):
            self.cut_sets = one_of("cut_sets", cut_sets, ("series", "parallel"))
        elif filled(cut_sets) and all(filled(s) and all(map(component, s)) for s in cut_sets):
            self.cut_sets = tuple(map(tuple, cut_sets))
        else:
            raise InputError(
                f'cut_sets must be lists of components, as [["a", "b"], ["c"]], not {cut_sets!r}.'
            )


class CutSets(NamedTuple):
    """`members` holds, for each set, positions in `components`."""

    components: tuple[str, ...]
    members: tuple[tuple[int, ...], ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(" & ".join(self.components[k] for k in group) for group in self.members)

    @property
    def series(self) -> bool:
        return self.members == tuple((k,) for k in range(len(self.components)))

    @property
    def table(self) -> Int[np.ndarray, "sets width"]:
        """Short sets are padded with repeats, which change nothing."""
        width = max(map(len, self.members))
        return np.array([np.resize(group, width) for group in self.members])

    def by_set(self, margins: Float[Any, "... components"]) -> Float[Any, "... sets"]:
        return margins if self.series else keeping_nan("max", margins[..., self.table], -1)

    def margin(self, margins: Float[Any, "... components"]) -> Float[ArrayLike, "..."]:
        return keeping_nan("min", self.by_set(margins), -1)


class LimitState(eqx.Module):
    model: Model
    cut_sets: CutSets = eqx.field(static=True)

    def margins(self, x: Sample) -> Float[Array, " components"]:
        return jnp.concatenate([value.ravel() for value in self.model(x).values()])


def _position(component: str | int, names: tuple[str, ...]) -> int:
    if component in names:
        return names.index(component)
    if not isinstance(component, str) and 0 <= component < len(names):
        return int(component)
    hint = suggest(component, names) if isinstance(component, str) else "Positions count from 0."
    raise InputError(f"The limit state has no component {component!r}. {hint}")


def limit_state(g: Callable[[Sample], Any] | System, inputs: Inputs) -> LimitState:
    system = g if isinstance(g, System) else System(g, "series")
    model = Model.of(system.g, inputs, "the limit state")
    names = tuple(n for name, shape in model.outputs for n in element_names(name or "g", shape))
    every = range(len(names))
    groups: Any = system.cut_sets
    if isinstance(groups, str):
        groups = [every] if groups == "parallel" else [[k] for k in every]
    members = (tuple(sorted({_position(part, names) for part in group})) for group in groups)
    cut_sets = CutSets(names, tuple(dict.fromkeys(members)))
    if unused := sorted(set(every).difference(*cut_sets.members)):
        raise InputError(
            f"The component {names[unused[0]]!r} is in no cut set, so its failure would be "
            "ignored. Add it to one, or do not return it."
        )
    return LimitState(model, cut_sets)


def stated_cut_sets(g: Any) -> Any:
    """As the user gave them, or None."""
    return g.cut_sets if isinstance(g, System) else None

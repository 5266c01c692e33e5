"""The independent sources of variance in some inputs, as sets of standard normal coordinates.

The coordinates are those of the random variables, u, and then those of the unknowns, z.
"""

import itertools
from typing import NamedTuple

from rua_jax.errors import InputError
from rua_jax.execution.model import element_names
from rua_jax.execution.reading import _parents
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, varying_names
from rua_jax.variables.staircase import Staircase


class Factor(NamedTuple):
    """A `grouped` factor is several variables that depend on each other."""

    name: str
    coordinates: tuple[int, ...]
    grouped: bool = False


class _Source(NamedTuple):
    coordinates: range
    shape: tuple[int, ...]
    # Whether its elements are known to be independent.
    separable: bool


def _sources(inputs: Inputs) -> dict[str, _Source]:
    for name, variable in inputs.items():
        if isinstance(variable, Staircase) and not variable._known():
            raise InputError(
                f"Sobol needs independent unknowns, but the moments of {name} limit each other. "
                "Use Pinching(), or give the moments."
            )
    rows, sources, start = joint._rows(inputs), {}, 0
    for name in rows.names:
        own = range(start, start := start + rows.size([name]))
        sources[name] = _Source(own, rows.shapes[name], inputs[name]._mixing() is None)
    for block in inputs._blocks():
        if len(block.names) > 1:
            raise InputError(
                f"Sobol needs independent unknowns, but {', '.join(block.names)} limit each "
                "other. Use Pinching(), or give each its own Interval."
            )
        own = range(start, start := start + block.size)
        shape = block.span.shape if block.span else ()
        sources[block.names[0]] = _Source(own, shape, block.span is not None)
    return sources


def _groups(inputs: Inputs) -> dict[str, list[str]]:
    """For each variable, all those that it is joined to, itself included."""
    varying = varying_names(inputs)
    links = [*inputs._pairs(), *((n, p) for n in varying for p in _parents(inputs, n))]
    groups = {name: [name] for name in varying}
    for a, b in links:
        if b in groups:
            joined = [name for name in varying if name in groups[a] + groups[b]]
            groups |= dict.fromkeys(joined, joined)
    return groups


def factors(inputs: Inputs) -> list[Factor]:
    sources, groups, found = _sources(inputs), _groups(inputs), []

    def label(name: str) -> str:
        """What has unknown parameters is only in part the work of its own coordinate."""
        partial = any(u.startswith(f"{name}.") and u not in inputs.names for u in inputs.unknowns)
        return f"{name}.scatter" if partial else name

    for name in dict.fromkeys([*groups, *sources]):
        source, group = sources[name], groups.get(name, [name])
        if len(group) == 1 and source.separable:
            elements = zip(
                element_names(label(name), source.shape), source.coordinates, strict=True
            )
            found += [Factor(element, (k,)) for element, k in elements]
        elif name == group[0]:
            together = tuple(itertools.chain(*(sources[n].coordinates for n in group)))
            found.append(Factor(" & ".join(map(label, group)), together, len(together) > 1))
    if not found:
        raise InputError("Every input is a constant, so there is no variance to share out.")
    return found

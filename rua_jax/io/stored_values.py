"""A result as a JSON record and arrays, and back, by the table of `stored_kinds`.

Numbers, texts and None stand for themselves, and a JSON list for a tuple. Any other value is a
table with one of these keys:

    kind      an object, with its `fields` and any `provenance`
    array     the group and name of a variable, with the `start` and `shape` of a part of it
    list      a list
    mapping   pairs of a key and a value, in order
    inputs    a place in the record's list of inputs
    variable  an interval or a distribution, in a study file's words
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from rua_jax.errors import InputError
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.io import stored_distribution, stored_inputs
from rua_jax.io.archive import Archive, Group
from rua_jax.io.incomplete_inputs import guarded, unguarded
from rua_jax.io.stored_kinds import DISTRIBUTION, KINDS, RESULTS, conversion
from rua_jax.io.stored_views import MEMBER
from rua_jax.result import Recorded
from rua_jax.tracing import same_trees
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Interval

# The arrays that no other group shows, end to end: a variable each would be slow and bulky.
_REST = "state"
_NAMES = {kind.cls: name for name, kind in KINDS.items()}
_PROVENANCE = {"verb", "seed", "settings", "data_sha256", "versions"}
# The members of a batch share their inputs, but those of split modes come in between.
_RECENT_INPUTS = 8


def store(result: Recorded, shown: Mapping[str, Group]) -> tuple[Archive, list[str]]:
    """With the `shown` groups, whose arrays are not stored twice. Also says what was lost."""
    writer = _Writer(result)
    writer.show(shown)
    stored = writer.write(result)
    rest: Group = {
        name: ((f"{name}_values",), np.concatenate(v)) for name, v in writer.rest.items()
    }
    record = {"result": stored, "inputs": writer.inputs}
    groups = writer.groups | ({_REST: rest} if rest else {})
    return Archive(stored["kind"], record, groups), list(dict.fromkeys(writer.losses))


def restore(archive: Archive) -> Any:
    """A malformed record can raise any error."""
    if archive.kind not in (*RESULTS, DISTRIBUTION):
        raise InputError(f"it holds a {archive.kind!r}, which needs a newer rua_jax.")
    if archive.record["result"]["kind"] != archive.kind:
        raise InputError(f"its record is not that of a {archive.kind!r}.")
    return _Reader(archive).read(archive.record["result"])


def _identity(values: np.ndarray) -> tuple[str, bytes]:
    return values.dtype.name, hashlib.sha256(values.tobytes()).digest()


class _Writer:
    def __init__(self, root: Recorded) -> None:
        self.root = root
        self.groups: dict[str, Group] = {}
        self.rest: dict[str, list[np.ndarray]] = {}
        self.ends: dict[str, int] = {}
        self.places: dict[tuple[str, bytes], dict[str, Any]] = {}
        self.seen: list[Inputs] = []
        self.inputs: list[dict[str, Any]] = []
        self.losses: list[str] = []

    def show(self, groups: Mapping[str, Group]) -> None:
        self.groups |= groups
        for group, variables in groups.items():
            for name, (axes, values) in variables.items():
                if axes and values.dtype.kind != "U":
                    parts = values if axes[0] == MEMBER and values.ndim > 1 else [values]
                    for k, part in enumerate(parts):
                        place = {"array": [group, name], "start": k * part.size}
                        self.places.setdefault(_identity(part), place)

    def write(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(np.asarray(value))
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if type(value) in _NAMES or isinstance(value, FailureDistribution):
            return self._object(value)
        if type(value) in (tuple, list):
            parts = [self.write(part) for part in value]
            return parts if isinstance(value, tuple) else {"list": parts}
        if isinstance(value, dict):
            return {"mapping": [self.write(item) for item in value.items()]}
        if isinstance(value, Inputs):
            return {"inputs": self._inputs(unguarded(value))}
        if isinstance(value, Interval | Distribution):
            return {"variable": stored_inputs.variable_record(value)}
        raise InputError(f"it holds a {type(value).__name__}, which is no class of rua_jax's own.")

    def _array(self, values: np.ndarray) -> Any:
        if not values.ndim:
            return values.item()
        if (identity := _identity(values)) not in self.places:
            name = values.dtype.name
            self.places[identity] = {"array": [_REST, name], "start": self.ends.get(name, 0)}
            self.rest.setdefault(name, []).append(values.ravel())
            self.ends[name] = self.ends.get(name, 0) + values.size
        return self.places[identity] | {"shape": list(values.shape)}

    def _object(self, value: Any) -> dict[str, Any]:
        if isinstance(value, FailureDistribution):
            name, fields = DISTRIBUTION, self._distribution(value)
        else:
            name = _NAMES[type(value)]
            fields = {
                key: self.write(conversion(name, key)[0](getattr(value, attribute)))
                for key, attribute in KINDS[name].attributes.items()
            }
        record = value._record() if isinstance(value, Recorded) else None
        return {"kind": name, "fields": fields} | ({"provenance": record} if record else {})

    def _distribution(self, result: FailureDistribution) -> dict[str, Any]:
        record, groups, losses = stored_distribution.store(result)
        self.losses += losses
        if result is self.root:
            self.show(groups)
        arrays = {g: {name: v for name, (_, v) in group.items()} for g, group in groups.items()}
        return {"record": record, "arrays": self.write(arrays)}

    def _inputs(self, inputs: Inputs) -> int:
        for k, other in list(enumerate(self.seen))[-_RECENT_INPUTS:]:
            if same_trees(inputs, other) and inputs.unknowns == other.unknowns:
                return k
        self.seen.append(inputs)
        self.inputs.append(stored_inputs.inputs_record(inputs))
        if lost := stored_inputs.lost_in_record(self.inputs[-1]):
            self.losses.append(
                f"The distribution of {', '.join(lost)} holds Python code that cannot be saved. "
                "The loaded posterior has its samples, but no analysis can draw that variable."
            )
        return len(self.seen) - 1


class _Reader:
    def __init__(self, archive: Archive) -> None:
        self.groups = archive.groups
        self.inputs = [
            guarded(stored_inputs.inputs_from_record(record), stored_inputs.lost_in_record(record))
            for record in archive.record["inputs"]
        ]

    def read(self, stored: Any) -> Any:
        match stored:
            case list():
                return tuple(map(self.read, stored))
            case {"kind": name, "fields": dict(fields)}:
                return self._object(name, fields, stored.get("provenance"))
            case {"array": [group, name], "start": int(start), "shape": list(shape)}:
                values = self.groups[group][name][1].ravel()
                return values[start : start + math.prod(shape)].reshape(shape).copy()
            case {"list": list(parts)}:
                return list(map(self.read, parts))
            case {"mapping": list(pairs)}:
                return dict(map(self.read, pairs))
            case {"inputs": int(place)}:
                return self.inputs[place]
            case {"variable": record}:
                return stored_inputs.variable_from_record(record)
            case dict():
                raise InputError(f"its record has a table of {list(stored)}, which means nothing.")
        return stored

    def _object(self, name: str, fields: dict[str, Any], provenance: Any) -> Any:
        if name == DISTRIBUTION:
            made = stored_distribution.restore(fields["record"], self.read(fields["arrays"]))
        else:
            made = self._listed(name, fields)
        if provenance is None:
            return made
        if not (provenance.keys() >= _PROVENANCE and isinstance(provenance["settings"], dict)):
            raise InputError("its provenance is not whole.")
        return made._remember(provenance)

    def _listed(self, name: str, fields: dict[str, Any]) -> Any:
        if name not in KINDS:
            raise InputError(f"it holds a {name!r}, which needs a newer rua_jax.")
        kind = KINDS[name]
        if odd := fields.keys() ^ kind.attributes.keys():
            raise InputError(f"its {name} lacks, or should not have: {', '.join(sorted(odd))}.")
        values = dict.fromkeys(kind.left_out.split()) | {
            attribute: conversion(name, key)[1](self.read(fields[key]))
            for key, attribute in kind.attributes.items()
        }
        if kind.build or issubclass(kind.cls, tuple):
            return (kind.build or kind.cls)(**values)
        # A constructor takes other arguments, and a later one may refuse what an earlier one took.
        made: Any = object.__new__(kind.cls)
        vars(made).update(values)
        return made

"""Noting on a result how it was made: the verb, seed, settings, data and versions."""

import copy
import functools
import hashlib
import inspect
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from rua_jax.execution.versions import version_of
from rua_jax.result import Recorded
from rua_jax.tracing import Key, as_stream, tracing
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.parameters import Interval

R = TypeVar("R", bound=Recorded)

_PACKAGES = ("rua_jax", "jax", "jaxlib", "numpy", "scipy", "equinox")
# The key under which a study file names the class of each setting. Elsewhere it is "method".
_NAMED_BY = {"likelihood": "type", "features": "type", "distance": "distance"}


def versions() -> dict[str, str]:
    """Of the packages whose code decides the numbers."""
    return {package: version_of(package) for package in _PACKAGES}


def data_digest(data: Mapping[str, Any], earlier: str | None = None) -> str | None:
    """The SHA-256 of checked columns, after that of any earlier data. None while tracing."""
    if tracing():
        return None
    digest = hashlib.sha256((earlier or "").encode())
    for name in sorted(data):
        values = np.asarray(data[name], "<f8")
        digest.update(f"{name}\0{','.join(map(str, values.shape))}\0".encode(errors="replace"))
        digest.update(values.tobytes())
    return digest.hexdigest()


def stamped(result: R, verb: str, key: Key | None, data: str | None = None, **settings: Any) -> R:
    """A verb's fresh `result`, now with its provenance. `data` is a digest."""
    if not tracing():
        record = {"verb": verb, "seed": _seed(key), "settings": in_words(settings)}
        result._remember(record | {"data_sha256": data, "versions": versions()})
    return result


def following(result: R, before: Recorded, verb: str, data: Any = None, **settings: Any) -> R:
    """`result` of a step taken from `before`. `data` is what an update took in."""
    record, step = before.provenance, {"verb": verb, **in_words(settings)}
    if isinstance(data, Mapping):
        step["data_sha256"] = data_digest(data)
        record["data_sha256"] = data_digest(data, record["data_sha256"])
    if versions() != record["versions"]:
        step["versions"] = versions()
    record["settings"].setdefault("steps", []).append(step)
    result = copy.copy(result)
    result._remember(record)
    return result


def earlier_runs(earlier: Recorded | None) -> list[dict[str, Any]] | None:
    """The provenance of each run that a result builds on, the oldest first."""
    if earlier is None:
        return None
    record = earlier.provenance
    return [*record["settings"].pop("earlier", ()), record]


def digest_of(earlier: Recorded | None) -> str | None:
    """That of the data behind an earlier result."""
    return None if earlier is None else earlier.provenance["data_sha256"]


def _seed(key: Key | None) -> int | list[int] | None:
    if key is None or isinstance(key, int):
        return key
    whole = jax.dtypes.issubdtype(getattr(key, "dtype", int), np.integer) and not np.ndim(key)
    return np.asarray(key if whole else as_stream(key)).tolist()


@functools.cache
def _options(kind: type) -> tuple[str, ...]:
    return tuple(inspect.signature(inspect.getattr_static(kind, "__init__")).parameters)[1:]


def in_words(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Whatever is None is left out, as it is in a study file."""
    return {name: described(name, value) for name, value in settings.items() if value is not None}


def described(setting: str, value: Any) -> Any:
    """As JSON, in a study file's words. A saved distribution's method is read back from these."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = np.asarray(value).tolist()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, list | tuple):
        return [described(setting, part) for part in value]
    if isinstance(value, Mapping):
        return {str(name): described(setting, part) for name, part in value.items()}
    if not (isinstance(value, eqx.Module) and type(value).__module__.startswith("rua_jax.")):
        return {"python": str(getattr(value, "__name__", type(value).__name__))}
    return _module(setting, value)


def _module(setting: str, value: Any) -> dict[str, Any]:
    if type(value) is Interval:
        return {"interval": described(setting, (value.low, value.high))}
    if isinstance(value, Distribution):
        return {"distribution": type(value).__name__} | in_words(value.parameters)
    kind: type = type(value)
    options = in_words({name: getattr(value, name, None) for name in _options(kind)})
    if "target_pf" not in options:
        options.pop("credibility", None)
    # A study file gives a distance's options beside those of its likelihood.
    distance = options.pop("distance", {})
    return {_NAMED_BY.get(setting, "method"): kind.__name__} | distance | options

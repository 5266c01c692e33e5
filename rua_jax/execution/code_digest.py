"""A digest of a Python function, with all that it reads, which is the same in a new process.

The user's own functions, classes and modules are followed through their globals and closures. An
installed package is known by its version.
"""

import collections
import contextlib
import dis
import functools
import hashlib
import importlib.util
import itertools
import secrets
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rua_jax.errors import InputError

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...))
# Their objects serve a run, but do not decide its value.
_MACHINERY = frozenset(
    {"_io", "_thread", "concurrent", "distributed", "logging", "multiprocessing", "queue"}
    | {"threading"}
)
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")
_ATTRIBUTES = ("LOAD_METHOD", "LOAD_ATTR")
_CLASS_NOISE = ("__module__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__")


@functools.cache
def _installed(file: str) -> bool:
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    homes.append(str(Path(__file__).parent))
    return file.startswith("<frozen") or any(Path(file).is_relative_to(home) for home in homes)


def _own_module(name: str | None) -> bool:
    module = sys.modules.get(name or "")
    if module is None or name == "__main__":
        return True
    file = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", [])), None)
    return not _installed(file) if file else name not in sys.builtin_module_names


def _version(module: str | None) -> str:
    package = sys.modules.get((module or "").partition(".")[0])
    return str(getattr(package, "__dict__", {}).get("__version__", ""))


@functools.cache
def _text(file: str) -> bytes:
    """A package may be installed again, changed, with the same version."""
    try:
        return hashlib.blake2b(Path(file).read_bytes()).digest()
    except OSError:
        return b""


def _only_counts(name: str, after: list[dis.Instruction]) -> bool:
    """Whether a name was loaded only for `name[0] += ...` or `name += 1`."""
    kinds = [step.opname for step in after]
    if kinds[:1] not in (["LOAD_CONST"], ["LOAD_SMALL_INT"]) or len(after) < 3:
        return False
    if kinds[1:] == ["COPY", "COPY"]:
        return True
    return after[1].argrepr == "+=" and kinds[2].startswith("STORE") and after[2].argval == name


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[tuple[str, str]], frozenset[str]]:
    """Each variable that is read, with its attribute or ""; and the modules that are imported.

    A counter that the function only adds to is not read, or no run would match the last.
    """
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    read = frozenset(
        (step.argval, after.argval if after.opname in _ATTRIBUTES else "")
        for k, (step, after) in enumerate(itertools.pairwise(steps))
        if step.opname in _LOADS and not _only_counts(step.argval, steps[k + 1 : k + 4])
    )
    imported = frozenset(step.argval for step in steps if step.opname == "IMPORT_NAME")
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read, imported = read | _names(inner)[0], imported | _names(inner)[1]
    return read, imported


def _sources(modules: frozenset[str], seen: set[str]) -> Iterator[bytes]:
    """Of modules that a function imports as it runs, which may not be loaded yet, and of theirs."""
    for package in sorted({module.partition(".")[0] for module in modules}):
        if package in seen:
            continue
        seen.add(package)
        try:
            spec = importlib.util.find_spec(package)
        except (ImportError, ValueError):
            continue
        if not (spec and spec.has_location and spec.origin) or _installed(spec.origin):
            continue
        home = Path(spec.origin)
        for file in (
            sorted(home.parent.rglob("*.py")) if spec.submodule_search_locations else [home]
        ):
            yield (text := file.read_bytes())
            with contextlib.suppress(SyntaxError, ValueError):
                yield from _sources(_names(compile(text, file, "exec"))[1], seen)


def _used_part(value: Any, attribute: str) -> Any:
    """What counts of a variable that is read for this attribute."""
    if attribute in ("append", "extend") and type(value) in (list, collections.deque):
        return None
    if isinstance(value, types.ModuleType) and _own_module(value.__name__):
        return vars(value).get(attribute, value)
    return value


class _Walk:
    def __init__(self) -> None:
        # The objects are held, so that no id is used twice.
        self.known: dict[Any, tuple[Any, bytes]] = {}

    def digest(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            text = value if type(value) is bytes else repr(value).encode(errors="replace")
            return hashlib.blake2b(type(value).__name__.encode() + text).digest()
        key = id(value)
        if key not in self.known:
            self.known[key] = value, b"circle"
            parts = [self.digest(part) for part in self._parts(value)]
            self.known[key] = value, hashlib.blake2b(b"".join(parts)).digest()
        return self.known[key][1]

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *value]
        if kind in (dict, types.MappingProxyType):
            return ["dict", *(part for item in list(value.items()) for part in item)]
        if kind in (set, frozenset):
            return ["set", *sorted(_Walk().digest(item) for item in value)]
        if isinstance(value, types.CodeType):
            names = value.co_names, value.co_varnames, value.co_freevars
            return [value.co_code, value.co_consts, value.co_exceptiontable, *names]
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, types.ModuleType):
            if not _own_module(value.__name__):
                return [value.__name__, _version(value.__name__)]
            return [item for item in list(vars(value).items()) if not item[0].startswith("__")]
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, jax.core.Tracer):
            raise InputError(
                "A wrapped function holds a value that JAX is tracing, which it cannot read and "
                "has no derivative for. Pass that value in the sample."
            )
        if isinstance(value, jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            return [np.asarray(jax.random.key_data(value) if is_key else value)]
        if kind is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, value.tobytes()]
        return self._object(value)

    def _function(self, function: types.FunctionType) -> list[Any]:
        code, closure = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                closure[name] = cell.cell_contents
            except ValueError:
                continue
        uses, imported = _names(code)
        read = {name for name, _ in uses}
        parts: list[Any] = [code, function.__defaults__, function.__kwdefaults__]
        if _installed(code.co_filename):
            # A decorator's closure holds the user's function.
            scope = closure
            parts += [function.__qualname__, _version(function.__module__), _text(code.co_filename)]
            parts += [v for n in sorted(read) if type(v := function.__globals__.get(n)) is float]
        else:
            scope = {n: function.__globals__[n] for n in read if n in function.__globals__}
            scope |= closure
            parts += _sources(imported, set())
            parts.append({k: v for k, v in vars(function).items() if k in code.co_names})
        return parts + [(n, _used_part(scope[n], part)) for n, part in sorted(uses) if n in scope]

    def _class(self, kind: type) -> list[Any]:
        if not _own_module(kind.__module__):
            return [kind.__module__, kind.__qualname__, _version(kind.__module__)]
        members = {k: v for k, v in vars(kind).items() if k not in (*_CLASS_NOISE, "_abc_impl")}
        return [kind.__qualname__, kind.__bases__, members]

    def _object(self, value: Any) -> list[Any]:
        kind = type(value)
        if hasattr(kind, "_identifying"):
            return value._identifying()
        # SciPy's distributions hold NumPy's global generator, which each process seeds anew.
        inert = value is np.random.mtrand._rand  # type: ignore[attr-defined]
        if inert or str(kind.__module__).partition(".")[0] in _MACHINERY:
            return [kind.__qualname__]
        by_jax = str(kind.__module__).startswith("jax") and "__wrapped__" in _fields(value)
        if isinstance(value, staticmethod | classmethod) or by_jax:
            return [kind, value.__wrapped__]
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:
            return [kind, _fields(value)]
        if isinstance(recipe, str):
            return [kind, recipe, _fields(value).get("__wrapped__")]
        return [*recipe[:3], *(list(items or ()) for items in recipe[3:5])]


def _fields(value: Any) -> dict[str, Any]:
    return dict(getattr(value, "__dict__", {}))


def code_digest(value: Any) -> str:
    try:
        return _Walk().digest(value)[:16].hex()
    except RecursionError:
        # What cannot be read to its end matches nothing.
        return secrets.token_hex(16)

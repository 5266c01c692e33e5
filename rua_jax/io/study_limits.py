"""How large a study may be. A slip of a few zeros is refused before it fills the memory."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rua_jax.errors import InputError, is_real
from rua_jax.tables.text import read_bytes, require_file

_MOST_BYTES = 1_000_000
_DEEPEST, _MOST_VARIABLES, _LONGEST_LIST = 12, 1_000, 10_000
# These methods keep only counts of their samples.
_COUNTING, _MOST_COUNTED = ("MonteCarlo",), 10**12
_MOST = {
    "samples": 10**8,
    "draws": 10**6,
    "simulations": 10**6,
    "nearest": 10**6,
    "grid": 10**5,
    "check": 10**7,
    "warmup": 10**6,
    "size": _LONGEST_LIST,
    "windows": _LONGEST_LIST,
    "frequencies": _LONGEST_LIST,
    **dict.fromkeys(("bins", "starts", "chains", "batch", "components", "segments"), 1_000),
    **dict.fromkeys(("max_levels", "max_stages", "max_rounds"), 10_000),
    "effort": 100,
}
# A sampler keeps every particle, and runs the model many times for each.
_SAMPLERS, _MOST_PARTICLES = ("calibration", "inference"), 10**6
# The keys of these tables are the user's own names.
_NAMED = ("inputs", "variables", "columns", "target_pf", "std", "compare_models")


def read_within_limit(path: Path) -> bytes:
    require_file(path)
    if not path.is_file():
        raise InputError(f"{path} is not a plain file, as a study must be.")
    if (size := path.stat().st_size) > _MOST_BYTES:
        raise InputError(
            f"{path} has {size:,} bytes, and a study's limit is {_MOST_BYTES:,}. Keep "
            "measurements in a table, and name it under [data]."
        )
    return read_bytes(path, _MOST_BYTES)


def check_size(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> None:
    if path[-1:] in (("inputs",), ("variables",)) and len(table) > _MOST_VARIABLES:
        raise _too_large(path, f"{len(table):,} variables", _MOST_VARIABLES)
    for key, value in table.items():
        if is_real(value) and key in _MOST and not (path and path[-1] in _NAMED):
            most = _MOST[key]
            if key == "samples" and table.get("method") in _COUNTING:
                most = _MOST_COUNTED
            elif key == "samples" and path and path[-1] in _SAMPLERS:
                most = _MOST_PARTICLES
            if value > most:
                raise _too_large((*path, key), f"{value:,}"[:40], most)
        _check_value(value, (*path, key), len(path))


def _check_value(value: Any, path: tuple[str, ...], depth: int) -> int:
    """Returns how many entries it holds."""
    if depth > _DEEPEST:
        raise InputError(f"{'.'.join(path)} is nested more than {_DEEPEST} deep.")
    if isinstance(value, dict):
        check_size(value, path)
    # TOML's own integers have 64 bits, but Python reads any.
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise InputError(f"{'.'.join(path)} is too large a whole number. Write it as 1e20 is.")
    if not isinstance(value, list):
        return 1
    if (count := sum(_check_value(part, path, depth + 1) for part in value)) > _LONGEST_LIST:
        raise _too_large(path, f"{count:,} entries", _LONGEST_LIST)
    return count


def _too_large(path: tuple[str, ...], found: str, most: int) -> InputError:
    return InputError(
        f"{'.'.join(path)} is too large: {found}, and a study's limit is {most:,}. "
        "From Python there is no limit."
    )

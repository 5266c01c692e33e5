"""`save` and `load`."""

import copy
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from rua_jax.errors import InputError, true_or_false, warn
from rua_jax.io.archive import Archive, read_archive, write_archive
from rua_jax.io.schema import located
from rua_jax.io.stored_values import restore, store
from rua_jax.io.stored_views import views
from rua_jax.result import Recorded, Result


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not be a {type(path).__name__}.")
    return Path(path)


def _restore(archive: Archive) -> Any:
    try:
        with np.errstate(all="ignore"):
            result = restore(archive)
            # A fault must show now, and not when the result is first read.
            repr(result), views(result)
    except InputError:
        raise
    except Exception as error:  # a wrong value can fail in any way
        raise InputError(f"its contents are malformed ({error!r}).") from error
    return result


def _checked(result: Any) -> Any:
    if not isinstance(result, Recorded):
        raise InputError(f"save takes the result of an analysis, not {type(result).__name__}.")
    if not isinstance(result, Result):
        return result
    if not result._single():
        raise InputError(
            "save needs one computed result, not a traced one or a batch from vmap. Return it "
            "from jit first, and take a member as jax.tree.map(lambda leaf: leaf[k], results)."
        )
    return result if isinstance(result.code, int) else result._plain()


def _headline(result: Any) -> dict[str, str]:
    """For those who open the file with another tool. Only `record` is read back."""
    headline = {"provenance": json.dumps(result.provenance)}
    if hasattr(result, "status"):
        headline |= {"status": result.status.name, "message": result.message}
    return headline


def save(result: Any, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Writes any result, with its `provenance`, as a netCDF file that xarray and ArviZ open.

    The file is written whole or not at all. It holds no model. `save` warns of any other Python
    function that it cannot hold, and says what that rules out.
    """
    result, target = _checked(result), _as_path(path)
    true_or_false("overwrite", overwrite)
    with located("This result cannot be saved"), np.errstate(all="ignore"):
        archive, losses = store(result, views(result))
        _restore(archive)
    write_archive(target, archive, overwrite, _headline(result))
    for loss in losses:
        warn(loss)


def save_from_study(result: Any, path: str | os.PathLike, study: dict[str, Any]) -> None:
    """As `save`. The JSON-ready `study` comes back as the loaded result's `provenance["study"]`."""
    result = copy.copy(_checked(result))
    save(result._remember(result.provenance | {"study": study}), path)


def load(path: str | os.PathLike) -> Any:
    """A result that `save` wrote. Nothing in the file is run as code."""
    archive = read_archive(source := _as_path(path))
    with located(str(source)):
        return _restore(archive)

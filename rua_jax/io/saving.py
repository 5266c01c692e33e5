"""`save` and `load`."""

import copy
import os
from pathlib import Path
from typing import Any

from rua_jax.errors import InputError, true_or_false, warn
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.io import stored_distribution
from rua_jax.io.archive import Archive, read_archive, write_archive
from rua_jax.io.schema import located


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not be a {type(path).__name__}.")
    return Path(path)


def _restore(archive: Archive) -> FailureDistribution:
    if archive.kind != stored_distribution.KIND:
        raise InputError(f"it holds a {archive.kind!r}, which needs a newer rua_jax.")
    try:
        return stored_distribution.restore(archive)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"its contents are malformed ({error!r}).") from error


def save(result: FailureDistribution, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Writes a result of `failure_distribution` as netCDF, to be updated later without the model.

    It warns of any Python function that the file cannot hold, and says what that rules out.
    """
    if not isinstance(result, FailureDistribution):
        raise InputError(
            f"save takes a result of failure_distribution, not {type(result).__name__}."
        )
    result._require_single("save")
    target, overwrite = _as_path(path), true_or_false("overwrite", overwrite)
    archive, losses = stored_distribution.store(result)
    with located("This result cannot be saved"):
        _restore(archive)
    write_archive(target, archive, overwrite)
    for loss in losses:
        warn(loss)


def save_from_study(result: Any, path: str | os.PathLike, study: dict[str, Any]) -> None:
    """As `save`. The JSON-ready `study` comes back as the loaded result's `provenance["study"]`."""
    save(copy.copy(result)._remember(result.provenance | {"study": study}), path)


def load(path: str | os.PathLike) -> FailureDistribution:
    """A result that `save` wrote. Nothing in the file is run as code."""
    archive = read_archive(source := _as_path(path))
    with located(str(source)):
        return _restore(archive)

"""The versions that saved files, checkpoints and workers are known by."""

import functools
from importlib import metadata


@functools.cache
def version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def versions_in_words() -> str:
    return f"rua_jax {version_of('rua_jax')} with JAX {version_of('jax')}"

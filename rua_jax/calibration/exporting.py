"""Handing draws to ArviZ, which is an optional extra."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def to_arviz(samples: Mapping[str, Any], log_likelihood: Any, chains: int) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError('This needs ArviZ: install rua_jax with its "arviz" extra.') from error

    def by_chain(values: Any) -> np.ndarray:
        return np.reshape(values, (chains, -1, *np.shape(values)[1:]))

    groups: dict[str, Any] = {
        "posterior": {name: by_chain(values) for name, values in samples.items()},
        "sample_stats": {"total_log_likelihood": by_chain(log_likelihood)},
    }
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )

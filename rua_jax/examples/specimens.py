"""Measuring simulated specimens, and writing the measurements as a table."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from rua_jax.execution.model import element_names

Data = dict[str, Float[np.ndarray, "specimens ..."]]


def measure(model: Callable, specimens: Mapping[str, Float[ArrayLike, " specimens"]]) -> Data:
    return {name: np.asarray(part) for name, part in jax.jit(jax.vmap(model))(specimens).items()}


def as_table(data: Data, what: str, number_format: str = ".10g") -> str:
    """One numbered row a specimen, under a comment that says `what` they are."""
    names = [
        column for name, part in data.items() for column in element_names(name, part.shape[1:])
    ]
    rows = [
        ",".join([str(number), *(format(value, number_format) for value in row)])
        for number, row in enumerate(np.column_stack(list(data.values())), 1)
    ]
    header = [f"# Simulated {what}, not measurements", ",".join(["specimen", *names])]
    return "\n".join([*header, *rows, ""])

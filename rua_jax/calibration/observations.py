"""Measurements as one array with a row for each output, checked against the model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from rua_jax.errors import InputError, suggest
from rua_jax.execution.model import UNNAMED, Model, element_names
from rua_jax.tables.variables import is_table, read_for_verb
from rua_jax.tracing import concrete

Outputs = Float[Array, "outputs n"]
# In a batch, data sets are filled up to one size with repeats, and this marks the true specimens.
Real = Bool[Array, " n"] | None

# Relative to a column's size, differences below this are rounding.
_ROUNDING = 1e-13
# A column that the others predict to within this share of its spread repeats them.
_COLLINEAR = 1e-6


class Columns(NamedTuple):
    """The observed outputs' names, and a label for each of their elements."""

    names: tuple[str, ...]
    labels: tuple[str, ...]


def specimen_count(observed: Outputs, real: Real) -> Any:
    return observed.shape[1] if real is None else real.sum()


def mean_of(values: Float[Array, "rows n"], real: Real) -> Float[Array, " rows"]:
    return jnp.mean(values, axis=1, where=real)


def only_real(terms: Float[Array, "... n"], real: Real) -> Float[Array, "... n"]:
    return terms if real is None else jnp.where(real, terms, 0.0)


def _column(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values, float) if concrete(values) else jnp.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data for {name!r} must be numbers: {error}.") from None
    if array.ndim == 0 or array.shape[1:] != shape or len(array) == 0:
        wanted = ", ".join(["observations", *map(str, shape)])
        raise InputError(f"The data for {name!r} must have shape ({wanted}), not {array.shape}.")
    if concrete(array) and not np.isfinite(array).all():
        rows = np.unique(np.nonzero(~np.isfinite(array))[0])
        raise InputError(
            f"The data for {name!r} are missing or not finite in {len(rows)} of {len(array)} "
            f"observations, first at index {rows[0]}. Fill them in, or drop those specimens."
        )
    return array


def check_data(data: Any, model: Model) -> dict[str, Any]:
    """Outputs that were not measured are left out. Every key of a mapping must be an output.

    What a table holds besides makes a warning.
    """
    shapes = dict(model.outputs)
    if UNNAMED in shapes:
        raise InputError('The model must return a mapping of named outputs, as {"y": ...}.')
    if is_table(data):
        data = read_for_verb(data, shapes, inputs=False)
    if not hasattr(data, "keys") or not len(data.keys()):
        raise InputError(
            'data must map output names to observations, as {"y": [...]}, or be a table or a path.'
        )
    for name in data.keys():  # noqa: SIM118 - a table may have keys and not iterate over them
        if name not in shapes:
            raise InputError(f"The model has no output {name!r}. {suggest(name, shapes)}")
    columns = {
        name: _column(name, data[name], shape) for name, shape in shapes.items() if name in data
    }
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"Each output needs one observation a specimen, but they have {lengths}.")
    return columns


def stack_data(data: Mapping[str, Any]) -> tuple[Columns, Outputs]:
    labels = tuple(label for name, v in data.items() for label in element_names(name, v.shape[1:]))
    stack: Any = np.concatenate if concrete(dict(data)) else jnp.concatenate
    return Columns(tuple(data), labels), stack([v.reshape(len(v), -1).T for v in data.values()])


def require_full_rank(columns: Columns, observed: Outputs) -> None:
    """Whitening divides by the observed covariance, so name whatever makes it singular."""
    outputs, count = observed.shape
    if count <= outputs:
        raise InputError(
            f"{outputs} outputs need at least {outputs + 1} observations, but there are {count}."
        )
    if not concrete(observed):
        return
    values = np.asarray(observed)
    centred = values - values.mean(axis=1, keepdims=True)
    for label, row, spread in zip(columns.labels, values, centred.std(axis=1), strict=True):
        if spread <= _ROUNDING * np.abs(row).max():
            raise InputError(
                f"The data for {label!r} are constant, so they show no variability to calibrate. "
                "Leave that output out."
            )
    unit = (centred / np.linalg.norm(centred, axis=1, keepdims=True)).T
    triangle: Any = np.linalg.qr(unit, mode="r")
    for k in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)[:1]:
        weights = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
        others = ", ".join(repr(columns.labels[j]) for j in np.flatnonzero(np.abs(weights) > 1e-4))
        raise InputError(
            f"The data for {columns.labels[k]!r} are identical to, or a linear function of, "
            f"{others}. Leave one of them out."
        )


def require_continuous(columns: Columns, observed: Outputs) -> None:
    """On a few repeated values, summaries repeat each other and overstate what the data say."""
    if not concrete(observed):
        return
    for label, row in zip(columns.labels, np.asarray(observed), strict=True):
        if (distinct := len(np.unique(row))) <= min(4, len(row) / 2):
            raise InputError(
                f"The data for {label!r} take only {distinct} values, but SyntheticLikelihood is "
                "for continuous outputs. Use infer, with a likelihood for counts."
            )


def spreads(observed: Outputs, real: Real = None) -> Float[Array, " outputs"]:
    """Standard deviations to divide by. A constant output gets its own size, or one."""
    std, size = jnp.std(observed, axis=1, where=real), jnp.abs(observed).max(axis=1)
    return jnp.where(std > _ROUNDING * size, std, jnp.where(size > 0, size, 1.0))


class Whitening(NamedTuple):
    """The linear map that gives the observations zero mean and unit covariance."""

    mean: Float[Array, "outputs 1"]
    matrix: Float[Array, "outputs outputs"]

    @classmethod
    def of(cls, observed: Outputs, decorrelate: bool = True, real: Real = None) -> "Whitening":
        outputs, count = len(observed), specimen_count(observed, real)
        mean = mean_of(observed, real)[:, None]
        std = spreads(observed, real) * (count / (count - 1)) ** 0.5
        if not decorrelate:
            return cls(mean, jnp.diag(1 / std))
        unit = only_real((observed - mean) / std[:, None], real)
        root = jnp.linalg.cholesky(unit @ unit.T / (count - 1) + _ROUNDING * jnp.eye(outputs))
        return cls(mean, solve_triangular(root, jnp.diag(1 / std), lower=True))

    def __call__(self, outputs: Outputs) -> Outputs:
        return self.matrix @ (outputs - self.mean)

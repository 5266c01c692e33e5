"""The terms of the log likelihood of measurements: one for each variable and for each copula."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.kernels import copula_densities
from rua_jax.kernels.small_matrices import log_determinant, marginal_factor
from rua_jax.kernels.special import LOG_SQRT_2PI, Values, log
from rua_jax.variables import density, joint
from rua_jax.variables.columns import Column, Table
from rua_jax.variables.copulas import Copula
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.elementary import LogNormal, Normal
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.layout import conditionals
from rua_jax.variables.parameters import Sample
from rua_jax.variables.row_blocks import Blocks, Rows, pack, pad_blocks, sum_blocks, sum_rows

Scalar = Float[Array, ""]


class Term(eqx.Module):
    @abc.abstractmethod
    def __call__(self, fixed: Inputs, setting: joint.Setting) -> Scalar:
        """`fixed` holds the inputs at the setting's theta."""


def summarisable(variable: Distribution) -> bool:
    """Whether a count, a mean and a scatter say all that its measurements do."""
    return type(variable) in (Normal, LogNormal) and not conditionals(variable)


def _on_normal_scale(variable: Distribution, column: Column) -> Column:
    return np.log(column) if isinstance(variable, LogNormal) else column


def _normal_parameters(fixed: Inputs, setting: joint.Setting, name: str) -> tuple[Values, Values]:
    if not isinstance(fixed[name], LogNormal):
        return setting.natives[name]
    scale, log_std, centre = setting.natives[name]
    return log(scale) + centre, log_std


class NormalMarginal(Term):
    """A normal or lognormal variable, at a cost that does not grow with the rows."""

    name: str = eqx.field(static=True)
    count: Any
    mean: Any
    root_scatter: Any
    constant: Any

    def __init__(self, name: str, variable: Distribution, column: Column) -> None:
        y = _on_normal_scale(variable, column)
        self.name, self.count = name, np.asarray((~np.isnan(y)).sum(axis=0), float)
        self.mean = np.asarray(np.nansum(y, axis=0) / np.maximum(self.count, 1))
        self.root_scatter = np.asarray(np.hypot.reduce(np.nan_to_num(y - self.mean), initial=0.0))
        log_slope = np.nansum(y) if isinstance(variable, LogNormal) else 0.0
        self.constant = np.asarray(-self.count.sum() * LOG_SQRT_2PI - log_slope)

    def __call__(self, fixed: Inputs, setting: joint.Setting) -> Scalar:
        mean, std = _normal_parameters(fixed, setting, self.name)
        squares = self.count * ((self.mean - mean) / std) ** 2 + (self.root_scatter / std) ** 2
        each = jnp.where(self.count > 0, squares / 2 + self.count * log(std), 0.0)
        return self.constant - each.sum()


class _Summaries(NamedTuple):
    """For each pattern of missing cells. The rows of `roots` have the same scatter as the data."""

    count: Any
    measured: Any
    mean: Any
    roots: Any


def _linked_factor(fixed: Inputs, setting: joint.Setting, names: tuple[str, ...], kept: Any) -> Any:
    linked = joint._rows(fixed).linked
    return marginal_factor(setting.factor, [linked.index(name) for name in names], kept)


class NormalCopula(Term):
    """The Gaussian copula of normal and lognormal variables, whose scores are linear in y."""

    names: tuple[str, ...] = eqx.field(static=True)
    summaries: _Summaries

    def __init__(self, inputs: Inputs, table: Table, groups: list[Rows]) -> None:
        self.names = tuple(table)
        y = np.stack([_on_normal_scale(inputs[name], table[name]) for name in table], axis=1)
        parts = []
        for rows in groups:
            values = np.nan_to_num(y[rows])
            mean, room = values.mean(axis=0), np.zeros((len(table), len(table)))
            roots = np.linalg.qr(np.concatenate([values - mean, room]), mode="r")
            parts.append((float(len(rows)), ~np.isnan(y[rows[0]]), mean, roots))
        self.summaries = pad_blocks(_Summaries(*map(np.array, zip(*parts, strict=True))))

    def __call__(self, fixed: Inputs, setting: joint.Setting) -> Scalar:
        parameters = [_normal_parameters(fixed, setting, name) for name in self.names]

        def term(part: _Summaries) -> Scalar:
            factor = _linked_factor(fixed, setting, self.names, part.measured)
            scales = [
                jnp.where(part.measured[k], 1 / s, 0.0) for k, (_, s) in enumerate(parameters)
            ]
            centre = [(part.mean[k] - m) * scales[k] for k, (m, _) in enumerate(parameters)]
            spread = [part.roots[:, k] * scale for k, scale in enumerate(scales)]
            at_mean = copula_densities.gaussian_exponent(factor, centre) - log_determinant(factor)
            return part.count * at_mean + copula_densities.gaussian_exponent(factor, spread).sum()

        return sum_blocks(term, self.summaries)


class _RowByRow(Term):
    """A term of the variables `names`, whose conditional parameters read the inputs `read`."""

    names: tuple[str, ...] = eqx.field(static=True)
    read: tuple[str, ...] = eqx.field(static=True)
    blocks: Blocks

    @classmethod
    def packed(
        cls, names: tuple[str, ...], read: tuple[str, ...], table: Table, groups: list[Rows]
    ) -> Self:
        needed = {name: table[name] for name in (*names, *read) if name in table}
        return cls(names, read, pack(needed, groups))

    def _marginal(
        self, fixed: Inputs, setting: joint.Setting, name: str, row: Sample
    ) -> density.Marginal:
        x = {key: row[key] if key in row else jnp.asarray(fixed[key]) for key in self.read}
        return density.marginal(fixed, setting, name, x)


class AnyMarginal(_RowByRow):
    """One variable's own density, given its parents."""

    def __call__(self, fixed: Inputs, setting: joint.Setting) -> Scalar:
        (name,) = self.names

        def one(row: Sample, measured: Array) -> Scalar:
            each = self._marginal(fixed, setting, name, row).log_density(row[name])
            return jnp.where(measured, each, 0.0).sum()

        def term(block: Blocks) -> Scalar:
            return sum_rows(block, jax.vmap(one)(block.values, block.measured[name]))

        return sum_blocks(term, self.blocks)


class AnyCopula(_RowByRow):
    """The copula of several variables, or of the elements of one. A block has a single pattern."""

    def __call__(self, fixed: Inputs, setting: joint.Setting) -> Scalar:
        def scores(row: Sample) -> list[Values]:
            parts = (self._marginal(fixed, setting, n, row).score(row[n]) for n in self.names)
            return [score for part in parts for score in part.ravel()]

        def term(block: Blocks) -> Scalar:
            measured = jnp.concatenate([block.measured[name][0].ravel() for name in self.names])
            found = jax.vmap(scores)(block.values)
            z = [jnp.where(measured[k], score, 0.0) for k, score in enumerate(found)]
            value = self._log_density(fixed, setting, z, measured)
            # An infinite score is on the edge of the support, or beyond it.
            for score in z:
                value = jnp.where(jnp.isinf(score), -jnp.inf, value)
            return sum_rows(block, value)

        return sum_blocks(term, self.blocks)

    def _log_density(
        self, fixed: Inputs, setting: joint.Setting, z: list[Values], measured: Array
    ) -> Values:
        copula, first = fixed.copula, self.names[0]
        if isinstance(copula, Copula) and first in copula.names:
            scores = dict(zip(self.names, z, strict=True))
            present = dict(zip(self.names, measured, strict=True))
            return copula._log_density(
                [scores.get(name, jnp.zeros_like(z[0])) for name in copula.names],
                jnp.array([present.get(name, False) for name in copula.names]),
                setting.coupling,
            )
        if len(self.names) > 1:
            factor = _linked_factor(fixed, setting, self.names, measured)
        else:
            whole = density.element_factor(fixed[first], dict(fixed.layout.shapes)[first])
            factor = marginal_factor(whole, range(len(z)), measured)
        return copula_densities.gaussian(factor, z)

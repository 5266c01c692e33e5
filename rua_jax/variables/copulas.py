"""Copulas other than the Gaussian: Student's, Clayton's, Gumbel's and Frank's."""

import abc
import copy
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from rua_jax.errors import InputError
from rua_jax.kernels import archimedean, copula_densities, student
from rua_jax.kernels.copula_densities import Measured
from rua_jax.kernels.special import Values
from rua_jax.tracing import concrete
from rua_jax.variables.dependence import (
    Correlations,
    GaussianCopula,
    Pair,
    check_names,
    correlation_factor,
)
from rua_jax.variables.distribution import Distribution, Native, as_parameter, shape_of
from rua_jax.variables.elementary import Uniform
from rua_jax.variables.monotone import Exp
from rua_jax.variables.parameters import Conditional, Interval, show
from rua_jax.variables.unknowns import (
    Block,
    correlation_blocks,
    fix_correlations,
    parameter_blocks,
    substitute,
)

# From tails so heavy that t has no variance, to a copula that data cannot tell from the Gaussian.
_DEFAULT_DF = 2.0, 50.0


class Copula(eqx.Module):
    """A map from independent normal scores of `names` to dependent ones, with one `parameter`."""

    names: tuple[str, ...] = eqx.field(static=True)
    parameter: Any

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """Every pair of the variables that it joins."""
        return tuple(itertools.combinations(self.names, 2))

    @abc.abstractmethod
    def _label(self) -> str:
        """The parameter's name as an unknown."""

    @abc.abstractmethod
    def _range(self) -> tuple[float, float, bool]:
        """The parameter's limits, and whether the lower one is itself allowed."""

    @abc.abstractmethod
    def _native(self) -> Native: ...

    @abc.abstractmethod
    def _scores(self, u: list[Values], native: Native) -> list[Values]: ...

    @abc.abstractmethod
    def _log_density(self, z: list[Values], measured: Measured, native: Native) -> Values:
        """The copula's density at the normal scores z, for the two or more that are `measured`."""

    def _items(self) -> list[tuple[Pair, Any]]:
        """Its correlations, if it has any."""
        return []

    def _allows(self, value: Any) -> Any:
        low, high, closed = self._range()
        return ((value >= low) if closed else (value > low)) & (value < high)

    def _valid(self, native: Native) -> Bool[Array, ""]:
        return self._allows(jnp.asarray(self.parameter))

    def _check(self) -> None:
        name, value = self._label(), self.parameter
        if isinstance(value, Conditional) or shape_of(name, value):
            raise InputError(f"{name} must be a single number, an Interval or a prior.")
        if isinstance(value, Interval | Distribution):
            value._check(name)
        if isinstance(value, Distribution) or not concrete(value):
            return
        low, high, closed = self._range()
        if isinstance(value, Interval):
            allowed = value.low >= low and value.high <= high and self._allows(_middle(value))
        else:
            allowed = self._allows(value)
        if not allowed:
            raise InputError(
                f"{name} must lie in {'[' if closed else '('}{low:g}, {high:g}) for a "
                f"{type(self).__name__}; got {show(value)}."
            )

    def _blocks(self) -> Iterator[Block]:
        return parameter_blocks(self._label(), self.parameter)

    def _changed(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        for field, value in fields.items():
            object.__setattr__(changed, field, value)
        return changed

    def _fix(self, theta: Mapping[str, Any]) -> "Copula | GaussianCopula":
        """With its unknowns replaced, and without the variables that `theta` names."""
        names = tuple(name for name in self.names if name not in theta)
        if len(names) < 2:
            return GaussianCopula({})
        parameter = substitute(self._label(), self.parameter, theta)
        return self._changed(names=names, parameter=parameter)


def _middle(interval: Interval) -> Any:
    return (interval.low + interval.high) / 2


class StudentCopula(Copula):
    """Correlations as `{("a", "b"): 0.5}`, and extremes that coincide more as `df` falls.

    Other pairs of the variables named have correlation 0, which does not make them independent.
    """

    correlations: Correlations

    def __init__(self, correlations: Mapping[Pair, Any], *, df: Any) -> None:
        self.correlations = Correlations(correlations)
        self.names = tuple(dict.fromkeys(itertools.chain(*self.correlations.pairs)))
        self.parameter = as_parameter("df", df)
        if not self.names:
            raise InputError('A StudentCopula needs at least one pair, as in {("a", "b"): 0.5}.')

    @classmethod
    def unknown(cls, *names: str, df: Any = None) -> Self:
        """Uniform over all correlation matrices. By default log df is uniform, from 2 to 50."""
        free = Correlations({})._with(dict(GaussianCopula.unknown(*names)._items()))
        if df is None:
            df = Exp(Uniform(low=np.log(_DEFAULT_DF[0]), high=np.log(_DEFAULT_DF[1])))
        return cls(dict.fromkeys(free.pairs, 0.0), df=df)._changed(correlations=free)

    @property
    def df(self) -> Any:
        """The degrees of freedom."""
        return self.parameter

    def _label(self) -> str:
        return "copula.df"

    def _range(self) -> tuple[float, float, bool]:
        return student.SMALLEST_DF, np.inf, True

    def _items(self) -> list[tuple[Pair, Any]]:
        return self.correlations._items()

    def _check(self) -> None:
        self.correlations._check()
        super()._check()

    def _blocks(self) -> Iterator[Block]:
        yield from correlation_blocks(self.correlations)
        yield from super()._blocks()

    def _fix(self, theta: Mapping[str, Any]) -> Copula | GaussianCopula:
        fixed = self._changed(correlations=fix_correlations(self.correlations, theta))
        return Copula._fix(fixed, theta)

    def _native(self) -> Native:
        tables = student.student_tables(self.df, len(self.names))
        return tables, correlation_factor(list(self.names), dict(self._items()))

    def _valid(self, native: Native) -> Bool[Array, ""]:
        return super()._valid(native) & jnp.isfinite(native[1]).all()

    def _scores(self, u: list[Values], native: Native) -> list[Values]:
        tables, factor = native
        return student.student_scores(tables, factor, u)

    def _log_density(self, z: list[Values], measured: Measured, native: Native) -> Values:
        return copula_densities.student_t(native[0], native[1], z, measured)

    def __repr__(self) -> str:
        return f"StudentCopula({self.correlations}, df={show(self.df)})"


class _Archimedean(Copula):
    """Stated by the family's own `theta` or by Kendall's `tau`, which is the same for each pair."""

    stated_by: str = eqx.field(static=True)

    _lowest: ClassVar[dict[str, float]]
    _pairs_only: ClassVar[bool] = True

    def __init__(self, *names: str, theta: Any = None, tau: Any = None) -> None:
        family = type(self).__name__
        check_names(f"A {family}", names)
        if self._pairs_only and len(names) > 2:
            raise InputError(
                f"A {family} joins two variables, not {len(names)}. ClaytonCopula, StudentCopula "
                "and GaussianCopula join more."
            )
        if (theta is None) == (tau is None):
            raise InputError(f"A {family} takes either theta or tau. For neither, use .unknown.")
        self.names, self.stated_by = names, "theta" if tau is None else "tau"
        self.parameter = as_parameter(self.stated_by, theta if tau is None else tau)

    @classmethod
    def unknown(cls, *names: str) -> Self:
        """With a prior on Kendall's tau that is uniform over the family's range."""
        return cls(*names, tau=Interval(cls._lowest["tau"], 1.0))

    @staticmethod
    @abc.abstractmethod
    def _theta(tau: Values) -> Values: ...

    def _label(self) -> str:
        return f"{self.stated_by}({','.join(self.names)})"

    def _range(self) -> tuple[float, float, bool]:
        low = self._lowest[self.stated_by]
        return low, 1.0 if self.stated_by == "tau" else np.inf, low >= 0

    def _native(self) -> Native:
        value = jnp.asarray(self.parameter)
        return self._theta(value) if self.stated_by == "tau" else value

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self.names))
        return f"{type(self).__name__}({names}, {self.stated_by}={show(self.parameter)})"


class ClaytonCopula(_Archimedean):
    """Small values coincide. It joins two or more variables; tau = theta / (theta + 2) >= 0."""

    _lowest: ClassVar[dict[str, float]] = {"theta": 0.0, "tau": 0.0}
    _pairs_only: ClassVar[bool] = False

    @staticmethod
    def _theta(tau: Values) -> Values:
        return 2 * tau / (1 - tau)

    def _scores(self, u: list[Values], native: Native) -> list[Values]:
        return archimedean.clayton_scores(native, u)

    def _log_density(self, z: list[Values], measured: Measured, native: Native) -> Values:
        return copula_densities.clayton(native, z, measured)


class GumbelCopula(_Archimedean):
    """Large values coincide. It joins two variables; tau = 1 - 1 / theta >= 0."""

    _lowest: ClassVar[dict[str, float]] = {"theta": 1.0, "tau": 0.0}

    @staticmethod
    def _theta(tau: Values) -> Values:
        return 1 / (1 - tau)

    def _scores(self, u: list[Values], native: Native) -> list[Values]:
        return archimedean.gumbel_scores(native, u)

    def _log_density(self, z: list[Values], measured: Measured, native: Native) -> Values:
        return copula_densities.gumbel(native, z)


class FrankCopula(_Archimedean):
    """Dependence of either sign that fades in both tails. It joins two variables."""

    _lowest: ClassVar[dict[str, float]] = {"theta": -np.inf, "tau": -1.0}

    @staticmethod
    def _theta(tau: Values) -> Values:
        return archimedean.frank_theta(tau)

    def _scores(self, u: list[Values], native: Native) -> list[Values]:
        return archimedean.frank_scores(native, u)

    def _log_density(self, z: list[Values], measured: Measured, native: Native) -> Values:
        return copula_densities.frank(native, z)

"""Dependence between variables: Pearson correlations and the Gaussian copula."""

import copy
import itertools
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.errors import InputError
from rua_jax.kernels.small_matrices import UNROLLED_SIZE, unrolled_cholesky
from rua_jax.tracing import concrete
from rua_jax.variables.distribution import Distribution, as_parameter, shape_of
from rua_jax.variables.parameters import Conditional, Interval, show

Pair = tuple[str, str]


def pair_name(pair: Pair) -> str:
    return f"corr({pair[0]},{pair[1]})"


def check_names(what: str, names: tuple[Any, ...]) -> None:
    if not all(isinstance(name, str) for name in names) or not 2 <= len(set(names)) == len(names):
        raise InputError(f"{what} needs two or more different names, not {names!r}.")


def correlation_factor(names: list[str], entries: dict[Pair, Any]) -> Float[Array, "n n"]:
    """The Cholesky factor; NaN if the matrix is not positive definite."""
    if not entries:
        return jnp.eye(len(names))
    if len(names) <= UNROLLED_SIZE:
        given = entries | {(b, a): value for (a, b), value in entries.items()}
        lower = unrolled_cholesky(
            [[given.get((a, b), float(a == b)) for b in names] for a in names]
        )
        return jnp.array([[*row, *[0.0] * (len(names) - len(row))] for row in lower], float)
    rows, columns = (np.array([names.index(pair[k]) for pair in entries]) for k in (0, 1))
    half = jnp.zeros((len(names),) * 2).at[rows, columns].set(jnp.stack(list(entries.values())))
    return jnp.linalg.cholesky(half + half.T + jnp.eye(len(names)))


class Correlations(eqx.Module):
    """A value for each of some pairs of variables. None stands for "anything"."""

    pairs: tuple[Pair, ...] = eqx.field(static=True)
    values: tuple[Any, ...]

    def __init__(self, correlations: Mapping[Pair, Any]) -> None:
        if not isinstance(correlations, Mapping):
            raise InputError(f'Give correlations as {{("a", "b"): 0.3}}, not {correlations!r}.')
        for pair in correlations:
            if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
                raise InputError(f"A correlation needs two different names, not {pair!r}.")
        self.pairs = tuple(correlations)
        self.values = tuple(as_parameter(pair_name(p), value) for p, value in correlations.items())

    def _items(self) -> list[tuple[Pair, Any]]:
        return list(zip(self.pairs, self.values, strict=True))

    def _with(self, items: Mapping[Pair, Any]) -> Self:
        changed = copy.copy(self)
        object.__setattr__(changed, "pairs", tuple(items))
        object.__setattr__(changed, "values", tuple(items.values()))
        return changed

    def _check(self) -> None:
        for pair, value in self._items():
            name = pair_name(pair)
            if isinstance(value, Conditional) or shape_of(name, value):
                raise InputError(f"{name} must be a single number, an Interval or a prior.")
            if isinstance(value, Interval | Distribution):
                value._check(name)
            if value is None or isinstance(value, Distribution) or not concrete(value):
                continue
            if isinstance(value, Interval):
                allowed = value.low >= -1 and value.high <= 1
            else:
                allowed = np.abs(value) < 1
            if not allowed:
                raise InputError(f"{name} must lie in (-1, 1); got {show(value)}.")

    def __repr__(self) -> str:
        listed = (f"{pair}: {'unknown' if v is None else show(v)}" for pair, v in self._items())
        return f"{{{', '.join(listed)}}}"


class GaussianCopula(Correlations):
    """Correlations of the variables' normal scores, as `{("a", "b"): 0.5}`. Other pairs have 0."""

    def __init__(self, correlations: Mapping[Pair, Any]) -> None:
        super().__init__(correlations)

    @classmethod
    def unknown(cls, *names: str) -> Self:
        """Every pair of `names` unknown, with a prior uniform over all correlation matrices."""
        check_names("An unknown copula", names)
        return cls({})._with(dict.fromkeys(itertools.combinations(names, 2)))

    def __repr__(self) -> str:
        return f"GaussianCopula({super().__repr__()})"

"""Bounds at each level of membership of the fuzzy numbers (Kitahara 2022, section 1.1.1)."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rua_jax.display import Blocks, Plots, Table
from rua_jax.errors import InputError, fraction
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.result import first_fault, grave
from rua_jax.tracing import arrays, tracing
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.ranges import Fuzzy

_ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0)


class FuzzyBounds(FailureBounds):
    """A fuzzy pf: `lowers` and `uppers` at each of `alphas`, from the method's own `cuts`.

    `lower` and `upper` are those at the least alpha, which are the widest.
    """

    lowers: Any
    uppers: Any
    cuts: tuple[FailureBounds, ...]
    alphas: tuple[float, ...] = eqx.field(static=True)

    def _interval(self, level: float) -> tuple[Any, Any]:
        lows, highs = zip(*(cut._interval(level) for cut in self.cuts), strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)

    def _parts(self) -> tuple[FailureBounds, ...]:
        return self.cuts

    def _by_level(self, texts: Callable[[FailureBounds], list[str]]) -> list[str]:
        first: dict[str, float] = {}
        for alpha, cut in zip(self.alphas, self.cuts, strict=True):
            first |= {text: alpha for text in texts(cut) if text not in first}
        return [f"At alpha = {alpha:g}: {text}" for text, alpha in first.items()]

    def _problem(self) -> str:
        return self._by_level(lambda cut: [cut._problem()] if cut.code == self.code else [])[0]

    def _warnings(self) -> list[str]:
        return self._by_level(lambda cut: cut._warnings())

    def _remarks(self) -> list[str]:
        return self.cuts[0]._remarks() if self._finished() else []

    def _plots(self) -> Plots:
        from rua_jax.imprecise.plots import plot_membership

        return {"pf": lambda: plot_membership(self)}

    def _blocks(self) -> Blocks:
        columns = zip(self.alphas, self.lowers, self.uppers, self.cuts, strict=True)
        rows = [
            (
                f"{a:g}",
                f"{low:.4g}",
                f"{cut.lower_error:.2g}",
                f"{high:.4g}",
                f"{cut.upper_error:.2g}",
            )
            for a, low, high, cut in columns
        ]
        return [Table([("alpha", "lower pf", "error", "upper pf", "error"), *rows], headed=True)]


def _is_fuzzy(node: Any) -> bool:
    return isinstance(node, Fuzzy)


def levels(inputs: Inputs, alphas: Sequence[float] | None) -> tuple[float, ...]:
    """Rising, and empty if nothing is fuzzy."""
    if not any(map(_is_fuzzy, jax.tree.leaves(inputs, is_leaf=_is_fuzzy))):
        if alphas is not None:
            raise InputError("alphas applies to Fuzzy inputs, and there are none.")
        return ()
    if alphas is None:
        return _ALPHAS
    alphas = alphas.tolist() if isinstance(alphas, np.ndarray) else alphas
    if not isinstance(alphas, list | tuple) or not alphas:
        raise InputError(f"alphas must be a list of levels from 0 to 1, not {alphas!r}.")
    return tuple(sorted({fraction("Each of alphas", alpha, ends=True) for alpha in alphas}))


def cut(inputs: Inputs, alpha: float) -> Inputs:
    return jax.tree.map(
        lambda node: node.cut(alpha) if _is_fuzzy(node) else node, inputs, is_leaf=_is_fuzzy
    )


def stack(alphas: tuple[float, ...], cuts: Sequence[FailureBounds]) -> FuzzyBounds:
    """A cut holds those above it, so it takes over any wider bound that their searches found."""
    xp, cuts = arrays(), [each if tracing() else each._plain() for each in cuts]

    def nested(side: str, sign: float) -> tuple[Any, Any]:
        own = sign * xp.asarray([getattr(each, side) for each in cuts])
        errors = xp.asarray([getattr(each, f"{side}_error") for each in cuts])
        return sign * xp.stack([own[k:].max() for k in range(len(cuts))]), errors[own.argmax()]

    (lowers, lower_error), (uppers, upper_error) = nested("lower", -1.0), nested("upper", 1.0)
    worst = [(grave(c.code), c.code) for c in cuts]
    return FuzzyBounds(
        code=first_fault(*worst, *((c.code > 0, c.code) for c in cuts)),
        calls=sum(each.calls for each in cuts),
        lower=lowers[0],
        upper=uppers[0],
        lower_error=lower_error,
        upper_error=upper_error,
        enclosing=cuts[0].enclosing,
        lowers=lowers,
        uppers=uppers,
        cuts=tuple(cuts),
        alphas=alphas,
    )

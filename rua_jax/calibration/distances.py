"""Distances between an observed and a simulated sample, for `ABC`."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.calibration.likelihood import Context, require_variability
from rua_jax.calibration.observations import (
    Outputs,
    Real,
    mean_of,
    only_real,
    specimen_count,
    spreads,
)
from rua_jax.errors import InputError, true_or_false, whole_number
from rua_jax.execution.model import UNNAMED, Model
from rua_jax.kernels import binning
from rua_jax.variables.parameters import Sample

Scalar = Float[Array, ""]

# With more outputs, nearly every specimen has a cell to itself.
_MOST_JOINT_OUTPUTS = 4


class Distance(eqx.Module):
    """With `whiten`, both samples are first mapped to give the observations unit covariance."""

    whiten: bool = eqx.field(static=True)

    _compares_spread: ClassVar[bool] = True

    def _fitted(self, context: Context, simulations: int) -> Self:
        if self._compares_spread:
            require_variability(context.varies, type(self).__name__)
        return self

    @abc.abstractmethod
    def _between(self, observed: Outputs, simulated: Outputs, real: Real = None) -> Scalar: ...


def _root_mean_square(values: Float[Array, " outputs"]) -> Scalar:
    return jnp.sqrt((values**2).mean())


class Euclidean(Distance):
    """The distance between the samples' means, in the outputs' own units unless whitened."""

    _compares_spread: ClassVar[bool] = False

    def __init__(self, *, whiten: bool = False) -> None:
        self.whiten = true_or_false("whiten", whiten)

    def _between(self, observed: Outputs, simulated: Outputs, real: Real = None) -> Scalar:
        return jnp.linalg.norm(mean_of(observed, real) - simulated.mean(axis=1))


class Mahalanobis(Distance):
    """The distance between the samples' means, in units of their pooled covariance."""

    _compares_spread: ClassVar[bool] = False

    def __init__(self) -> None:
        # It changes nothing but the rounding, and has the data checked for full rank.
        self.whiten = True

    def _between(self, observed: Outputs, simulated: Outputs, real: Real = None) -> Scalar:
        seen, made = mean_of(observed, real), simulated.mean(axis=1)
        centred = jnp.hstack([only_real(observed - seen[:, None], real), simulated - made[:, None]])
        pooled = centred @ centred.T / (specimen_count(observed, real) + simulated.shape[1] - 2)
        return jnp.sqrt((seen - made) @ jnp.linalg.solve(pooled, seen - made))


class Wasserstein(Distance):
    """The area between an output's two distribution functions, in observed standard deviations.

    Several outputs give the root mean square of their areas.
    """

    def __init__(self, *, whiten: bool = False) -> None:
        self.whiten = true_or_false("whiten", whiten)

    def _between(self, observed: Outputs, simulated: Outputs, real: Real = None) -> Scalar:
        # The same area lies between the quantile functions, whose steps are known beforehand.
        n, m, xp = specimen_count(observed, real), simulated.shape[1], np if real is None else jnp
        steps = xp.minimum(np.arange(observed.shape[1]), n - 1) * m, np.arange(1, m + 1) * n
        edges = xp.sort(xp.concatenate(steps))
        seen = jnp.sort(observed if real is None else jnp.where(real, observed, jnp.inf))
        gaps = seen[:, edges[:-1] // m] - jnp.sort(simulated)[:, edges[:-1] // n]
        areas = jnp.abs(gaps) @ (xp.diff(edges) / (n * m))
        return _root_mean_square(areas / spreads(observed, real))


class _Binned(Distance):
    bins: int = eqx.field(static=True)
    joint: bool | None = eqx.field(static=True)

    def __init__(self, bins: int = 5, *, whiten: bool = False, joint: bool | None = None) -> None:
        self.bins = whole_number("bins", bins, 2)
        self.whiten = true_or_false("whiten", whiten)
        self.joint = None if joint is None else true_or_false("joint", joint)

    def _over_outputs(
        self, kernel: Callable, observed: Outputs, simulated: Outputs, real: Real
    ) -> Scalar:
        if len(observed) <= _MOST_JOINT_OUTPUTS if self.joint is None else self.joint:
            return kernel(observed, simulated, self.bins, real)
        each = jax.vmap(lambda a, b: kernel(a[None], b[None], self.bins, real))(observed, simulated)
        return _root_mean_square(each)


class Bhattacharyya(_Binned):
    """Minus the log overlap of the samples' histograms, with `bins` bins for each output.

    Unless `joint`, it is the root mean square of each output's own: the default beyond four.
    """

    def _between(self, observed: Outputs, simulated: Outputs, real: Real = None) -> Scalar:
        return self._over_outputs(binning.bhattacharyya, observed, simulated, real)


class JensenShannon(_Binned):
    """The root of the Jensen-Shannon divergence of the histograms. Options as for Bhattacharyya."""

    def _between(self, observed: Outputs, simulated: Outputs, real: Real = None) -> Scalar:
        return self._over_outputs(binning.jensen_shannon, observed, simulated, real)


def _apply(function: Callable[[Array, Array], Any], both: Sample) -> Any:
    return function(both["observed"].T, both["simulated"].T)


class OwnDistance(Distance):
    """A user's function. Once fitted it is a `Model`, and so checked and never stale."""

    function: Any
    traced: Model | None

    def __init__(self, function: Callable[[Array, Array], Any]) -> None:
        self.whiten, self.function, self.traced = False, function, None

    def _fitted(self, context: Context, simulations: int) -> Self:
        outputs = len(context.observed)
        shapes = ("observed", context.observed.shape), ("simulated", (outputs, simulations))
        call = eqx.Partial(_apply, self.function) if self.traced is None else self.traced.function
        traced = Model(call, shapes, "the distance")
        if traced.outputs != ((UNNAMED, ()),):
            raise InputError("The distance must return one number.")
        return eqx.tree_at(
            lambda own: (own.function, own.traced),
            self,
            (None, traced),
            is_leaf=lambda v: v is None,
        )

    def _between(self, observed: Outputs, simulated: Outputs, real: Real = None) -> Scalar:
        assert self.traced is not None
        return self.traced({"observed": observed, "simulated": simulated})[UNNAMED]


class LostDistance(Distance):
    """Stands for a user's function in a loaded posterior. Equal ones have the same `digest`."""

    digest: str = eqx.field(static=True)

    def _refusal(self) -> InputError:
        return InputError(
            "This likelihood's distance was a Python function, which a file cannot hold. "
            "Calibrate from the inputs, with all the data and likelihood=rua.ABC(function, ...)."
        )

    def _fitted(self, context: Context, simulations: int) -> Self:
        raise self._refusal()

    def _between(self, observed: Outputs, simulated: Outputs, real: Real = None) -> Scalar:
        raise self._refusal()

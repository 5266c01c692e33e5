"""Monotone functions of a distribution."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from rua_jax.errors import InputError
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.special import Values, log_complement
from rua_jax.tracing import concrete
from rua_jax.variables.distribution import Distribution, Fault, Native, as_parameters
from rua_jax.variables.parameters import show

_INNER = "of."


class Monotone(Distribution):
    """Its native form is that of the inner distribution, and its own parameters."""

    # The inner family alone. Its parameters are kept with these, so that they broadcast together.
    family: Distribution

    def __init__(self, distribution: Distribution, **own: Any) -> None:
        inner = {_INNER + key: value for key, value in distribution.parameters.items()}
        self.parameters = inner | as_parameters(**own)
        self.family = distribution._with({})

    @abc.abstractmethod
    def _forward(self, x: Values, own: Mapping[str, Any]) -> Values: ...

    @abc.abstractmethod
    def _inverse(self, y: Values, own: Mapping[str, Any]) -> Values: ...

    def _falls(self, own: Mapping[str, Any]) -> Any:
        return False

    def _split(self, p: Mapping[str, Any]) -> tuple[Distribution, dict[str, Any]]:
        inner = {key.removeprefix(_INNER): v for key, v in p.items() if key.startswith(_INNER)}
        return self.family._with(inner), {k: v for k, v in p.items() if not k.startswith(_INNER)}

    def _faults(self, p: Mapping[str, Any]) -> list[Fault]:
        inner, own = self._split(p)
        zeros = [(own[key] == 0, f"{key} cannot be 0") for key in own if key != "shift"]
        return inner._faults(inner.parameters) + zeros

    def _check(self, name: str) -> None:
        super()._check(name)
        self._split(self.parameters)[0]._check(name)

    def _valid(self, native: Native) -> Bool[Array, "..."]:
        return super()._valid(native) & self._split(self.parameters)[0]._valid(native[0])

    def _native(self) -> Native:
        inner, own = self._split(self.parameters)
        return inner._native(), own

    def _mixing(self) -> Any:
        return self.family._mixing()

    def _support(self, native: Native) -> tuple[Any, Any]:
        inner, own = native
        low, high = (self._forward(jnp.asarray(end), own) for end in self.family._support(inner))
        return jnp.minimum(low, high), jnp.maximum(low, high)

    def _from_normal(self, u: Values, native: Native) -> Values:
        inner, own = native
        if self._mixing() is None:  # otherwise turning some scores would change their correlation
            u = jnp.where(self._falls(own), -u, u)
        return self._forward(self.family._from_normal(u, inner), own)

    def _to_normal(self, x: Values, native: Native) -> Values:
        inner, own = native
        x, below, above = self._inside(x, native)
        score = self.family._to_normal(self._inverse(x, own), inner)
        if self._mixing() is None:
            score = jnp.where(self._falls(own), -score, score)
        return jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, score))

    def _far_log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        return self._oriented(self.family._far_log_tails, x, native)

    def _farthest_score(self) -> float:
        return self.family._farthest_score()

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        return self._oriented(self.family._log_tails, x, native)

    def _oriented(self, tails: Callable, x: Values, native: Native) -> tuple[Values, Values]:
        inner, own = native
        below, above = tails(self._inverse(x, own), inner)
        return jnp.where(self._falls(own), above, below), jnp.where(self._falls(own), below, above)

    def _log_density(self, x: Values, native: Native) -> Values:
        inner, own = native
        source, slope = jax.jvp(lambda x: self._inverse(x, own), (x,), (jnp.ones_like(x),))
        value = self.family._log_density(source, inner) + jnp.log(jnp.abs(slope))
        return jnp.where(jnp.isinf(source), -jnp.inf, value)

    def __repr__(self) -> str:
        inner, own = self._split(self.parameters)
        listed = "".join(f", {key}={show(value)}" for key, value in own.items())
        return f"{type(self).__name__}({inner}{listed})"


class Affine(Monotone):
    """shift + factor * x."""

    def _forward(self, x: Values, own: Mapping[str, Any]) -> Values:
        return own["shift"] + own["factor"] * x

    def _inverse(self, y: Values, own: Mapping[str, Any]) -> Values:
        return (y - own["shift"]) / own["factor"]

    def _falls(self, own: Mapping[str, Any]) -> Any:
        return own["factor"] < 0


class Power(Monotone):
    """x ** exponent, for x >= 0."""

    def _forward(self, x: Values, own: Mapping[str, Any]) -> Values:
        return x ** own["exponent"]

    def _inverse(self, y: Values, own: Mapping[str, Any]) -> Values:
        return y ** (1 / own["exponent"])

    def _falls(self, own: Mapping[str, Any]) -> Any:
        return own["exponent"] < 0

    def _valid(self, native: Native) -> Bool[Array, "..."]:
        return super()._valid(native) & (self.family._support(native[0])[0] >= 0)

    def _check(self, name: str) -> None:
        super()._check(name)
        if self._known() and concrete(self):
            with jax.core.eval_context():
                inner = self._split(self.parameters)[0]
                if np.any(np.asarray(_lower_end(inner)) < 0):
                    raise InputError(f"{name}: a power needs a variable above 0; got {self}.")


@filter_jit
def _lower_end(distribution: Distribution) -> Any:
    return distribution._support(distribution._native())[0]


class Exp(Monotone):
    def __init__(self, distribution: Distribution) -> None:
        super().__init__(distribution)

    def _forward(self, x: Values, own: Mapping[str, Any]) -> Values:
        return jnp.exp(x)

    def _inverse(self, y: Values, own: Mapping[str, Any]) -> Values:
        return jnp.log(y)


class Sigmoid(Monotone):
    def _forward(self, x: Values, own: Mapping[str, Any]) -> Values:
        return jax.nn.sigmoid(x)

    def _inverse(self, y: Values, own: Mapping[str, Any]) -> Values:
        return jnp.log(y) - jnp.log1p(-y)


class Softplus(Monotone):
    def _forward(self, x: Values, own: Mapping[str, Any]) -> Values:
        return jax.nn.softplus(x)

    def _inverse(self, y: Values, own: Mapping[str, Any]) -> Values:
        return y + log_complement(-y)

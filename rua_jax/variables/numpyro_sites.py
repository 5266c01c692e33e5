"""The sites of a NumPyro model: latent ones from normal scores, observed ones as a likelihood.

This file imports NumPyro, so it is itself imported on demand.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro  # type: ignore[import-untyped]
import numpyro.distributions as dist  # type: ignore[import-untyped]
from jaxtyping import Array, Float

from rua_jax.errors import InputError
from rua_jax.kernels.correlation import factor_from_normal
from rua_jax.kernels.special import Values
from rua_jax.kernels.tails import beta_logit_quantile
from rua_jax.variables.numpyro_distributions import convert

Shape = tuple[int, ...]
# Hands out the next standard normal scores, in this shape.
Take = Callable[[Shape], Values]

_REFUSED = {
    "param": "numpyro.param has no prior. Make it a sample site or a constant.",
    "mutable": "numpyro.mutable keeps state between runs, which a likelihood cannot have.",
    "prng_key": "numpyro.prng_key makes the likelihood random. Use a sample site.",
    "control_flow": (
        "NumPyro's scan and cond are not supported. Sample outside the loop, and use jax.lax.scan."
    ),
}


def _dirichlet(concentration: Values, z: Values) -> Values:
    """By breaking a stick, in logarithms so that small shares keep their digits."""
    later = jnp.cumsum(concentration[..., :0:-1], axis=-1)[..., ::-1]
    logits = beta_logit_quantile(*jnp.broadcast_arrays(concentration[..., :-1], later, z))
    edge = jnp.zeros((*z.shape[:-1], 1))
    left = jnp.concatenate([edge, jnp.cumsum(jax.nn.log_sigmoid(-logits), axis=-1)], axis=-1)
    return jnp.exp(left + jnp.concatenate([jax.nn.log_sigmoid(logits), edge], axis=-1))


def _draw(d: Any, batch: Shape, take: Take) -> Values:
    """A value of shape `batch + d.event_shape`. It is NaN if a parameter is out of its range."""
    kind = type(d)
    if kind is dist.ExpandedDistribution:
        return _draw(d.base_dist, batch, take)
    if kind is dist.Independent:
        return _draw(d.base_dist, batch + d.event_shape[: d.reinterpreted_batch_ndims], take)
    # Sampling by transforms needs them to be neither monotone nor elementwise.
    if kind in (
        dist.TransformedDistribution,
        dist.FoldedDistribution,
        dist.LKJ,
        dist.ZeroSumNormal,
    ):
        value = _draw(d.base_dist, batch, take)
        return functools.reduce(lambda x, transform: transform(x), d.transforms, value)
    if kind is dist.Dirichlet:
        concentration = jnp.asarray(d.concentration, float)
        value = _dirichlet(concentration, take((*batch, d.event_shape[0] - 1)))
        return jnp.where((concentration > 0).all(), value, jnp.nan)
    if kind is dist.LKJCholesky:
        one = jnp.vectorize(factor_from_normal, excluded={1}, signature="(p),()->(n,n)")
        value = one(take((*batch, math.comb(d.dimension, 2))), d.dimension, d.concentration)
        return jnp.where(jnp.all(d.concentration > 0), value, jnp.nan)
    converted = convert(d)
    converted._check(type(d).__name__)
    native = converted._native()
    value = converted._from_normal(take(batch + d.event_shape), native)
    return jnp.where(converted._valid(native), value, jnp.nan)


def _log_prob(d: Any, value: Any) -> Values:
    """Minus infinity outside the support, and NaN for an observation that is NaN and not masked."""
    if isinstance(d, dist.MaskedDistribution):
        # A masked value may be NaN, which would reach the gradient.
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, d.shape()))
        kept = jnp.reshape(d._mask, jnp.shape(d._mask) + (1,) * d.event_dim)
        with contextlib.suppress(NotImplementedError):
            value = jnp.where(kept, value, d.support.feasible_like(value))
        return jnp.where(d._mask, _log_prob(d.base_dist, value), 0.0)
    if isinstance(d, dist.ExpandedDistribution):
        return _log_prob(d.base_dist, value) + jnp.zeros(d.batch_shape)
    if isinstance(d, dist.Independent):
        return _log_prob(d.base_dist, value).sum(range(-d.reinterpreted_batch_ndims, 0))
    events = tuple(range(-len(d.event_shape), 0))
    log_prob = d.log_prob(value)
    if not isinstance(d, dist.Unit) and not dist.constraints.is_dependent(d.support):
        log_prob = jnp.where(d.support(value), log_prob, -jnp.inf)
    return jnp.where(jnp.isnan(value).any(axis=events), jnp.nan, log_prob)


class Sites(numpyro.primitives.Messenger):
    """One run of a model at the scores `z`. Without them it runs at 0, to count the scores."""

    def __init__(self, z: Float[Array, " dimension"] | None) -> None:
        super().__init__()
        self.z, self.used = z, 0
        self.latent: dict[str, Array] = {}
        self.deterministic: dict[str, Array] = {}
        self.observed: dict[str, Array] = {}

    def run(self, model: Callable[[], Any]) -> None:
        # Validation makes the parts of a mixture or a transform respect their own supports.
        with numpyro.validation_enabled(), self:
            model()

    def log_likelihood(self) -> Float[Array, ""]:
        """NaN if a latent site is, so that a prior that does not exist is reported."""
        broken = jnp.stack([jnp.isnan(value).any() for value in self.latent.values()]).any()
        return jnp.where(broken, jnp.nan, sum(self.observed.values()))

    def _take(self, shape: Shape) -> Values:
        start, self.used = self.used, self.used + math.prod(shape)
        return jnp.zeros(shape) if self.z is None else self.z[start : self.used].reshape(shape)

    def process_message(self, msg: dict[str, Any]) -> None:
        kind, name = msg["type"], msg.get("name", "")
        msg["stop"] = True
        if kind in _REFUSED:
            raise InputError(_REFUSED[kind])
        if kind == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise InputError(f"The plate {name!r} subsamples, which makes the likelihood random.")
        if kind not in ("sample", "deterministic"):
            return
        if name in self.latent | self.deterministic | self.observed:
            raise InputError(f"Two sites are named {name!r}.")
        if kind == "deterministic":
            self.deterministic[name] = jnp.asarray(msg["value"])
        elif msg["value"] is not None:
            scale = 1.0 if msg["scale"] is None else msg["scale"]
            self.observed[name] = jnp.sum(scale * _log_prob(msg["fn"], jnp.asarray(msg["value"])))
        else:
            try:
                msg["value"] = self.latent[name] = self._latent(msg)
            except InputError as error:
                raise InputError(f"The latent site {name!r}: {error}") from None

    def _latent(self, msg: dict[str, Any]) -> Values:
        name, d, scale = msg["name"], msg["fn"], msg["scale"]
        if scale is not None and not (np.isscalar(scale) and scale == 1):
            raise InputError("a scaled prior is not a distribution. Scale only observed sites.")
        batch = (*msg["kwargs"].get("sample_shape", ()), *d.batch_shape)
        # With obs_mask, NumPyro masks the draws that it goes on to discard.
        stem = name.removesuffix("_unobserved")
        if stem != name and f"{stem}_observed" in self.observed:
            while isinstance(d, dist.ExpandedDistribution | dist.MaskedDistribution):
                d = d.base_dist
        return _draw(d, batch, self._take)

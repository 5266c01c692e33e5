"""NumPyro's distributions as ours. This file imports NumPyro, so it is itself imported on demand.

A family is matched by its exact class, since a subclass may have changed the density.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist  # type: ignore[import-untyped]
from jaxtyping import Array, Bool
from numpyro.distributions import transforms

from rua_jax.errors import InputError
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.special import Values, ndtr, normal_log_pdf
from rua_jax.tracing import concrete
from rua_jax.variables import closed_forms, monotone
from rua_jax.variables.distribution import Distribution, Native, shape_of
from rua_jax.variables.elementary import Exponential, LogNormal, Normal, Uniform
from rua_jax.variables.extremes import Gumbel, Weibull
from rua_jax.variables.gamma_beta import Beta, Gamma, StudentT
from rua_jax.variables.parameters import as_numbers
from rua_jax.variables.truncated import Truncated

# Here rounding a probability near 1 changes its tail by 0.2 %, and from 8.3 on by all of it.
_FARTHEST_SCORE = 7.5
# Up to here the same rounding leaves a normal score eight digits.
_FARTHEST_RANK = 6.0
_TRIAL_SCORES = np.array([-5.0, -2.0, -0.3, 0.7, 2.0, 5.0])


class ByQuantile(Distribution):
    """Any other family, through its own `icdf`. It is NaN where that cannot resolve the tail."""

    source: Any

    def __init__(self, source: Any) -> None:
        self.source = source
        self.parameters = {"shape_holder": np.zeros(source.batch_shape)}

    def _native(self) -> Native:
        return ()

    def _support(self, native: Native) -> tuple[Any, Any]:
        support = self.source.support
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)

    def _from_normal(self, u: Values, native: Native) -> Values:
        far = jnp.abs(u) > _FARTHEST_SCORE
        return jnp.where(far, jnp.nan, self.source.icdf(ndtr(jnp.where(far, 0.0, u))))

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        p = self.source.cdf(x)
        return jnp.log(p), jnp.log1p(-p)

    def _farthest_score(self) -> float:
        return _FARTHEST_RANK

    def _log_density(self, x: Values, native: Native) -> Values:
        return self.source.log_prob(x)

    def _valid(self, native: Native) -> Bool[Array, "..."]:
        """Whether the quantiles are those of the density, in the middle and in both tails."""
        shape = self.source.batch_shape
        u = _TRIAL_SCORES.reshape(-1, *[1] * len(shape)) + np.zeros(shape)
        x, slope = jax.jvp(lambda u: self._from_normal(u, native), (u,), (np.ones_like(u),))
        mismatch = self.source.log_prob(x) + jnp.log(slope) - normal_log_pdf(jnp.asarray(u))
        return (jnp.abs(mismatch) < 1e-3).all(axis=0)

    def _check(self, name: str) -> None:
        if concrete(self):
            with jax.core.eval_context():
                if not np.all(_is_consistent(self)):
                    raise InputError(f"{name}: the icdf of {self} disagrees with its log_prob.")

    def __repr__(self) -> str:
        return f"NumPyro's {type(self.source).__name__}"


@filter_jit
def _is_consistent(distribution: ByQuantile) -> Bool[Array, "..."]:
    return distribution._valid(())


def _gamma(d: Any) -> Distribution:
    return Gamma.from_shape_scale(shape=d.concentration, scale=1 / as_numbers("rate", d.rate))


def _beta(d: Any) -> Distribution:
    return Beta(alpha=d.concentration1, beta=d.concentration0)


def _symmetric(family: Any) -> Callable[[Any], Distribution]:
    return lambda d: family(location=d.loc, scale=d.scale)


def _half(family: Any) -> Callable[[Any], Distribution]:
    return lambda d: family(scale=d.scale)


def _finite(limit: Any) -> Any:
    """A parameter must be finite, and NumPyro lets a limit be infinite."""
    return (np if concrete(limit) else jnp).clip(limit, -1e100, 1e100)


def _truncated(*ends: str) -> Callable[[Any], Distribution]:
    return lambda d: Truncated(convert(d.base_dist), **{e: _finite(getattr(d, e)) for e in ends})


def _transformed(d: Any) -> Distribution:
    converted = convert(d.base_dist)
    for transform in d.transforms:
        converted = _apply(transform, converted)
    return converted


def _apply(transform: Any, inner: Distribution) -> Distribution:
    kind = type(transform)
    if kind is transforms.IdentityTransform:
        return inner
    if kind is transforms.ComposeTransform:
        for part in transform.parts:
            inner = _apply(part, inner)
        return inner
    if kind is transforms.IndependentTransform:
        return _apply(transform.base_transform, inner)
    if kind not in _TRANSFORMS:
        raise InputError(
            f"NumPyro's {kind.__name__} is not a known monotone transform. Apply it in the model."
        )
    family, attributes = _TRANSFORMS[kind]
    return family(inner, **{key: getattr(transform, held) for key, held in attributes.items()})


# Our class for each transform, and for each of its parameters the attribute that holds it.
_TRANSFORMS: dict[type, tuple[Any, dict[str, str]]] = {
    transforms.AffineTransform: (monotone.Affine, {"shift": "loc", "factor": "scale"}),
    transforms.PowerTransform: (monotone.Power, {"exponent": "exponent"}),
    transforms.ExpTransform: (monotone.Exp, {}),
    transforms.SigmoidTransform: (monotone.Sigmoid, {}),
    transforms.SoftplusTransform: (monotone.Softplus, {}),
}

_FAMILIES: dict[type, Callable[[Any], Distribution]] = {
    dist.Normal: lambda d: Normal(mean=d.loc, std=d.scale),
    dist.LogNormal: lambda d: LogNormal.from_log(log_mean=d.loc, log_std=d.scale),
    dist.HalfNormal: _half(closed_forms.HalfNormal),
    dist.Uniform: lambda d: Uniform(low=d.low, high=d.high),
    dist.Exponential: lambda d: Exponential(rate=d.rate),
    dist.Gamma: _gamma,
    dist.Chi2: _gamma,
    dist.Beta: _beta,
    dist.BetaProportion: _beta,
    dist.StudentT: lambda d: StudentT(df=d.df, location=d.loc, scale=d.scale),
    dist.Cauchy: _symmetric(closed_forms.Cauchy),
    dist.HalfCauchy: _half(closed_forms.HalfCauchy),
    dist.Laplace: _symmetric(closed_forms.Laplace),
    dist.Logistic: _symmetric(closed_forms.Logistic),
    dist.Gumbel: lambda d: Gumbel.from_location_scale(location=d.loc, scale=d.scale),
    dist.Weibull: lambda d: Weibull.from_shape_scale(shape=d.concentration, scale=d.scale),
    dist.MultivariateNormal: lambda d: closed_forms.MultivariateNormal(
        mean=d.loc, factor=d.scale_tril
    ),
    dist.InverseGamma: _transformed,
    dist.LogUniform: _transformed,
    dist.Pareto: _transformed,
    dist.TransformedDistribution: _transformed,
    dist.LeftTruncatedDistribution: _truncated("low"),
    dist.RightTruncatedDistribution: _truncated("high"),
    dist.TwoSidedTruncatedDistribution: _truncated("low", "high"),
    dist.LeftTruncatedGamma: _truncated("low"),
    dist.RightTruncatedGamma: _truncated("high"),
    dist.TwoSidedTruncatedGamma: _truncated("low", "high"),
    dist.ExpandedDistribution: lambda d: convert(d.base_dist),
    dist.Independent: lambda d: convert(d.base_dist),
}


def _by_quantile(d: Any) -> Distribution:
    family = f"NumPyro's {type(d).__name__}"
    if isinstance(d, dist.ImproperUniform | dist.MaskedDistribution):
        raise InputError(f"{family} is an improper prior, which cannot be sampled.")
    if not dist.constraints.is_dependent(d.support) and d.support.is_discrete:
        raise InputError(f"{family} is discrete, and a variable must be continuous.")
    if d.event_shape:
        raise InputError(f"{family} is multivariate, and has no map from normal scores here.")
    try:
        eqx.filter_eval_shape(lambda d, p: d.icdf(p), d, np.full(d.batch_shape, 0.5))
    except (NotImplementedError, ImportError):
        raise InputError(f"{family} has no icdf, which a variable needs.") from None
    return ByQuantile(d)


def convert(d: Any) -> Distribution:
    """The same distribution, with parameters of its full shape."""
    converted, shape = _FAMILIES.get(type(d), _by_quantile)(d), d.shape()
    if shape_of(type(d).__name__, converted) == shape:
        return converted
    return converted._with({key: p + np.zeros(shape) for key, p in converted.parameters.items()})

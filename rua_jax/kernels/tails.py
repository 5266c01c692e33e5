"""Log tail probabilities of the gamma and beta distributions, and inverses that JAX lacks.

The gamma variable is taken by its logarithm and the beta variable by its logit. Both then have
log-concave densities, so that Newton's method inverts a log tail from any start.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special
from jaxtyping import ArrayLike, Bool

from rua_jax.kernels.roots import concave_root
from rua_jax.kernels.special import Values, log_complement, log_ndtr

_DIFFERENCE_STEP = 1e-5


def _upper(u: Values) -> Bool[ArrayLike, "..."]:
    """Not u > 0: XLA's kernels disagree on the sign of a subnormal number."""
    return u > 1e-300


@jax.jit
def normal_from_log_tails(log_cdf: Values, log_sf: Values) -> Values:
    """The u with these log tail probabilities, taken from the smaller one."""
    upper = log_sf < log_cdf
    smaller = jnp.where(upper, log_sf, log_cdf)
    empty = smaller == -jnp.inf
    smaller = jnp.where(empty, -1.0, smaller)
    start = lax.stop_gradient(-jnp.sqrt(-2 * smaller))
    u = jnp.where(empty, -jnp.inf, concave_root(lambda u: log_ndtr(u) - smaller, start))
    return jnp.where(upper, -u, u)


def gamma_log_tail(shape: Values, log_x: Values, upper: Bool[ArrayLike, "..."]) -> Values:
    """log P(X > x) where `upper`, and log P(X <= x) elsewhere."""
    x = jnp.exp(log_x)
    # Below 1e-100 the series' first term is exact, and survives the underflow of x.
    tiny = log_x < -230
    x = jnp.where(tiny, shape, x)
    tail = jnp.log(jnp.where(upper, special.gammaincc(shape, x), special.gammainc(shape, x)))
    leading = jnp.where(tiny, shape * log_x - special.gammaln(shape + 1), -1.0)
    return jnp.where(tiny, jnp.where(upper, log_complement(leading), leading), tail)


@jax.jit
def gamma_log_quantile(shape: Values, u: Values) -> Values:
    """log x for the standard gamma variable x at the normal score u."""
    shape, u = jnp.broadcast_arrays(shape, u)
    target = log_ndtr(jnp.where(_upper(u), -u, u))
    return concave_root(
        lambda y: gamma_log_tail(shape, y, _upper(u)) - target, lax.stop_gradient(jnp.log(shape))
    )


def _beta_log_density(a: Values, b: Values, logit: Values) -> Values:
    """The density of the logit itself."""
    log_beta = special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)
    return a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit) - log_beta


@jax.custom_jvp
@jax.jit
def beta_log_cdf(a: Values, b: Values, logit: Values) -> Values:
    """log P(X <= x) at x = sigmoid(logit). For the other tail swap a and b and negate it."""
    # Work from the end at which the continued fraction converges; x is precise there.
    swap = logit > jnp.log((a + 1) / (b + 1))
    a, b, logit = jnp.where(swap, b, a), jnp.where(swap, a, b), jnp.where(swap, -logit, logit)
    near = jnp.where(
        logit < -230,
        _beta_log_density(a, b, logit) - jnp.log(a),
        jnp.log(special.betainc(a, b, jax.nn.sigmoid(logit))),
    )
    return jnp.where(swap, log_complement(near), near)


def _beta_log_cdf_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    (a, b, logit), (da, db, dlogit) = primals, tangents
    value = beta_log_cdf(a, b, logit)
    change = jnp.zeros_like(value)
    if not isinstance(dlogit, SymbolicZero):
        change += dlogit * jnp.exp(_beta_log_density(a, b, logit) - value)
    # JAX has no derivative in a or b; central differences of the log tail give about 8 digits.
    up, down = 1 + _DIFFERENCE_STEP, 1 - _DIFFERENCE_STEP
    if not isinstance(da, SymbolicZero):
        rise = beta_log_cdf(a * up, b, logit) - beta_log_cdf(a * down, b, logit)
        change += da * (rise / (2 * _DIFFERENCE_STEP * a))
    if not isinstance(db, SymbolicZero):
        rise = beta_log_cdf(a, b * up, logit) - beta_log_cdf(a, b * down, logit)
        change += db * (rise / (2 * _DIFFERENCE_STEP * b))
    return value, change


beta_log_cdf.defjvp(_beta_log_cdf_jvp, symbolic_zeros=True)


@jax.jit
def beta_logit_quantile(a: Values, b: Values, u: Values) -> Values:
    """The logit of the beta variable at the normal score u."""
    side = jnp.where(_upper(u), -1.0, 1.0)
    a, b = jnp.where(_upper(u), b, a), jnp.where(_upper(u), a, b)
    target = log_ndtr(side * u)
    return side * concave_root(
        lambda y: beta_log_cdf(a, b, y) - target, lax.stop_gradient(jnp.log(a / b))
    )

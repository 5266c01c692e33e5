"""Normal scores however far out, and the tails that the incomplete functions lose to underflow."""

import math

import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln

from rua_jax.kernels.scores import lower_score
from rua_jax.kernels.special import Values, log

# Beyond this `lower_score` loses its slope to rounding, and the asymptote is exact.
_ASYMPTOTIC = -1e8
# A log tail below this is about to underflow, and its continued fraction needs few levels.
_FAINT, _LEVELS = -650.0, 8


def score_from_tails(log_cdf: Values, log_sf: Values) -> Values:
    """The normal score with these log tail probabilities. It is infinite if one tail is empty."""
    smaller = jnp.minimum(log_cdf, log_sf)
    far = smaller < _ASYMPTOTIC
    square = -2 * jnp.where(far, smaller, _ASYMPTOTIC)
    asymptote = -jnp.sqrt(square - log(2 * math.pi * jnp.minimum(square, 1e300)))
    score = jnp.where(far, asymptote, lower_score(jnp.where(far, -1.0, smaller)))
    return jnp.where(log_sf < log_cdf, -score, score)


def _fraction(numerators: list[Values], denominators: list[Values]) -> Values:
    """d0 + n0 / (d1 + n1 / (d2 + ...))."""
    value = denominators[-1]
    for numerator, denominator in zip(numerators[::-1], denominators[-2::-1], strict=True):
        value = denominator + numerator / value
    return value


def _mend(log_tail: Values, leading: Values, fraction: Values) -> Values:
    faint = lax.stop_gradient(log_tail) < _FAINT
    return jnp.where(faint, leading - log(jnp.where(faint, fraction, 1.0)), log_tail)


def mend_gamma_tails(a: Values, x: Values, tails: tuple[Values, Values]) -> tuple[Values, Values]:
    """log cdf and log sf of the standard gamma variable, with an underflow replaced."""
    leading, levels = a * log(x) - x - gammaln(a), range(1, _LEVELS + 1)
    lower = _fraction(
        [term for k in levels for term in (-(a + k - 1) * x, k * x)],
        [a + k for k in range(2 * _LEVELS + 1)],
    )
    upper = _fraction([k * (a - k) for k in levels], [x - a + 2 * k + 1 for k in (0, *levels)])
    return _mend(tails[0], leading, lower), _mend(tails[1], leading, upper)


def mend_beta_tails(
    a: Values, b: Values, logit: Values, tails: tuple[Values, Values]
) -> tuple[Values, Values]:
    """The same for the beta variable with this logit."""
    log_x, log_rest = log_sigmoid(logit), log_sigmoid(-logit)
    leading = a * log_x + b * log_rest + gammaln(a + b) - gammaln(a) - gammaln(b)

    def fraction(a: Values, b: Values, x: Values) -> Values:
        pairs = [(-(a + k) * (a + b + k) * x, (k + 1) * (b - k - 1) * x) for k in range(_LEVELS)]
        return _fraction(
            [term for pair in pairs for term in pair], [a + k for k in range(2 * _LEVELS + 1)]
        )

    return (
        _mend(tails[0], leading, fraction(a, b, jnp.exp(log_x))),
        _mend(tails[1], leading, fraction(b, a, jnp.exp(log_rest))),
    )

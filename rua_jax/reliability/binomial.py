"""What a count of failures says about pf (Betz, Papaioannou and Straub 2022).

All of it runs on the host: JAX's incomplete beta function is not accurate for a billion samples.
"""

import bisect
import numbers
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special

from rua_jax.display import Table, as_html
from rua_jax.errors import InputError, fraction, one_of, whole_number
from rua_jax.result import Recorded

Prior = str | tuple[float, float]
Ends = tuple[Any, Any]

FLAT = "maximum-entropy"
# Each prior counts as so many failures in so many earlier samples.
_PRIORS = {FLAT: (1.0, 2.0), "jeffreys": (0.5, 1.0), "haldane": (0.0, 0.0)}
_CREDIBLE = ("equal-tail", "upper", "highest-density")
_CONFIDENT = ("clopper-pearson", "wilson", "agresti-coull", "normal")
# The binomial mass beyond nine standard deviations and this many counts is below rounding.
_REACH = 40


def _prior_counts(prior: Prior) -> tuple[float, float]:
    if isinstance(prior, str):
        return _PRIORS[one_of("prior", prior, _PRIORS)]
    pair = isinstance(prior, tuple | list) and len(prior) == 2
    if not (
        pair
        and all(isinstance(n, numbers.Real) for n in prior)
        and 0 < prior[0] < prior[1] < np.inf
    ):
        raise InputError(
            f"prior must be one of {', '.join(map(repr, _PRIORS))}, or a pair (failures, samples) "
            f"with 0 < failures < samples; got {prior!r}."
        )
    return float(prior[0]), float(prior[1])


def _shapes(failures: Any, samples: Any, prior: Prior) -> Ends:
    earlier_failures, earlier_samples = _prior_counts(prior)
    return failures + earlier_failures, samples - failures + (earlier_samples - earlier_failures)


def _quantile(a: Any, b: Any, level: Any) -> Any:
    """A shape of zero stands for all the mass at that end."""
    return np.where(a == 0, 0.0, np.where(b == 0, 1.0, special.betaincinv(a, b, level)))


def _below_highest_density(a: Any, b: Any, level: float) -> Any:
    """The mass below the interval whose ends have equal density."""

    def log_density(p: Any) -> Any:
        return special.xlogy(a - 1, p) + special.xlog1py(b - 1, -p)

    least, most = np.zeros(np.shape(a)), np.full(np.shape(a), 1 - level)
    for _ in range(45):
        below = (least + most) / 2
        rising = log_density(_quantile(a, b, below)) < log_density(_quantile(a, b, below + level))
        least, most = np.where(rising, below, least), np.where(rising, most, below)
    return np.where(a <= 1, 0.0, np.where(b <= 1, 1 - level, least))


def _confidence_interval(m: Any, n: Any, level: float, kind: str) -> Ends:
    if kind == "clopper-pearson":
        return _quantile(m, n - m + 1, (1 - level) / 2), _quantile(m + 1, n - m, (1 + level) / 2)
    z = special.ndtri((1 + level) / 2)
    padded = n if kind == "normal" else n + z**2
    centre = (m + (padded - n) / 2) / padded
    if kind == "wilson":
        half = z * np.sqrt(m * (n - m) / n + z**2 / 4) / padded
    else:
        half = z * np.sqrt(centre * (1 - centre) / padded)
    return np.where(m == 0, 0, (centre - half).clip(0)), np.where(
        m == n, 1, (centre + half).clip(0, 1)
    )


def count_interval(
    failures: ArrayLike,
    samples: ArrayLike,
    level: float,
    kind: str | None = None,
    prior: Prior = FLAT,
) -> Ends:
    """Without a `kind` it has equal tails, unless no sample failed or none survived."""
    m, n, level = np.asarray(failures, float), np.asarray(samples, float), fraction("level", level)
    if kind is not None and one_of("kind", kind, _CREDIBLE + _CONFIDENT) in _CONFIDENT:
        if prior != FLAT:
            raise InputError(f"The {kind} interval has no prior, so prior={prior!r} cannot apply.")
        return _confidence_interval(m, n, level, kind)
    a, b = _shapes(m, n, prior)
    outside = 1 - level
    if kind == "highest-density":
        below = _below_highest_density(a, b, level)
    elif kind is None:
        below = np.where(m == 0, 0.0, np.where(m == n, outside, outside / 2))
    else:
        below = 0.0 if kind == "upper" else outside / 2
    return np.where(below == 0, 0.0, _quantile(a, b, below)), _quantile(a, b, 1 - (outside - below))


def _probabilities(name: str, values: Any) -> Float[np.ndarray, "..."]:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not np.all((array >= 0) & (array <= 1)):
        raise InputError(f"{name} must lie in [0, 1], not {values!r}.")
    return array.astype(float)


class Counts(Recorded):
    """The Beta posterior of pf after `failures` in `samples` independent samples.

    `prior` is `"maximum-entropy"` (flat), `"jeffreys"`, `"haldane"`, or earlier knowledge as a pair
    (failures, samples). For reliability updating, count only the samples that match what was seen.
    """

    def __init__(self, failures: int, samples: int, prior: Prior = FLAT) -> None:
        self.failures = whole_number("failures", failures, 0)
        self.samples = whole_number("samples", samples, max(self.failures, 1))
        self.prior = prior
        self._a, self._b = _shapes(self.failures, self.samples, prior)
        if not (self._a and self._b):
            raise InputError(
                "Haldane's prior gives no posterior unless some samples fail and some survive. "
                f"Use prior={FLAT!r}."
            )

    @property
    def mean(self) -> float:
        """The posterior mean of pf."""
        return self._a / (self._a + self._b)

    @property
    def cov(self) -> float:
        """The posterior's coefficient of variation."""
        return (self._b / self._a / (self._a + self._b + 1)) ** 0.5

    def cdf(self, pf: ArrayLike) -> Any:
        """How credible it is that the failure probability is at most `pf`."""
        return special.betainc(self._a, self._b, _probabilities("pf", pf))

    def pdf(self, pf: ArrayLike) -> Any:
        """The posterior density at `pf`."""
        from scipy import stats

        return stats.beta.pdf(_probabilities("pf", pf), self._a, self._b)

    def quantile(self, q: ArrayLike) -> Any:
        """The value that pf stays below with credibility q."""
        return special.betaincinv(self._a, self._b, _probabilities("q", q))

    def interval(self, level: float = 0.95, kind: str | None = None) -> tuple[float, float]:
        """By default with equal tails, and one-sided if no sample failed or none survived.

        Credible kinds are `"equal-tail"`, `"upper"` and `"highest-density"`. For comparison there
        are `"clopper-pearson"`, `"wilson"`, `"agresti-coull"` and `"normal"`, which use no prior.
        """
        low, high = count_interval(self.failures, self.samples, level, kind, self.prior)
        return float(low), float(high)

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return as_html([self._table()])

    def _table(self) -> Table:
        return Table(
            [
                ("failures", f"{self.failures:,} of {self.samples:,}"),
                ("prior", str(self.prior)),
                ("mean pf", f"{self.mean:.4g}"),
                ("95 % interval", "[{:.4g}, {:.4g}]".format(*self.interval(0.95))),
                ("95 % upper bound", f"{self.quantile(0.95):.4g}"),
            ]
        )


def samples_needed(
    target_pf: float, credibility: float = 0.95, *, failures: int = 0, prior: Prior = FLAT
) -> int:
    """The fewest samples that show pf <= `target_pf` with this credibility, if `failures` fail."""
    target, credibility = fraction("target_pf", target_pf), fraction("credibility", credibility)
    least = whole_number("failures", failures, 0) + 1

    def shown(samples: int) -> bool:
        return Counts(failures, samples, prior).cdf(target) >= credibility

    if not shown(2**62):
        raise InputError(f"Showing pf <= {target:g} would take over {2**62:.0e} samples.")
    return least + bisect.bisect_left(range(least, 2**62), True, key=shown)


def coverage(
    pf: ArrayLike,
    samples: int,
    level: float = 0.95,
    kind: str | None = None,
    *,
    prior: Prior = FLAT,
) -> Any:
    """The exact share of runs whose interval holds the true `pf`, which may be an array."""
    from scipy import stats

    samples = whole_number("samples", samples, 1)

    def share(p: float) -> float:
        reach = _REACH + 9 * np.sqrt(samples * p * (1 - p))
        counts = np.arange(
            max(0, int(samples * p - reach)), min(samples, int(samples * p + reach)) + 1
        )
        low, high = count_interval(counts, samples, level, kind, prior)
        return stats.binom.pmf(counts[(low <= p) & (p <= high)], samples, p).sum()

    truths = _probabilities("pf", pf)
    return np.reshape([share(p) for p in truths.flat], truths.shape)[()]

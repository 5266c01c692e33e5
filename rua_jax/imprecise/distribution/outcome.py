"""The result of `failure_distribution`, whatever the method."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import ArrayLike
from scipy.special import ndtr, ndtri

from rua_jax.display import Plots
from rua_jax.errors import InputError
from rua_jax.imprecise.distribution import cautions
from rua_jax.imprecise.distribution.knowledge import Update, log_likelihood_of
from rua_jax.kernels.index_laws import IndexLaw, Vector, WeightedSample
from rua_jax.reliability.system import System
from rua_jax.result import Result
from rua_jax.tracing import concrete
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.measurements import by_variable, read_measurements
from rua_jax.variables.parameters import Sample

# A mapping, a table or its path, or a log likelihood.
Data = Any
Limit = Callable[[Sample], Any] | System

CURVE_LEVELS = ndtr(np.linspace(-3.2, 3.2, 129))
FROM_PRIOR = "The unknowns follow their prior, in which any interval is uniform."
_EVEN_SAMPLES = 1000


class Stage(NamedTuple):
    """The result before any update, or after one. Figures that it did not fix are NaN.

    `betas` are quantiles of the reliability index, and `densities` its density at them.
    """

    label: str
    ok: bool
    mean: float
    low: float
    median: float
    high: float
    betas: Vector
    densities: Vector


def check_levels(q: ArrayLike) -> None:
    if concrete(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
        raise InputError(f"q must lie in [0, 1], not {q!r}.")


def read_only(tree: Any) -> None:
    """Later results share these arrays, so a user's sort in place would change them too."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray):
            leaf.flags.writeable = False


def require_whole(lost: Sequence[str], needed: Any, what: str) -> None:
    """A loaded result may lack the Python code of some variables' distributions."""
    if missing := [name for name in lost if name in needed]:
        raise InputError(
            f"{what} needs the distribution of {missing[0]}, whose Python code could not be saved. "
            "Call failure_distribution again with the inputs."
        )


def read_update(inputs: Inputs, lost: Sequence[str], data: Data) -> Update:
    if callable(data) and not isinstance(data, Mapping):
        return log_likelihood_of(data, inputs)
    data = by_variable(inputs, data)
    require_whole(lost, data.keys() if hasattr(data, "keys") else (), "This update")
    return read_measurements(inputs, data)


class FailureDistribution(Result):
    """How the failure probability varies over what is not known.

    `samples` holds pf at each of some values of the `unknowns`, which have the `weights`.
    """

    earlier: tuple[Stage, ...]
    # The observations of a calibration before it, of those outputs that are named as inputs.
    calibrated_on: dict[str, Any]

    if TYPE_CHECKING:

        @property
        def samples(self) -> Any: ...

        @property
        def weights(self) -> Any: ...

    @property
    @abc.abstractmethod
    def mean(self) -> Any:
        """The predictive failure probability."""

    @property
    @abc.abstractmethod
    def std(self) -> Any:
        """The standard deviation of pf."""

    @property
    @abc.abstractmethod
    def error(self) -> Any:
        """How far the figures may be out, as a share of them: about two standard errors."""

    @property
    @abc.abstractmethod
    def beta(self) -> IndexLaw:
        """The reliability index: its `mean`, `std`, `skewness`, `quantile`, `cdf` and `pdf`."""

    @abc.abstractmethod
    def quantile(self, q: ArrayLike) -> Any:
        """The value that pf stays below with probability q. Warns where that is not resolved."""

    @abc.abstractmethod
    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The equal-tail interval. An end that is not resolved is widened to hold it."""

    @abc.abstractmethod
    def cdf(self, pf: ArrayLike) -> Any:
        """The probability that the failure probability is at most `pf`."""

    def pdf(self, pf: ArrayLike) -> Any:
        """The density of the failure probability."""
        points = np.asarray(pf, float)
        outside = (points <= 0) | (points >= 1)
        beta = -ndtri(np.where(outside, 0.5, points))
        with np.errstate(divide="ignore", over="ignore"):
            values = np.exp(np.log(self._index_density(beta)) + beta**2 / 2) * np.sqrt(2 * np.pi)
        return np.where(outside, 0.0, values)[()]

    @abc.abstractmethod
    def update(self, data: Data, *, throw: bool = True) -> Self:
        """A new result that takes in `data` as well. The model is not called.

        `data` maps input variables to their measured values, a row for each specimen and NaN for
        a gap. It may be a pandas or xarray table, or the path of a file that `read_table` takes.
        Or it is a log likelihood: a function of a mapping from names to unknowns.
        """

    @abc.abstractmethod
    def refine(self, g: Limit, *, throw: bool = True, progress: bool | None = None) -> Self:
        """A new result for which `g` has been run where the unknowns now lie."""

    @abc.abstractmethod
    def _resolved_quantiles(self, q: Vector) -> Vector:
        """With NaN, and no warning, where they are not resolved."""

    @abc.abstractmethod
    def _index_density(self, beta: Any) -> Any: ...

    def _resolved_mean(self) -> float:
        return self.mean

    @abc.abstractmethod
    def _made_by(self, method: Any, on_nan: str) -> bool:
        """Whether these options could have made it. No method stands for the default."""

    def _warnings(self) -> list[str]:
        return cautions.repeats(self._updates(), self.calibrated_on)

    @abc.abstractmethod
    def _method(self) -> Any: ...

    @abc.abstractmethod
    def _inputs(self) -> Inputs: ...

    @abc.abstractmethod
    def _updates(self) -> tuple[Update, ...]: ...

    @abc.abstractmethod
    def _calibrated(self) -> bool:
        """Whether it began from a calibration's posterior, and not from a prior."""

    def _even_samples(self) -> Vector:
        """Equally weighted values of pf."""
        if np.ptp(self.weights) == 0:
            return self.samples
        levels = (np.arange(_EVEN_SAMPLES) + 0.5) / _EVEN_SAMPLES
        return WeightedSample.of(self.samples, self.weights).quantile(levels)

    def _label(self) -> str:
        if not (updates := self._updates()):
            return "calibration" if self._calibrated() else "prior"
        if not isinstance(latest := updates[-1], dict):
            return f"update {len(updates)}: a log likelihood"
        rows = len(next(iter(latest.values())))
        return f"update {len(updates)}: {rows:,} row{'s' * (rows != 1)}"

    @property
    def history(self) -> tuple[Stage, ...]:
        """For the start and each update: `label`, `ok`, `mean`, `low`, `median` and `high`."""
        self._require_single("history")
        betas = densities = np.full(len(CURVE_LEVELS), np.nan)
        mean = low = high = np.nan
        if self._finished():
            betas = -ndtri(self._resolved_quantiles(1 - CURVE_LEVELS))
            known, mean, (low, high) = np.isfinite(betas), self._resolved_mean(), self.interval(0.9)
            densities = np.where(known, self._index_density(np.where(known, betas, 0.0)), np.nan)
        median, ok = float(ndtr(-betas[len(betas) // 2])), bool(self.ok)
        own = Stage(
            self._label(), ok, float(mean), float(low), median, float(high), betas, densities
        )
        read_only((self.earlier, own))
        return (*self.earlier, own)

    def _has_plots(self) -> bool:
        return True

    def _plots(self) -> Plots:
        from rua_jax.imprecise.distribution.plot import plot_history

        return {"pf": lambda: plot_history(self.history)}

    def _require_single(self, what: str) -> None:
        if not self._single():
            raise InputError(f"{what} needs one computed result, not a traced one or a batch.")

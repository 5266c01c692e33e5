"""Whether the bounds that the programmes reached can be trusted, and what to try if not."""

from collections.abc import Iterator
from typing import NamedTuple

from rua_jax.imprecise.faults import Halt
from rua_jax.imprecise.moment_lp.search import Extreme
from rua_jax.imprecise.moment_lp.surface import Averaged, Supplied, Surface
from rua_jax.kernels.moment_programme import Unsolved
from rua_jax.result import Status

_LARGEST_COV, _LARGEST_TIME_ERROR = 0.2, 0.01
# A support that nobody chose may not hide more than this many times the upper bound.
_MOST_HIDDEN = 10.0


class Judge(NamedTuple):
    """A probability of up to `outside` lies beyond the assumed support."""

    surface: Surface
    tolerance: float
    outside: float
    reach_chosen: bool

    def verdict(self, lowers: list[Extreme], uppers: list[Extreme]) -> tuple[Status, str]:
        # Early in a history, an error that is large beside the bound may still be nothing.
        slight = self.tolerance * max(upper.value for upper in uppers)
        for lower, upper in zip(lowers, uppers, strict=True):
            if not self.reach_chosen and self.outside > _MOST_HIDDEN * upper.value:
                return Status.MISSED_REGION, self._support_doubt("upper", upper.value)
            if upper.sampling_error > _LARGEST_COV * upper.value:
                return Status.UNRESOLVED, (
                    f"Failure is too rare for the samples: the upper bound of {upper.value:.2g} "
                    f"has a standard error of {upper.sampling_error:.2g}. {self._rare_advice()}"
                )
            errors = (
                end.numerical_error / max(end.value, slight, 1e-300) for end in (lower, upper)
            )
            if max(errors) > _LARGEST_TIME_ERROR:
                return Status.NOT_CONVERGED, "The integral over time is too coarse. Raise steps."
            # A lower bound that sinks towards 0 never meets a relative tolerance.
            negligible = lower.grid_error <= self.tolerance * upper.value
            if not (upper.settled and (lower.settled or negligible)):
                return Status.NOT_CONVERGED, (
                    "The bounds were still moving when the grid's refinement stopped. Raise grid "
                    "or tolerance."
                )
        return Status.OK, ""

    def interruption(self, stop: Halt | Unsolved) -> tuple[Status, str]:
        if isinstance(stop, Unsolved):
            return Status.NOT_CONVERGED, (
                f"A linear programme failed: {stop} Try a narrower support, or objective=1."
            )
        if stop.status != Status.NOT_A_NUMBER:
            return stop.status, stop.problem
        fault = "fragility was NaN or outside [0, 1]" if self._supplied() else "limit state was NaN"
        return stop.status, (
            f"The {fault} in {self.surface.ledger.nans:,} evaluations, for example at "
            f"{stop.problem}. Give low and high to keep a Moments variable where the model holds, "
            "or pass on_nan='fail'."
        )

    def cautions(self, lowers: list[Extreme], uppers: list[Extreme]) -> Iterator[str]:
        if self.outside > (least := min(upper.value for upper in uppers)):
            yield self._support_doubt("upper", least)
        if self.outside > 1 - (most := max(lower.value for lower in lowers)):
            yield self._support_doubt("lower", most)
        if any(lower.sampling_error > _LARGEST_COV * lower.value for lower in lowers):
            yield (
                "The lower bound is too small for the samples to resolve: it is known only to "
                f"within its error. {self._rare_advice()}"
            )
        if self.surface.ledger.warning:
            yield self.surface.ledger.warning

    def _supplied(self) -> bool:
        return isinstance(self.surface, Averaged) and isinstance(self.surface.chances, Supplied)

    def _support_doubt(self, side: str, bound: float) -> str:
        return (
            f"The {side} bound of {bound:.2g} rests on the assumed support: the moments allow a "
            f"probability of up to {self.outside:.2g} beyond it. Give low and high, or a greater "
            "reach. IntervalMonteCarlo() assumes no support."
        )

    def _rare_advice(self) -> str:
        if self._supplied():
            return "Raise samples."
        if isinstance(self.surface, Averaged):
            return "Raise samples, or give an inner method: MomentLP(rua.LineSampling())."
        return "Give the inner method more samples, or try another."

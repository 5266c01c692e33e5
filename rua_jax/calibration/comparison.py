"""Choosing between model classes by their evidence."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from rua_jax.calibration.distances import LostDistance
from rua_jax.calibration.gaussian_error import GaussianError
from rua_jax.calibration.posterior import Posterior
from rua_jax.display import Blocks, Plots, Table
from rua_jax.errors import InputError
from rua_jax.execution.provenance import digest_of, stamped
from rua_jax.result import Result, Status, conclude
from rua_jax.tracing import same_trees


class ModelComparison(Result):
    """Each mapping goes from a model's name to a number, the most probable model first.

    The errors are standard errors of the sampling. `decisive` says that the best model's lead is
    more than three of them.
    """

    log_evidence: dict[str, float] = eqx.field(static=True)
    log_evidence_error: dict[str, float] = eqx.field(static=True)
    probability: dict[str, float] = eqx.field(static=True)
    probability_error: dict[str, float] = eqx.field(static=True)
    misfits: tuple[str, ...] = eqx.field(static=True)

    @property
    def best(self) -> str:
        """The name of the most probable model."""
        return next(iter(self.probability))

    @property
    def decisive(self) -> bool:
        """Whether the best model's lead is clear of the sampling error."""
        first, second, *_ = self.probability
        lead = self.log_evidence[first] - self.log_evidence[second]
        return bool(
            lead > 3 * np.hypot(self.log_evidence_error[first], self.log_evidence_error[second])
        )

    def _problem(self) -> str:
        return f"Even the most probable model, {self.best}, is not ok. Read its own message."

    def _remarks(self) -> list[str]:
        close = "The first two are within sampling error of each other: more samples may swap them."
        misfits = f"Not ok by their own checks: {', '.join(self.misfits)}."
        return [close] * (not self.decisive) + [misfits] * bool(self.misfits)

    def _plots(self) -> Plots:
        from rua_jax.calibration.plots import plot_comparison

        return {"models": lambda: plot_comparison(self)}

    def _blocks(self) -> Blocks:
        rows = [
            (
                name,
                f"{self.log_evidence[name]:.2f} +- {self.log_evidence_error[name]:.2f}",
                f"{share:.3f} +- {self.probability_error[name]:.3f}",
            )
            for name, share in self.probability.items()
        ]
        return [Table([("model", "log evidence", "probability"), *rows], headed=True)]


def _require_comparable(name: str, posterior: Posterior, first_name: str, first: Posterior) -> None:
    if not isinstance(posterior, Posterior):
        raise InputError(f"{name!r} must be a result of calibrate or infer, not {posterior!r}.")
    posterior._require_single()
    if not posterior._finished():
        raise InputError(f"{name!r} did not finish, so it has no evidence. {posterior.message}")
    if np.isnan(posterior.log_evidence):
        raise InputError(f"{name!r} has no evidence, since NUTS gives none. Use TMCMC or BUS.")
    ours, theirs = posterior.fit, first.fit
    if (ours is None) != (theirs is None):
        raise InputError("Results of infer and of calibrate cannot be compared with each other.")
    if ours is None or theirs is None:
        return
    if not same_trees(ours.observed, theirs.observed):
        raise InputError(f"{name!r} and {first_name!r} were calibrated on different data.")
    # Any GaussianError is a density of the data themselves; other likelihoods are of summaries.
    densities = all(isinstance(fit.likelihood, GaussianError) for fit in (ours, theirs))
    if not densities and not same_trees(ours.likelihood, theirs.likelihood):
        distances = (getattr(fit.likelihood, "distance", None) for fit in (ours, theirs))
        if sum(isinstance(distance, LostDistance) for distance in distances) == 1:
            raise InputError(
                f"One of {name!r} and {first_name!r} was loaded, and its distance was a Python "
                "function. Save and load the other too, to see if they used the same one."
            )
        raise InputError(
            f"{name!r} and {first_name!r} compare the data in different ways. Calibrate each with "
            "the first one's likelihood, as likelihood=first.likelihood."
        )


def compare_models(
    posteriors: Mapping[str, Posterior], prior: Mapping[str, float] | None = None
) -> ModelComparison:
    """The probability of each model, from its posterior for the same data.

    `prior` gives each model's weight beforehand; by default they are equal.
    """
    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise InputError(
            'compare_models takes two or more posteriors by name, as {"a": ..., "b": ...}.'
        )
    names = list(posteriors)
    for name in names:
        _require_comparable(name, posteriors[name], names[0], posteriors[names[0]])
    prior = dict.fromkeys(names, 1.0) if prior is None else prior
    if (
        not isinstance(prior, Mapping)
        or set(prior) != set(names)
        or not all(
            isinstance(weight, int | float) and 0 < weight < np.inf for weight in prior.values()
        )
    ):
        raise InputError(f"prior must give a weight above 0 to each of {names}.")

    names.sort(key=lambda name: -posteriors[name].log_evidence - np.log(prior[name]))
    values, errors, weights = np.transpose(
        [(posteriors[n].log_evidence, posteriors[n].log_evidence_error, prior[n]) for n in names]
    )
    shares = np.exp(values + np.log(weights) - np.logaddexp.reduce(values + np.log(weights)))
    slopes = np.diag(shares) - np.outer(shares, shares)

    def by_name(column: np.ndarray) -> dict[str, float]:
        return dict(zip(names, column.tolist(), strict=True))

    comparison = ModelComparison(
        code=int(Status.OK if posteriors[names[0]].ok else Status.POOR_FIT),
        calls=sum(posterior.calls for posterior in posteriors.values()),
        log_evidence=by_name(values),
        log_evidence_error=by_name(errors),
        probability=by_name(shares),
        probability_error=by_name(np.sqrt(slopes**2 @ errors**2)),
        misfits=tuple(name for name in names if not posteriors[name].ok),
    )
    models = {name: posteriors[name].provenance for name in names}
    data = digest_of(posteriors[names[0]])
    stamped(comparison, "compare_models", None, data, prior=prior, models=models)
    return conclude(comparison, True)

"""The result of `infer` and `calibrate`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rua_jax.calibration import checks, peaks
from rua_jax.calibration.advice import PROBLEMS
from rua_jax.calibration.exporting import to_arviz
from rua_jax.calibration.likelihood import Likelihood
from rua_jax.calibration.observations import Columns
from rua_jax.calibration.sampler import Sampled, Sampler
from rua_jax.calibration.summary import Summary
from rua_jax.display import Blocks, Plots
from rua_jax.errors import InputError, fraction, whole_number
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.digests import essence
from rua_jax.execution.model import UNNAMED, Model, element_names
from rua_jax.execution.settings import prior_remarks, settings_of, spread_indices
from rua_jax.kernels.random import Stream
from rua_jax.result import Result, Status, first_fault
from rua_jax.tracing import Key, arrays, as_stream
from rua_jax.variables import joint
from rua_jax.variables.dependence import Correlations, GaussianCopula
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.layout import conditionals
from rua_jax.variables.parameters import Interval, Sample


class Predictive(NamedTuple):
    """Samples of the inputs, in physical units, and the outputs that the model gives for them."""

    inputs: dict[str, Any]
    outputs: Any


class Fit(eqx.Module):
    """What `calibrate` knows beyond `infer`. A file holds no `model`."""

    model: Model | None
    prior: Inputs
    likelihood: Any
    observed: Any
    check: checks.PredictiveCheck
    staircase_widths: dict[str, Any]
    columns: Columns = eqx.field(static=True)


class Mode(NamedTuple):
    """One of several solutions that give the same outputs, calibrated on its own supports."""

    weight: float
    posterior: "Posterior"


class Posterior(Result):
    """Equally weighted `samples` of the unknowns, by name, and each one's `log_likelihood`.

    `log_evidence_error` and `effective_samples` estimate the Monte Carlo error of this run.
    `modes` is empty unless the supports were split.
    """

    draws: tuple[Any, ...]
    sampled: Sampled
    nan_count: Any
    inputs: Inputs
    method: Sampler
    target: Any
    names: tuple[str, ...] = eqx.field(static=True)
    nan_example: str = eqx.field(static=True)
    fit: Fit | None = None
    modes: tuple[Mode, ...] = ()
    remarks: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def samples(self) -> dict[str, Any]:
        """For each unknown, an array with a row for each draw."""
        return dict(zip(self.names, self.draws, strict=True))

    @property
    def log_likelihood(self) -> Any:
        """Of each draw."""
        return self.sampled.log_likelihood

    @property
    def log_evidence(self) -> Any:
        """The log of the likelihood's mean over the prior. NUTS gives NaN."""
        return self.sampled.log_evidence

    @property
    def log_evidence_error(self) -> Any:
        """The standard error of `log_evidence`."""
        return self.sampled.log_evidence_error

    @property
    def effective_samples(self) -> Any:
        """About how many of the draws are independent."""
        return self.sampled.effective_samples

    @property
    def evaluations(self) -> Any:
        """Of the likelihood. In a calibration, each takes many `calls` of the model."""
        return self.sampled.ledger.evaluations

    @property
    def stages(self) -> Any:
        """How many stages or levels the sampler ran."""
        return self.sampled.stages

    @property
    def valid_share(self) -> Any:
        """The share of the prior's draws that gave valid distributions."""
        return self.sampled.valid_share

    @property
    def likelihood(self) -> Any:
        """The one that `calibrate` used. Pass it on, to make other models' evidence comparable."""
        return None if self.fit is None else self.fit.likelihood

    def to_arviz(self) -> Any:
        """The draws in ArviZ's form. Those of NUTS keep their chains; others count as one."""
        self._require_single()
        return to_arviz(self.samples, self.log_likelihood, self._chains())

    def summary(self, level: float = 0.95) -> Summary:
        """A mapping from each unknown to its statistics, which prints as a table."""
        summary = Summary()
        summary.level = fraction("level", level)
        for name, values in self._scalar_samples().items():
            low, median, high = np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2])
            row = {"mean": values.mean(), "std": values.std(ddof=1), "median": median}
            summary[name] = {k: float(v) for k, v in (row | {"low": low, "high": high}).items()}
        return summary

    def most_probable(self) -> Inputs:
        """The inputs with every unknown at the posterior's joint mode, as the samples show it."""
        if self.modes:
            return self.modes[0].posterior.most_probable()
        return self.inputs._fix(self._mode())

    def reduced(self, alpha: float = 0.5) -> Inputs:
        """The inputs with each unknown cut to an `Interval`.

        It spans the values whose marginal density is at least `alpha` times its peak, and the most
        probable one. So 0 gives the samples' whole range, and 1 the most probable value.
        """
        alpha = fraction("alpha", alpha, ends=True)
        if len(self.modes) > 1:
            raise InputError("Each mode has its own supports: use .modes[k].posterior.reduced().")
        if self.modes:
            return self.modes[0].posterior.reduced(alpha)
        intervals = {}
        for name, mode in self._mode().items():
            values = np.asarray(self.samples[name])
            cuts = np.array([peaks.alpha_cut(v, alpha) for v in values.reshape(len(values), -1).T])
            low, high = (mode, mode) if alpha == 1 else cuts.T.reshape(2, *mode.shape)
            intervals[name] = Interval(np.minimum(low, mode), np.maximum(high, mode))
        return self.inputs._fix(intervals)

    def predictive(
        self, samples: int = 1000, *, model: Callable[[Sample], Any] | None = None, key: Key = 0
    ) -> Predictive:
        """New specimens, each under its own posterior draw, run through the calibrated model.

        Pass `model` to predict something else. After `infer`, or `load`, it is needed.
        """
        self._require_single()
        count, inputs = whole_number("samples", samples, 1), self.inputs._current()
        if self.fit is None:  # every variable is fixed, so none is left to correlate
            inputs = inputs._changed(correlation=Correlations({}), copula=GaussianCopula({}))
        if model is None:
            if self.fit is None:
                raise InputError("This posterior came from infer and has no model: pass model=.")
            if self.fit.model is None:
                raise InputError("A loaded posterior has no model, which is code: pass model=.")
            model = self.fit.model.function
        traced = Model.of(model, inputs, "the model")
        chosen = spread_indices(len(self.log_likelihood), count)
        settings = jax.tree.map(lambda values: values[chosen], settings_of(inputs, self.samples))
        draw = eqx.Partial(_predict, traced, inputs, as_stream(key))
        x, y = map_rows(draw, (settings, np.arange(count)), chunk_size(count, 8), brief=True)
        outputs = y[UNNAMED] if UNNAMED in y else {name: y[name] for name, _ in traced.outputs}
        return Predictive({name: x[name] for name in inputs}, outputs)

    def _chains(self) -> int:
        return 1 if self.modes else getattr(self.method, "chains", 1)

    def _parts(self) -> list["Posterior"]:
        return [mode.posterior for mode in self.modes]

    def _changed(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def _with_fit(
        self, fit: Fit, lost: Any, strict: bool, calls: int, remarks: tuple[str, ...]
    ) -> Self:
        """After a predictive check that took `calls` runs, and `lost` data sets to NaN."""
        simulated = isinstance(fit.likelihood, Likelihood)
        bins = fit.likelihood._bins() if simulated else None
        widths = fit.staircase_widths.values()
        return self._changed(
            code=first_fault(
                (~arrays().asarray(self.ok), self.code),
                ((lost > 0) & strict, Status.NOT_A_NUMBER),
                *((width < checks.BINS_FORCE, Status.COARSE_BINS) for width in widths),
                (
                    bins is not None and fit.check.within_one_bin(fit.columns, bins),
                    Status.COARSE_BINS,
                ),
                (fit.check.misfits().any(), Status.POOR_FIT),
                (not simulated and fit.check.residuals_run_together(fit.columns), Status.POOR_FIT),
            ),
            calls=self.calls + calls,
            nan_count=self.nan_count + lost * (self.nan_count == 0) * self.ok,
            fit=fit,
            remarks=remarks,
        )

    def _require_single(self) -> None:
        if not self._single():
            raise InputError("This needs one computed posterior, not a traced one or a batch.")
        self._require_data()

    def _require_data(self) -> None:
        if self._single() and self.status == Status.BAD_DATA:
            raise InputError(f"This data set was not calibrated. {self.message}")

    def _scalar_samples(self) -> dict[str, np.ndarray]:
        self._require_single()
        return {
            label: column
            for name, values in self.samples.items()
            for label, column in zip(
                element_names(name, values.shape[1:]),
                np.asarray(values).reshape(len(values), -1).T,
                strict=True,
            )
        }

    def _mode(self) -> dict[str, np.ndarray]:
        candidates = np.stack(
            peaks.densest_points(np.column_stack([*self._scalar_samples().values()]))
        )
        ends = np.cumsum([values[0].size for values in self.draws])[:-1]
        both = {
            name: part.reshape(2, *values.shape[1:])
            for (name, values), part in zip(
                self.samples.items(), np.split(candidates, ends, 1), strict=True
            )
        }
        # An average of possible moments or correlations need not be possible; a sample always is.
        best = 0 if settings_of(self.inputs, both).valid[0] else 1
        return {name: np.asarray(values[best]) for name, values in both.items()}

    def _problem(self) -> str:
        if self.status == Status.BAD_DATA:
            return self.remarks[0]
        if self.fit is not None and self.status == Status.POOR_FIT:
            if not self.fit.check.misfits().any():
                return PROBLEMS[Status.POOR_FIT]
            return (
                f"The model cannot fit the data: {self.fit.check.describe(self.fit.columns)}. "
                "Check the model, the units and the supports, and whether inputs need a copula."
            )
        if self.status == Status.COARSE_BINS:
            forced = self._coarse(0.0, checks.BINS_FORCE, "force its mean and variance")
            return " ".join(forced) or PROBLEMS[Status.COARSE_BINS]
        if self.status == Status.NOT_A_NUMBER:
            return f'{self._nan_report()} Mend it, narrow the inputs, or pass on_nan="impossible".'
        advice = self.method._advice.get(self.status) or PROBLEMS[self.status]
        if self.status == Status.POOR_MIXING:
            return (
                f"The draws did not mix: about {np.nan_to_num(self.effective_samples):.0f} are "
                f"independent.{self._evidence(' The log evidence is {}.')} {advice}"
            )
        return advice.format(self.sampled.surrogate_error)

    def _evidence(self, sentence: str) -> str:
        figure = f"{self.log_evidence:.2f} +- {self.log_evidence_error:.2f}"
        return "" if np.isnan(self.log_evidence) else sentence.format(figure)

    def _nan_report(self) -> str:
        subject = "log likelihood was NaN or +inf" if self.fit is None else "model gave NaN or inf"
        where = f", for example at {self.nan_example}" if self.nan_example else ""
        counts = f"{int(self.nan_count):,} of {int(self.evaluations):,}"
        if any(conditionals(variable) for variable in self.inputs.variables):
            subject += ", or a conditional parameter left its range,"
        return f"The {subject} for {counts} values of the unknowns{where}."

    def _coarse(self, least: float, most: float, effect: str) -> list[str]:
        return [
            f"The spread of {name} is only {width:.2g} of its bins, so the bins {effect}. "
            "Give it a narrower low and high, or more bins."
            for name, width in ({} if self.fit is None else self.fit.staircase_widths).items()
            if least <= width < most
        ]

    def _warnings(self) -> list[str]:
        if not self._finished():
            return []
        ignored = [f"{self._nan_report()} They were taken as impossible."] if self.nan_count else []
        coarse = self._coarse(checks.BINS_FORCE, checks.BINS_RESTRICT, "restrict its shape")
        return [*ignored, *coarse]

    def _remarks(self) -> list[str]:
        if not self._finished():
            return []
        fit = self.fit if self.ok and isinstance(self.likelihood, Likelihood) else None
        wide = [] if fit is None else fit.check.too_wide(fit.columns)
        weights = ", ".join(f"{mode.weight:.2f}" for mode in self.modes)
        split = (
            f"{len(self.modes)} separate solutions give the same outputs, with weights {weights}: "
            "see .modes. The data cannot tell them apart, and the specimens may be any mix of them."
        )
        return [
            *[split] * (len(self.modes) > 1),
            *self.remarks,
            *wide,
            *self.method._remarks(self.sampled),
            *prior_remarks(self.valid_share),
        ]

    def _plots(self) -> Plots:
        from rua_jax.calibration import plots

        modelled = self.fit is not None and self.fit.model is not None
        return {
            "posterior": lambda: plots.plot_marginals(self),
            "inputs": lambda: plots.plot_input_boxes(self),
            "predictions": lambda: plots.plot_predictions(self) if modelled else None,
        }

    def _blocks(self) -> Blocks:
        if self.status == Status.BAD_DATA:
            return ["Not calibrated."]
        tables: Blocks = []
        for k, mode in enumerate(self.modes, 1):
            tables += [f"Mode {k}", mode.posterior.summary()._table()]
        return [
            *(tables if len(self.modes) > 1 else [self.summary()._table()]),
            f"{self._evidence('Log evidence {}. ')}About {self.effective_samples:.0f} of "
            f"{len(self.log_likelihood)} samples are independent.",
        ]


@essence.register
def _posterior_essence(posterior: Posterior) -> tuple:
    """A checkpoint restores the sampler's own numbers exactly, and they pin down the rest.

    Another CPU may round the draws differently, so only their leading digits count.
    """
    parts = [np.frexp(np.asarray(draws, float)) for draws in posterior.draws]
    leading = [(fraction.astype(np.float32), exponent) for fraction, exponent in parts]
    sampled, specimens = posterior.sampled, posterior.fit and np.shape(posterior.fit.observed)
    own = sampled.z, sampled.log_likelihood, int(sampled.ledger.evaluations), int(posterior.code)
    return *own, posterior.names, leading, posterior.inputs, posterior.method, specimens


def _predict(model: Model, inputs: Inputs, stream: Stream, row: tuple[joint.Setting, Array]) -> Any:
    setting, number = row
    points = joint.random_points(inputs, stream, number, 1)
    both, broken = joint.evaluate(lambda x: (x, model(x)), inputs, setting, points)
    return jax.tree.map(lambda values: jnp.where(broken[0], jnp.nan, values[0]), both)

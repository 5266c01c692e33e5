"""Running a study: calibrate if it has data, find the failure probability, ask why, and design."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rua_jax.calibration.batch import PosteriorBatch, calibrate_batch
from rua_jax.calibration.calibrate import calibrate
from rua_jax.calibration.comparison import compare_models
from rua_jax.calibration.infer import infer
from rua_jax.calibration.posterior import Posterior
from rua_jax.design.verb import optimize_design
from rua_jax.errors import AnalysisWarning, InputError
from rua_jax.execution.resuming.checkpoint_files import CheckpointError, CheckpointWarning
from rua_jax.imprecise.bounds import failure_bounds
from rua_jax.imprecise.distribution import failure_distribution
from rua_jax.io.results import Outcome
from rua_jax.io.study import Study
from rua_jax.io.study_analyses import VERBS
from rua_jax.io.study_data import DataSet
from rua_jax.io.study_rivals import OWN, Rival
from rua_jax.kernels.random import substream
from rua_jax.reliability.probability import failure_probability
from rua_jax.result import Result
from rua_jax.tracing import as_stream
from rua_jax.variables.inputs import Inputs


@contextlib.contextmanager
def without_repeats() -> Iterator[None]:
    """A result's message repeats each of its warnings, but not one about a damaged checkpoint."""
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        warnings.simplefilter("always", CheckpointWarning)
        yield


def _common(study: Study, later: bool, progress: bool) -> dict[str, Any]:
    """The calibration has one key, and what follows it another."""
    # The same as `jax.random.split` gives, which with its indexing compiles nine small programs.
    key = np.asarray(substream(as_stream(study.seed), int(later)))
    return {"key": key, "throw": False, "progress": progress}


def calibrate_members(study: Study, progress: bool, client: Any = None) -> PosteriorBatch:
    assert study.batch is not None and study.calibration is not None
    members, calibration = study.batch.members.items(), study.calibration
    datasets: Any = {name: own.data if isinstance(own, DataSet) else own for name, own in members}
    options = _common(study, False, progress) | calibration.options
    with without_repeats():
        return calibrate_batch(calibration.model, study.inputs, datasets, client=client, **options)


def learn(study: Study, progress: bool, rival: Rival | None = None, **changes: Any) -> Posterior:
    """The study's inference or calibration, or the calibration of a rival model."""
    common = _common(study, False, progress)
    if (own := study.inference) is not None:
        log_likelihood: Any = own.model
        return infer(log_likelihood, study.inputs, **common, **own.options)
    calibration = study.calibration
    assert calibration is not None
    model, inputs = (calibration.model, study.inputs) if rival is None else rival[:2]
    return calibrate(model, inputs, calibration.data, **common, **calibration.options | changes)


def _comparison(study: Study, posterior: Posterior, progress: bool) -> Result:
    assert study.calibration is not None
    rivals, posteriors = study.calibration.rivals, {OWN: posterior}
    # Evidences can be compared only under the very same likelihood.
    for name, rival in rivals.items():
        posteriors[name] = learn(study, progress, rival, likelihood=posterior.likelihood)
    prior = {OWN: 1} | {name: rival.prior for name, rival in rivals.items()}
    return compare_models(posteriors, prior=prior)


def run_section(
    study: Study,
    section: str,
    source: Posterior | Inputs,
    ranges: Callable[[], Inputs],
    progress: bool,
) -> Result:
    """`source` is the posterior, or else the inputs. Bounds are taken over its `ranges`."""
    common = _common(study, True, progress)
    if section == "compare_models" and isinstance(source, Posterior):
        return _comparison(study, source, progress)
    if section == "design" and (design := study.design):
        inputs = ranges() if design.bounding else source
        return optimize_design(inputs=inputs, **common, **design.options)
    if section == "failure" and (failure := study.failure):
        g: Any = failure.limit_state
        if failure.bounding:
            return failure_bounds(g, ranges(), **common, **failure.options)
        if failure.known:
            return failure_probability(g, study.inputs, **common, **failure.options)
        return failure_distribution(g, source, **common, **failure.options)
    analysis = study.analyses[section]
    return VERBS[section](analysis.model, ranges(), **common, **analysis.options)


def run_study(study: Study, progress: bool, posterior: Posterior | None = None) -> Outcome:
    """Neither raises nor warns of an untrustworthy result: its status and message say it all.

    A member of a batch brings its `posterior`.
    """
    results: dict[str, Any] = {}
    refusals: dict[str, str] = {}

    @functools.cache
    def ranges() -> Inputs:
        if posterior is None or study.calibration is None:
            return study.inputs
        # Ranges are plain inputs, so what is found over them would come back ok.
        if not posterior.ok:
            raise InputError("It needs the calibration's ranges, and the calibration is not ok.")
        return posterior.reduced(study.calibration.reduced)

    with without_repeats():
        if posterior is None and (study.calibration or study.inference):
            posterior = learn(study, progress)
        if posterior is not None and not posterior._finished():
            return Outcome(study, posterior, None)
        source = study.inputs if posterior is None else posterior
        for section in study.later_sections:
            try:
                results[section] = run_section(study, section, source, ranges, progress)
            except InputError as error:
                # A fault that only shows now must not cost the work that is done.
                if (posterior is None and not results) or isinstance(error, CheckpointError):
                    raise
                refusals[section] = str(error)
    bounded = ranges() if results and study.uses_ranges and not refusals else None
    return Outcome(study, posterior, results.pop("failure", None), results, refusals, bounded)

"""Checking a study whole, by taking each of its verbs as far as the start of its work."""

import dataclasses
import functools

import numpy as np

from rua_jax.calibration.gaussian_error import GaussianError
from rua_jax.execution.model import Model
from rua_jax.execution.reading import inputs_read
from rua_jax.execution.rehearsal import rehearse
from rua_jax.execution.settings import settings_from_normal, unknown_count
from rua_jax.io.runner import calibrate_members, learn, run_section, without_repeats
from rua_jax.io.schema import located
from rua_jax.io.study import Study
from rua_jax.io.study_design import Designing
from rua_jax.io.study_model import user_code
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Interval


def _like_the_ranges(study: Study) -> Inputs:
    """Inputs of the same kinds as the calibration will leave, though with other numbers."""
    inputs, calibration = study.inputs, study.calibration
    if calibration is None:
        return inputs
    if isinstance(calibration.options["likelihood"], GaussianError):
        model, shapes = Model.of(calibration.model, inputs, "the model"), dict(inputs.layout.shapes)
        read = inputs_read(model, inputs, tuple(calibration.data))
        priors = [name for name in read if isinstance(inputs[name], Distribution)]
        inputs = inputs._fix({name: Interval(np.ones(shapes[name]), 2) for name in priors})
    if all(block.span for block in inputs._blocks()):
        return inputs
    z = np.outer([-0.1, 0.1], np.ones(unknown_count(inputs)))
    theta = settings_from_normal(inputs, z)[0].theta
    ends = {name: np.sort(theta[name], axis=0) for name in inputs.unknowns}
    return inputs._fix({name: Interval(low, high) for name, (low, high) in ends.items()})


def _check_calibration(study: Study) -> None:
    with located("[inference]" if study.inference else "[calibration]"):
        rehearse(lambda: (calibrate_members if study.batch else learn)(study, False))
    for name, rival in study.calibration.rivals.items() if study.calibration else ():
        with located(f"[compare_models]: {name}"):
            rehearse(functools.partial(learn, study, False, rival))


def check_study(study: Study) -> None:
    """Raises an `InputError` for the first fault. Only one that depends on a result can remain."""
    sections, ranges = study.later_sections, functools.cache(lambda: _like_the_ranges(study))
    with located(str(study.file)), user_code(study.model_file.path), without_repeats():
        if study.calibration or study.inference:
            _check_calibration(study)
            # These need the posterior itself, and their options were checked as they were read.
            done = [
                "compare_models",
                *["failure"] * (not (study.failure and study.failure.bounding)),
            ]
            sections = [section for section in sections if section not in done]
            if (design := study.design) and not design.bounding:
                # With a quantile, ranges count as priors, and so stand for the posterior.
                study = dataclasses.replace(
                    study, design=Designing({"quantile": 0.5} | design.options)
                )
        for section in sections:
            with located(f"[{section}]"):
                rehearse(functools.partial(run_section, study, section, ranges(), ranges, False))

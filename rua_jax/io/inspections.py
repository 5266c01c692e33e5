"""Updating a saved result from the command line."""

from pathlib import Path

from rua_jax.errors import InputError
from rua_jax.imprecise.distribution import FailureDistribution, cautions
from rua_jax.imprecise.distribution.outcome import Limit
from rua_jax.io.runner import without_repeats
from rua_jax.io.stored_inputs import inputs_record
from rua_jax.io.study import read_study
from rua_jax.io.study_data import DataSet
from rua_jax.reliability.system import System


def refuse_repeat(result: FailureDistribution, inspection: DataSet) -> None:
    if source := cautions.repeated(inspection.data, result._updates(), result.calibrated_on):
        raise InputError(
            f"{inspection.file} holds every row of {source}, which would count twice. Give only "
            "the new measurements, or pass --count-again if these really are new."
        )


def limit_state_of(study_file: Path, result: FailureDistribution) -> Limit:
    """From the study that the result came from. This runs its Python model."""
    study = read_study(study_file)
    if study.failure is None or not isinstance(study.failure.limit_state, System):
        raise InputError(f"{study_file} has no limit state to refine with.")
    if inputs_record(study.inputs) != inputs_record(result._inputs()):
        raise InputError(f"The inputs of {study_file} are not those of the saved result.")
    if not result._made_by(study.failure.options["method"], study.failure.options["on_nan"]):
        raise InputError(
            f"The [failure] table of {study_file} has changed since the result was made, and "
            "refining cannot follow that. Change it back, or run the study again."
        )
    return study.failure.limit_state


def apply(
    result: FailureDistribution, inspection: DataSet | None, g: Limit | None, progress: bool
) -> tuple[FailureDistribution, list[str]]:
    """Also any notes. An untrustworthy result is returned: its status and message say it all."""
    with without_repeats():
        if inspection is not None:
            result = result.update(inspection.data, throw=False)
        if g is None or (inspection is not None and result.ok):
            return result, []
        try:
            return result.refine(g, throw=False, progress=progress), []
        except InputError as error:
            if inspection is None:
                raise
            return result, [f"It was not refined. {error}"]

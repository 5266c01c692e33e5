"""A result of `failure_distribution` as a record and groups of arrays, and back.

Saved files hold these names, so none may change without a new format and a migration.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rua_jax.errors import InputError
from rua_jax.execution.log_likelihood import LogLikelihood
from rua_jax.execution.provenance import described
from rua_jax.imprecise.distribution.assessment import Errors
from rua_jax.imprecise.distribution.atlas import Atlas, Nodes, Witness
from rua_jax.imprecise.distribution.gridded import GridDistribution
from rua_jax.imprecise.distribution.knowledge import (
    Cloud,
    Knowledge,
    Sampler,
    Update,
    log_likelihood_of,
    settings_at,
)
from rua_jax.imprecise.distribution.outcome import FailureDistribution, Stage
from rua_jax.imprecise.distribution.sampled import SampledDistribution
from rua_jax.imprecise.distribution.surface import Focus, Surface, Tuning
from rua_jax.imprecise.distribution.verb import METHODS
from rua_jax.imprecise.distribution.verdict import Basis, Verdict
from rua_jax.io.archive import Group
from rua_jax.io.formulas import Formula, formula_steps
from rua_jax.io.stored_inputs import inputs_from_record, inputs_record, lost_functions
from rua_jax.io.stored_kinds import attributes_of
from rua_jax.io.study_failure import read_method
from rua_jax.kernels.index_laws import ShiftedLognormal, WeightedSample
from rua_jax.result import Status
from rua_jax.variables.inputs import Inputs

Record = dict[str, Any]
Groups = dict[str, Group]
Arrays = dict[str, dict[str, Any]]

_FROZEN_POINTS = 2**16
# The keys of each part, as `stored_kinds` writes them: `key`, or `key=attribute`.
_ATLAS = "blind_below nan_count nan_example flaw"
_NODES = "z beta error kind nan_share"
_CLOUD = "z weights"
_TUNING = "chosen slack lengths amplitude"
_FOCUS = "centre scales"
_ERRORS = "total interpolation sampling unread integration shifts"
_LAW = "mean std skewness"
_STAGE = "label ok mean low median high betas densities"
_DRAWS = "failures weights"
_SAMPLED = "samples_per_draw nan_count valid_share on_nan nan_example from_prior problem"


def _group(axis: str, arrays: Mapping[str, Any]) -> Group:
    """The first axis of each array is `axis`."""
    return {
        name: ((axis, *(f"{name}_{k}" for k in range(1, np.ndim(values)))), np.asarray(values))
        for name, values in arrays.items()
    }


def _by_key(source: Any, keys: str) -> Record:
    return {key: getattr(source, attribute) for key, attribute in attributes_of(keys).items()}


def _plain(source: Any, keys: str) -> Record:
    return {key: np.asarray(value).tolist() for key, value in _by_key(source, keys).items()}


def _by_attribute(stored: Record, keys: str) -> Record:
    """The inverse of both `_by_key` and `_plain`."""
    values = {attribute: stored[key] for key, attribute in attributes_of(keys).items()}
    return {name: np.array(v) if isinstance(v, list) else v for name, v in values.items()}


def _store_updates(updates: Sequence[Update], groups: Groups) -> list[Any]:
    """For each: "measurements", the steps of a formula, or "lost"."""
    kinds: list[Any] = []
    for number, update in enumerate(updates, 1):
        if isinstance(update, LogLikelihood):
            steps = formula_steps(update, dict(update.shapes))
            kinds.append("lost" if steps[-1]["do"] == "lost" else steps)
        elif update is None:
            kinds.append("lost")
        else:
            groups[f"update_{number}"] = _group("row", update)
            kinds.append("measurements")
    return kinds


def _restore_updates(record: Record, groups: Arrays, inputs: Inputs) -> tuple[Update, ...]:
    def restore(number: int, kind: Any) -> Update:
        if kind == "measurements":
            return groups[f"update_{number}"]
        return None if kind == "lost" else log_likelihood_of(Formula(json.dumps(kind)), inputs)

    return tuple(restore(*entry) for entry in enumerate(record["updates"], 1))


def _frozen(result: GridDistribution, kinds: list[Any]) -> Knowledge:
    """With a cloud in the place of every update so far, if one of them cannot be stored."""
    knowledge = result.basis.knowledge
    if "lost" not in kinds[knowledge.absorbed :]:
        return knowledge
    if not result._finished():
        raise InputError(
            "A failed update by a log likelihood cannot be saved: save the one before."
        )
    cloud = Sampler(knowledge, result.basis.seed).cloud(_FROZEN_POINTS)
    return dataclasses.replace(knowledge, frozen=cloud, absorbed=len(kinds))


def _store_grid(result: GridDistribution, kinds: list[Any], groups: Groups) -> Record:
    basis, verdict, knowledge = result.basis, result.verdict, _frozen(result, kinds)
    atlas, law = basis.atlas, verdict.law
    # Quadrature would need the lost likelihood at the nodes.
    method = basis.method if knowledge.frozen is None else basis.method._with("interpolation")
    groups["nodes"] = _group("node", _by_key(atlas.nodes, _NODES))
    groups["node_unknowns"] = _group("node", result._thetas(atlas.nodes.z))
    groups["grid"] = _group("node", {"weights": atlas.weights})
    groups["anchors"] = _group("anchor", {"z": atlas.anchors})
    groups["witness_inputs"] = _group("sample", atlas.witness.x)
    groups["witness"] = _group("sample", {"margins": atlas.witness.margins})
    groups["cloud"] = _group("point", _by_key(verdict.cloud, _CLOUD) | {"beta": verdict.betas})
    if knowledge.frozen is not None:
        groups["frozen"] = _group("point", _by_key(knowledge.frozen, _CLOUD))
    surface = None
    if basis.surface is not None:
        tuning = basis.surface.tuning
        surface = _plain(tuning, _TUNING) | _plain(tuning.focus, _FOCUS)
    return _plain(atlas, _ATLAS) | {
        "method": described("method", method),
        "seed": list(basis.seed),
        "on_nan": basis.on_nan,
        "calibration": None if basis.inherited is None else basis.inherited.name,
        "absorbed": knowledge.absorbed,
        "surface": surface,
        "problem": verdict.problem,
        "warnings": list(verdict.warnings),
        "errors": _plain(verdict.errors, _ERRORS),
        "shifted_lognormal": isinstance(law, ShiftedLognormal),
        "beta": _plain(law, _LAW),
    }


def _restore_basis(record: Record, groups: Arrays, inputs: Inputs, method: Any) -> Basis:
    nodes = Nodes(**_by_attribute(groups["nodes"], _NODES))
    # The nodes are normal scores, which mean the same only while the prior's map stays the same.
    for name, values in settings_at(inputs, nodes.z)[0].theta.items():
        then = groups["node_unknowns"][name]
        if not np.allclose(values, then, 1e-8, 1e-8 * np.nan_to_num(then).std(), equal_nan=True):
            raise InputError(f"the stored prior does not give the values of {name} at the nodes.")
    witness = Witness(groups["witness_inputs"], groups["witness"]["margins"])
    weights, anchors = groups["grid"]["weights"], groups["anchors"]["z"]
    atlas = Atlas(nodes, weights, witness, anchors, **_by_attribute(record, _ATLAS))
    surface = None
    if (tuning := record["surface"]) is not None:
        focus = Focus(**_by_attribute(tuning, _FOCUS))
        surface = Surface(atlas, Tuning(focus=focus, **_by_attribute(tuning, _TUNING)))
    knowledge = Knowledge(
        inputs,
        _restore_updates(record, groups, inputs),
        Cloud(**_by_attribute(groups["frozen"], _CLOUD)) if "frozen" in groups else None,
        record["absorbed"],
        tuple(record["lost"]),
    )
    inherited = None if record["calibration"] is None else Status[record["calibration"]]
    return Basis(
        method, atlas, surface, knowledge, tuple(record["seed"]), record["on_nan"], inherited
    )


def _restore_verdict(record: Record, groups: Arrays) -> Verdict:
    cloud, betas = Cloud(**_by_attribute(groups["cloud"], _CLOUD)), groups["cloud"]["beta"]
    return Verdict(
        Status[record["status"]],
        record["problem"],
        ShiftedLognormal(**_by_attribute(record["beta"], _LAW))
        if record["shifted_lognormal"]
        else WeightedSample.of(betas, cloud.weights),
        Errors(**_by_attribute(record["errors"], _ERRORS)),
        cloud,
        betas,
        tuple(record["warnings"]),
    )


def _store_sampled(result: SampledDistribution, groups: Groups) -> Record:
    groups["draws"] = _group("draw", _by_key(result, _DRAWS))
    groups["draw_unknowns"] = _group("draw", result.unknowns)
    return _plain(result, _SAMPLED) | {
        "method": described("method", result.method),
        "seed": np.asarray(result.stream).tolist(),
        "warnings": list(result.notes),
        "counted": Status(int(result.counted)).name,
    }


def store(result: FailureDistribution) -> tuple[Record, Groups, list[str]]:
    """Also says what could not be stored."""
    groups: Groups = {"calibrated_on": _group("row", result.calibrated_on)}
    inputs = result._inputs()
    kinds, lost = _store_updates(result._updates(), groups), lost_functions(inputs)
    if isinstance(result, GridDistribution):
        own = _store_grid(result, kinds, groups)
    else:
        assert isinstance(result, SampledDistribution)
        own = _store_sampled(result, groups)
    record = own | {
        "status": result.status.name,
        "calls": int(result.calls),
        "inputs": inputs_record(inputs),
        "lost": lost,
        "updates": kinds,
        "earlier": [_plain(stage, _STAGE) for stage in result.earlier],
    }
    losses = [
        "A log likelihood is too intricate to save as a formula, so weighted points stand for the "
        "posterior. Later updates reweight them, and will say when too few are left."
    ] * ("lost" in kinds)
    losses += [
        f"The distribution of {', '.join(lost)} holds Python code that cannot be saved. The loaded "
        "result can be updated with other variables, but not refined."
    ] * bool(lost)
    return record, groups, losses


def restore(record: Record, groups: Arrays) -> FailureDistribution:
    """From what `store` gave, without the names of the axes."""
    inputs, method = inputs_from_record(record["inputs"]), read_method(record["method"], METHODS)
    earlier = tuple(Stage(**_by_attribute(stage, _STAGE)) for stage in record["earlier"])
    calibrated_on = groups["calibrated_on"]
    common: Record = {"code": int(Status[record["status"]]), "calls": record["calls"]}
    common |= {"earlier": earlier, "calibrated_on": calibrated_on}
    if "draws" not in groups:
        basis = _restore_basis(record, groups, inputs, method)
        return GridDistribution(**common, basis=basis, verdict=_restore_verdict(record, groups))
    return SampledDistribution(
        **common,
        notes=tuple(record["warnings"]),
        unknowns=groups["draw_unknowns"],
        counted=int(Status[record["counted"]]),
        inputs=inputs,
        stream=np.array(record["seed"], np.uint32),
        updates=_restore_updates(record, groups, inputs),
        method=method,
        lost=tuple(record["lost"]),
        **_by_attribute(groups["draws"], _DRAWS),
        **_by_attribute(record, _SAMPLED),
    )

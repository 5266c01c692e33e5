"""A result of `failure_distribution` as a record and groups of arrays, and back.

Saved files hold these names, so none may change without a new format and a migration.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rua_jax.errors import InputError
from rua_jax.imprecise.distribution.assessment import Errors
from rua_jax.imprecise.distribution.atlas import Atlas, Nodes, Witness
from rua_jax.imprecise.distribution.gridded import GridDistribution
from rua_jax.imprecise.distribution.knowledge import (
    Cloud,
    Knowledge,
    LogLikelihood,
    Sampler,
    Update,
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
from rua_jax.io.study_failure import describe_method, read_method
from rua_jax.kernels.index_laws import ShiftedLognormal, WeightedSample
from rua_jax.result import Status
from rua_jax.variables.inputs import Inputs

Record = dict[str, Any]
Groups = dict[str, Group]
Arrays = dict[str, dict[str, Any]]

_FROZEN_POINTS = 2**16
_ATLAS = ("blind_below", "nan_count", "nan_example", "flaw")
_SAMPLED = ("samples_per_draw", "nan_count", "valid_share", "on_nan", "nan_example", "from_prior")


def _group(axis: str, arrays: Mapping[str, Any]) -> Group:
    """The first axis of each array is `axis`."""
    return {
        name: ((axis, *(f"{name}_{k}" for k in range(1, np.ndim(values)))), np.asarray(values))
        for name, values in arrays.items()
    }


def _plain(source: Any, names: Sequence[str]) -> Record:
    return {name: np.asarray(getattr(source, name)).tolist() for name in names}


def _with_arrays(record: Record) -> Record:
    return {key: np.array(v) if isinstance(v, list) else v for key, v in record.items()}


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
        return None if kind == "lost" else LogLikelihood(Formula(json.dumps(kind)), inputs)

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
    groups["nodes"] = _group("node", atlas.nodes._asdict())
    groups["node_unknowns"] = _group("node", result._thetas(atlas.nodes.z))
    groups["grid"] = _group("node", {"weights": atlas.weights})
    groups["anchors"] = _group("anchor", {"z": atlas.anchors})
    groups["witness_inputs"] = _group("sample", atlas.witness.x)
    groups["witness"] = _group("sample", {"margins": atlas.witness.margins})
    groups["cloud"] = _group("point", verdict.cloud._asdict() | {"beta": verdict.betas})
    if knowledge.frozen is not None:
        groups["frozen"] = _group("point", knowledge.frozen._asdict())
    surface = None
    if basis.surface is not None:
        tuning = basis.surface.tuning
        surface = _plain(tuning, ("chosen", "slack", "lengths", "amplitude"))
        surface |= _plain(tuning.focus, Focus._fields)
    return _plain(atlas, _ATLAS) | {
        "method": describe_method(method),
        "seed": list(basis.seed),
        "on_nan": basis.on_nan,
        "calibration": None if basis.inherited is None else basis.inherited.name,
        "absorbed": knowledge.absorbed,
        "surface": surface,
        "problem": verdict.problem,
        "warnings": list(verdict.warnings),
        "errors": _plain(verdict.errors, Errors._fields),
        "shifted_lognormal": isinstance(law, ShiftedLognormal),
        "beta": _plain(law, ("mean", "std", "skewness")),
    }


def _restore_basis(record: Record, groups: Arrays, inputs: Inputs, method: Any) -> Basis:
    nodes = Nodes(**groups["nodes"])
    # The nodes are normal scores, which mean the same only while the prior's map stays the same.
    for name, values in settings_at(inputs, nodes.z)[0].theta.items():
        then = groups["node_unknowns"][name]
        if not np.allclose(values, then, 1e-8, 1e-8 * np.nan_to_num(then).std(), equal_nan=True):
            raise InputError(f"the stored prior does not give the values of {name} at the nodes.")
    witness = Witness(groups["witness_inputs"], groups["witness"]["margins"])
    weights, anchors = groups["grid"]["weights"], groups["anchors"]["z"]
    atlas = Atlas(nodes, weights, witness, anchors, **{name: record[name] for name in _ATLAS})
    surface = None
    if record["surface"] is not None:
        parts = _with_arrays(record["surface"])
        focus = Focus(parts.pop("centre"), parts.pop("scales"))
        surface = Surface(atlas, Tuning(focus=focus, **parts))
    knowledge = Knowledge(
        inputs,
        _restore_updates(record, groups, inputs),
        Cloud(**groups["frozen"]) if "frozen" in groups else None,
        record["absorbed"],
        tuple(record["lost"]),
    )
    inherited = None if record["calibration"] is None else Status[record["calibration"]]
    return Basis(
        method, atlas, surface, knowledge, tuple(record["seed"]), record["on_nan"], inherited
    )


def _restore_verdict(record: Record, groups: Arrays) -> Verdict:
    cloud = dict(groups["cloud"])
    betas = cloud.pop("beta")
    return Verdict(
        Status[record["status"]],
        record["problem"],
        ShiftedLognormal(**record["beta"])
        if record["shifted_lognormal"]
        else WeightedSample.of(betas, cloud["weights"]),
        Errors(**_with_arrays(record["errors"])),
        Cloud(**cloud),
        betas,
        tuple(record["warnings"]),
    )


def _store_sampled(result: SampledDistribution, groups: Groups) -> Record:
    groups["draws"] = _group("draw", {"failures": result.failures, "weights": result.weights})
    groups["draw_unknowns"] = _group("draw", result.unknowns)
    return _plain(result, (*_SAMPLED, "problem")) | {
        "method": describe_method(result.method),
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
        "earlier": [_plain(stage, Stage._fields) for stage in result.earlier],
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
    earlier = tuple(Stage(**_with_arrays(stage)) for stage in record["earlier"])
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
        **groups["draws"],
        **{name: record[name] for name in (*_SAMPLED, "problem")},
    )

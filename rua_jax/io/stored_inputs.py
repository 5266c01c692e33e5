"""An `Inputs` as plain data, in the words of a study file and a few more.

Saved files hold these words, so none may ever change its meaning.
"""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rua_jax.errors import InputError
from rua_jax.io import study_inputs
from rua_jax.io.formulas import Formula, Shapes, formula_steps
from rua_jax.io.schema import build, check_keys, located, typed
from rua_jax.kernels.special import Values
from rua_jax.tracing import concrete
from rua_jax.variables import closed_forms, joint, monotone
from rua_jax.variables.copulas import Copula, StudentCopula
from rua_jax.variables.dependence import Correlations, GaussianCopula
from rua_jax.variables.distribution import Distribution, Fault, Native, as_parameters
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Conditional, Interval
from rua_jax.variables.staircase import Staircase
from rua_jax.variables.truncated import Truncated

Table = dict[str, Any]

# What NumPyro's distributions become. Study files do not offer these.
_CONVERTED: dict[str, Any] = {
    "Cauchy": closed_forms.Cauchy,
    "Laplace": closed_forms.Laplace,
    "Logistic": closed_forms.Logistic,
    "HalfNormal": closed_forms.HalfNormal,
    "HalfCauchy": closed_forms.HalfCauchy,
    "MultivariateNormal": closed_forms.MultivariateNormal,
    "Affine": monotone.Affine,
    "Power": monotone.Power,
    "Exp": monotone.Exp,
    "Sigmoid": monotone.Sigmoid,
    "Softplus": monotone.Softplus,
}
_NAMES = {family: family.__name__ for family in study_inputs.DISTRIBUTIONS} | {
    family: name for name, family in _CONVERTED.items()
}


class _LostDistribution(Distribution):
    """Stands for one that could not be stored. It keeps the shape and the unknowns, and is NaN."""

    def __init__(self, **parameters: Any) -> None:
        self.parameters = as_parameters(**parameters)

    def _known(self) -> bool:
        return False

    def _faults(self, p: Mapping[str, Any]) -> list[Fault]:
        return []

    def _native(self) -> Native:
        return ()

    def _from_normal(self, u: Values, native: Native) -> Values:
        return jnp.full(jnp.shape(u), jnp.nan)

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        return self._from_normal(x, native), self._from_normal(x, native)

    def _log_density(self, x: Values, native: Native) -> Values:
        return self._from_normal(x, native)


def inputs_record(inputs: Inputs) -> dict[str, Any]:
    """Plain JSON data, which has been seen to read back to the same inputs."""
    record = _describe_inputs(inputs)
    with located("These inputs cannot be saved"):
        if not _same_inputs(inputs._current(), _read_inputs(json.loads(json.dumps(record)))):
            raise InputError("they would not read back as they are.")
    return record


def inputs_from_record(record: Mapping[str, Any]) -> Inputs:
    with located("The stored inputs cannot be read"):
        try:
            return _read_inputs(record)
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"their record is malformed ({error!r}).") from error


def variable_record(value: Interval | Distribution) -> Table:
    """Of one that reads no other variable."""
    return _describe(value, {})


def variable_from_record(record: Table) -> Any:
    """The inverse of `variable_record`."""
    return _read_value("variable", record)


def lost_functions(inputs: Inputs) -> list[str]:
    """The variables that have no distribution once saved, in the order of the inputs.

    These have a function, distribution or prior that cannot be stored, or depend on one.
    """
    return lost_in_record(_describe_inputs(inputs))


def lost_in_record(record: Mapping[str, Any]) -> list[str]:
    """`lost_functions` of the inputs that have this record."""
    values = {entry["name"]: entry["value"] for entry in record["inputs"]}
    lost = {name for name, value in values.items() if _holds_loss(value)}
    for entry in record["correlation"]:
        # Nataf's model needs both distributions to give the correlation of their scores.
        if _holds_loss(entry) or any(_holds_loss(values[name]) for name in entry["between"]):
            lost.update(entry["between"])
    if _holds_loss(copula := record.get("copula", {})):
        for table in _tables(copula):
            lost.update(table.get("between", ()), table.get("unknown", ()))
    # A comparison turns NaN into an ordinary number, so readers are not NaN by themselves.
    reads = {name: set(_variables_read(value)) for name, value in values.items()}
    while readers := {name for name in values if name not in lost and reads[name] & lost}:
        lost |= readers
    return [name for name in values if name in lost]


def _tables(value: Any) -> Iterator[Table]:
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for part in value:
            yield from _tables(part)


def _holds_loss(value: Any) -> bool:
    return any(t.get("do") == "lost" or t.get("distribution") == "Lost" for t in _tables(value))


def _variables_read(value: Any) -> Iterator[str]:
    for table in _tables(value):
        if "variable" in table or table.get("do") == "variable":
            yield table["variable" if "variable" in table else "name"]


def _describe_inputs(inputs: Inputs) -> Table:
    for name, kind in inputs._without_priors():
        raise InputError(f"{name} is stated by {kind}, which cannot be saved yet.")
    if not concrete(inputs):
        raise InputError("Inputs cannot be saved inside jit, vmap or grad.")
    shapes = dict(inputs._current().layout.shapes)
    # Lists, because not every tool keeps the order of a JSON object.
    record = {
        "inputs": [{"name": name, "value": _describe(v, shapes)} for name, v in inputs.items()],
        "correlation": _describe_pairs(inputs.correlation),
        "unknowns": list(inputs.unknowns),
    }
    return record | ({"copula": _describe_copula(inputs.copula)} if inputs.copula.pairs else {})


def _describe(value: Any, shapes: Shapes) -> Any:
    if isinstance(value, Interval):
        return {"interval": [_describe(value.low, shapes), _describe(value.high, shapes)]}
    if isinstance(value, Conditional):
        steps = formula_steps(value.function.value, shapes)
        return (
            {"variable": steps[0]["name"]} if steps[-1]["do"] == "variable" else {"formula": steps}
        )
    if not isinstance(value, Distribution):
        return np.asarray(value, float).tolist()
    name, arguments = _constructor_call(value)
    table = {"distribution": name} | {key: _describe(v, shapes) for key, v in arguments.items()}
    if isinstance(value, Staircase):
        return table | {"bins": value.bins, "objective": value.objective, "prior": value.prior}
    # The unknowns follow this order, which JAX sorts whenever it rebuilds a distribution.
    if sum(isinstance(part, Interval | Distribution) for part in value.parameters.values()) > 1:
        table["order"] = list(value.parameters)
    return table


def _is_lost(value: Any) -> bool:
    """By exact class, since a subclass may have changed the density."""
    wraps = isinstance(value, Truncated | monotone.Monotone)
    foreign = isinstance(value, Distribution) and type(value) not in _NAMES
    return foreign or (wraps and _is_lost(value.family))


def _constructor_call(distribution: Distribution) -> tuple[str, dict[str, Any]]:
    p = distribution.parameters
    if _is_lost(distribution):
        return "Lost", p
    if isinstance(distribution, Truncated):
        p = {"of": distribution._base(p)} | {end: p[end] for end in ("low", "high") if end in p}
    elif isinstance(distribution, monotone.Monotone):
        inner, own = distribution._split(p)
        p = {"of": inner} | own
    elif isinstance(distribution, closed_forms.MultivariateNormal):
        p = p | {"factor": distribution.factor}
    return _NAMES[type(distribution)], p


def _describe_pairs(correlations: Correlations) -> list[Table]:
    return [{"between": list(pair), "value": _describe(v, {})} for pair, v in correlations._items()]


def _describe_copula(copula: Any) -> Table:
    names = {family: name for name, family in study_inputs.COPULAS.items()}
    if type(copula) not in names:
        raise InputError(f"A {type(copula).__name__} cannot be saved.")
    table: Table = {"family": names[type(copula)]}
    if not isinstance(copula, GaussianCopula | StudentCopula):
        parameter = _describe(copula.parameter, {})
        return table | {"between": list(copula.names), copula.stated_by: parameter}
    if isinstance(copula, Copula):
        table["df"], copula = _describe(copula.df, {}), copula.correlations
    if any(value is None for value in copula.values):
        return table | {"unknown": list(dict.fromkeys(itertools.chain(*copula.pairs)))}
    return table | {"pairs": _describe_pairs(copula)}


def _read_inputs(record: Mapping[str, Any]) -> Inputs:
    check_keys(record, ["inputs", "correlation", "copula", "unknowns"], ["inputs", "unknowns"])
    variables = {entry["name"]: entry["value"] for entry in typed("inputs", record["inputs"], list)}
    inputs = study_inputs.read_inputs({**record, "inputs": variables}, _read_value)
    if list(inputs.unknowns) != record["unknowns"]:
        raise InputError(f"the unknowns should be {record['unknowns']}, not {inputs.unknowns}.")
    return inputs


def _read_value(name: str, value: Any) -> Any:
    if not isinstance(value, dict) or not {"formula", "distribution"} & set(value):
        return study_inputs.read_value(name, value)
    with located(name):
        if "formula" in value:
            check_keys(value, ["formula"])
            return Formula(json.dumps(value["formula"], sort_keys=True))
        made = _read_distribution({key: part for key, part in value.items() if key != "order"})
        order = value.get("order", made.parameters)
        return made._with({key: made.parameters[key] for key in order} | made.parameters)


def _read_distribution(table: Table) -> Distribution:
    name = table["distribution"]
    if name != "Lost" and name not in _CONVERTED:
        return study_inputs.read_distribution(table, _read_value)
    arguments = {key: _read_value(key, v) for key, v in table.items() if key != "distribution"}
    if name == "Lost":
        return _LostDistribution(**arguments)
    family: Callable[..., Distribution] = _CONVERTED[name]
    return family(arguments.pop("of"), **arguments) if "of" in table else build(family, arguments)


def _same_inputs(first: Inputs, second: Inputs) -> bool:
    parts = [(each.variables, each.correlation, each.copula) for each in (first, second)]
    return (
        joint._rows(first) == joint._rows(second) and first.names == second.names and _same(*parts)
    )


def _same(first: Any, second: Any) -> bool:
    """In classes, options and every bit of every number. Formulas are checked as they are made."""
    if isinstance(first, Conditional):
        return isinstance(second, Conditional)
    if _is_lost(first):
        return _is_lost(second) and _same(first.parameters, second.parameters)
    (a, a_tree), (b, b_tree) = (
        jax.tree.flatten(tree, lambda node: isinstance(node, Conditional) or _is_lost(node))
        for tree in (first, second)
    )
    if a_tree != b_tree:  # type: ignore[operator]
        return False
    if len(a) == 1 and a[0] is first:
        one, other = np.asarray(first, float), np.asarray(second, float)
        return one.shape == other.shape and one.tobytes() == other.tobytes()
    return all(map(_same, a, b))

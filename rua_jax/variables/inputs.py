"""A problem's inputs: named variables and their dependence."""

import collections
import copy
from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.errors import InputError, suggest, whole_number
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.random import Stream
from rua_jax.tracing import Key, as_stream, concrete
from rua_jax.variables import joint
from rua_jax.variables.copulas import Copula
from rua_jax.variables.dependence import Correlations, GaussianCopula, Pair, pair_name
from rua_jax.variables.distribution import Distribution, as_parameter
from rua_jax.variables.layout import Layout, conditionals, survey
from rua_jax.variables.parameters import Conditional, Interval, show, show_sample
from rua_jax.variables.pboxes import DempsterShafer
from rua_jax.variables.unknowns import (
    Block,
    correlation_blocks,
    fix_correlations,
    substitute,
    variable_blocks,
)


class Inputs(eqx.Module):
    """Named constants, random variables and intervals. Index it by name to get one back.

    `correlation` maps pairs of names to Pearson correlations, which Nataf's model reproduces.
    `copula` states dependence apart from the distributions instead, and may be unknown.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    variables: tuple[Any, ...]
    correlation: Correlations
    copula: GaussianCopula | Copula
    layout: Layout = eqx.field(static=True)

    def __init__(
        self,
        variables: Mapping[str, Any],
        *,
        correlation: Mapping[Pair, Any] | None = None,
        copula: GaussianCopula | Copula | None = None,
    ) -> None:
        if not isinstance(variables, Mapping) or not variables:
            raise InputError(f"Inputs needs a mapping from names to variables, not {variables!r}.")
        if not isinstance(copula, GaussianCopula | Copula | None):
            raise InputError(
                "copula must be a GaussianCopula, StudentCopula, ClaytonCopula, GumbelCopula or "
                f"FrankCopula, not {copula!r}."
            )
        checked = {name: _as_variable(name, value) for name, value in variables.items()}
        self.names, self.variables = tuple(checked), tuple(checked.values())
        self.correlation = Correlations({} if correlation is None else correlation)
        self.copula = GaussianCopula({}) if copula is None else copula
        self.layout = survey(checked)

    def __check_init__(self) -> None:
        _check_pairs(self)
        known = [name for name, variable in self.items() if not isinstance(variable, Interval)]
        for name, count in collections.Counter([*known, *self.unknowns]).items():
            if count > 1:
                raise InputError(f"{name!r} names both a variable and an unknown parameter.")
        with jax.core.eval_context():
            _check_reachable(self)

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The names of the things not known: intervals, parameters, moments and correlations."""
        return tuple(name for block in self._blocks() for name in block.names)

    def sample(self, samples: int, *, key: Key = 0) -> dict[str, Float[Array, "samples ..."]]:
        """Independent samples: the same that `MonteCarlo` draws with this key."""
        self._require_known("sample")
        count = whole_number("samples", samples, 1)
        drawn, broken = draw_samples(self._current(), {}, as_stream(key), np.array(0), count)
        if not concrete(broken):
            return {name: jnp.where(broken, jnp.nan, drawn[name].T).T for name in self}
        if (faulty := np.flatnonzero(broken)).size:
            example = show_sample({name: drawn[name][faulty[0]] for name in varying_names(self)})
            raise InputError(
                f"A conditional parameter is out of its range in {faulty.size:,} of {count:,} "
                f"samples, for example at {example}."
            )
        return {name: drawn[name] for name in self}

    def keys(self) -> tuple[str, ...]:
        """The variables' names, in their order."""
        return self.names

    def items(self) -> list[tuple[str, Any]]:
        """Each name, with its variable."""
        return list(zip(self.names, self.variables, strict=True))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(f"No input is named {name!r}. {suggest(name, self.names)}")
        return self.variables[self.names.index(name)]

    def __repr__(self) -> str:
        lines = [f"    {name!r}: {show(variable)}," for name, variable in self.items()]
        extras = {"correlation": self.correlation, "copula": self.copula}
        ending = "".join(f", {key}={value}" for key, value in extras.items() if value.pairs)
        return "\n".join(["Inputs({", *lines, f"}}{ending})"])

    def _pairs(self) -> tuple[Pair, ...]:
        return self.correlation.pairs + self.copula.pairs

    def _blocks(self) -> list[Block]:
        blocks = [block for item in self.items() for block in variable_blocks(*item)]
        copula = self.copula
        joining = copula._blocks() if isinstance(copula, Copula) else correlation_blocks(copula)
        return [*blocks, *correlation_blocks(self.correlation), *joining]

    def _changed(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        for field, value in fields.items():
            object.__setattr__(changed, field, value)
        return changed

    def _current(self) -> Self:
        """With conditional parameters read afresh, in case a global that they use has changed."""
        return self._changed(layout=survey(dict(self.items())))

    def _fix(self, theta: Mapping[str, Any]) -> Self:
        """With numbers or intervals in place of the unknowns and variables that `theta` names."""
        copula = self.copula
        return self._changed(
            variables=tuple(substitute(name, value, theta) for name, value in self.items()),
            correlation=fix_correlations(self.correlation, theta),
            copula=copula._fix(theta)
            if isinstance(copula, Copula)
            else fix_correlations(copula, theta),
        )

    def _without_priors(self) -> Iterator[tuple[str, str]]:
        """Each name, and the kind of statement about it, that allows only bounds."""

        def found(node: Any) -> bool:
            return getattr(node, "_only_bounded", False)

        for name, part in [*self.items(), ("The dependence", (self.correlation, self.copula))]:
            for node in filter(found, jax.tree.leaves(part, is_leaf=found)):
                yield name, type(node).__name__

    def _require_priors(self) -> None:
        for name, kind in self._without_priors():
            raise InputError(
                f"{name} is stated by {kind}, which gives limits but no probabilities within "
                "them. Use failure_bounds."
            )

    def _require_known(self, verb: str) -> None:
        self._require_priors()
        if self.unknowns:
            raise InputError(
                f"{verb} needs known distributions, but these are unknown: "
                f"{', '.join(self.unknowns)}. Use calibrate to learn them from data, "
                "failure_bounds for the worst and best case, or failure_distribution to carry "
                "them through to the failure probability."
            )


def current_inputs(value: Any, argument: str = "inputs", bounding: bool = False) -> Inputs:
    """The check and the refresh with which every verb starts."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(
            "JAX's float64 was turned off, and tail probabilities need it. Leave JAX_ENABLE_X64 "
            "and jax_enable_x64 as importing rua_jax set them."
        )
    if not isinstance(value, Inputs):
        instead = ".reduced(alpha)" if bounding else ".most_probable()"
        hint = f" Pass it to failure_distribution, or pass its {instead}."
        kind = type(value).__name__
        raise InputError(
            f"{argument} must be a rua.Inputs, not {kind}.{hint * hasattr(value, 'most_probable')}"
        )
    if not bounding:
        value._require_priors()
    return value._current()


def varying_names(inputs: Inputs) -> list[str]:
    return [name for name, value in inputs.items() if isinstance(value, Distribution | Interval)]


@filter_jit
def draw_samples(
    inputs: Inputs, theta: dict[str, Any], stream: Stream, first: Any, count: int
) -> tuple[dict[str, Array], Array]:
    """The `count` samples numbered from `first`, and where a parameter was out of its range."""
    setting = joint.prepare(inputs, theta)
    points = joint.random_points(inputs, stream, first, count)
    samples, broken = joint.evaluate(lambda x: x, inputs, setting, points)
    return samples, broken | ~setting.valid


def _as_variable(name: Any, value: Any) -> Any:
    if not isinstance(name, str) or not name:
        raise InputError(f"A variable's name must be text, not {name!r}.")
    variable = as_parameter(name, value)
    if isinstance(variable, Conditional):
        raise InputError(
            f"{name}: a function can be a distribution's parameter, but not a variable. "
            "Compute it in the model."
        )
    if isinstance(variable, Interval | Distribution):
        variable._check(name)
    elif concrete(variable) and np.isnan(variable).any():
        raise InputError(f"{name}: a constant cannot be NaN.")
    return variable


def _check_pairs(inputs: Inputs) -> None:
    shapes, seen = dict(inputs.layout.shapes), set()
    coupled = inputs.copula.names if isinstance(inputs.copula, Copula) else ()
    family = type(inputs.copula).__name__
    for pair in inputs.correlation.pairs:
        if shared := [name for name in pair if name in coupled]:
            raise InputError(
                f"{shared[0]} is in both {pair_name(pair)} and the {family}. Nataf's model is a "
                "Gaussian copula, so correlation= can only join other variables."
            )
    stated = [pair for pair, _ in inputs.copula._items()]
    for pair in (*inputs.correlation.pairs, *(stated or inputs.copula.pairs)):
        label = family if pair[0] in coupled and not stated else pair_name(pair)
        if frozenset(pair) in seen:
            raise InputError(f"{label} is given twice.")
        seen.add(frozenset(pair))
        for name in pair:
            if name not in inputs.names:
                raise InputError(f"{label}: no input is named {name!r}. {suggest(name, inputs)}")
            if not isinstance(inputs[name], Distribution) or shapes[name]:
                raise InputError(f"{label}: {name} must be a single random variable.")
            if isinstance(inputs[name], DempsterShafer):
                raise InputError(f"{label}: the intervals of {name} have no order to correlate.")
            if pair in inputs.correlation.pairs and inputs[name]._only_bounded:
                raise InputError(
                    f"{label}: {name} has no one distribution, so Nataf's model does not apply "
                    "to it. State this pair in a GaussianCopula."
                )
            if pair in inputs.correlation.pairs and conditionals(inputs[name]):
                raise InputError(
                    f"{label}: {name} is conditional, so Nataf's model does not apply to it. "
                    "State this pair in a GaussianCopula."
                )
    inputs.correlation._check()
    inputs.copula._check()


@filter_jit
def _nataf(first: Distribution, second: Distribution, pearson: Any) -> tuple[Array, Array]:
    return joint.copula_parameter(first, second, pearson, (first._native(), second._native()))


def _check_reachable(inputs: Inputs) -> None:
    """Checks what is known now. Unknowns that break these rules later get no prior weight."""

    def settled(value: Any) -> bool:
        known = value._known() if isinstance(value, Distribution) else eqx.is_array(value)
        return known and concrete(value)

    entries = {pair: v for pair, v in inputs.copula._items() if eqx.is_array(v) and concrete(v)}
    for (a, b), pearson in inputs.correlation._items():
        if not (settled(inputs[a]) and settled(inputs[b]) and eqx.is_array(pearson)):
            continue
        if not concrete(pearson):
            continue
        entries[a, b], reach = jax.device_get(_nataf(inputs[a], inputs[b], pearson))
        if np.isnan(reach).any():
            raise InputError(
                f"{pair_name((a, b))}: a Pearson correlation needs finite variances, and these "
                "tails are too heavy. State this pair in a GaussianCopula."
            )
        if np.isnan(entries[a, b]):
            raise InputError(
                f"{pair_name((a, b))} must lie in ({reach[0]:.4g}, {reach[1]:.4g}), the range "
                f"that these two distributions can reach; got {show(pearson)}."
            )
    stated = [pair for pair, _ in inputs.correlation._items() + inputs.copula._items()]
    open_names = {name for pair in stated if pair not in entries for name in pair}
    names = [n for n in inputs if n not in open_names and any(n in pair for pair in entries)]
    matrix = np.eye(len(names))
    for (a, b), value in entries.items():
        if a in names and b in names:
            matrix[names.index(a), names.index(b)] = matrix[names.index(b), names.index(a)] = value
    if names and (smallest := np.linalg.eigvalsh(matrix)[0]) <= 0:
        raise InputError(
            f"The correlations of {', '.join(names)} contradict each other: their matrix must be "
            f"positive definite, but its smallest eigenvalue is {smallest:.3g}."
        )

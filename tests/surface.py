"""The public surface, one fact a line. `python -m tests.surface` writes the listing again."""

import ast
import inspect
import pkgutil
import textwrap
from pathlib import Path

import typer

import rua_jax as rua
from rua_jax import cli
from rua_jax.display import Shown
from rua_jax.tables.options import OPTIONS

LISTING = Path(__file__).with_name("surface.txt")

# Classes that have no public name, by how a user comes upon them. They may be renamed or moved.
VARIANTS = {
    "FailureBounds[DoubleLoop]": "imprecise.double_loop:DoubleLoopBounds",
    "FailureBounds[IntervalMonteCarlo]": "imprecise.interval_sampling.method:IntervalBounds",
    "FailureBounds[MomentLP]": "imprecise.moment_lp.outcome:MomentBounds",
    "FailureBounds[NISS]": "imprecise.niss.outcome:NISSBounds",
    "FailureBounds[Fuzzy]": "imprecise.fuzzy:FuzzyBounds",
    "FailureDistribution[Sampling]": "imprecise.distribution.sampled:SampledDistribution",
    "FailureDistribution[SparseGrid]": "imprecise.distribution.gridded:GridDistribution",
}
PARTS = {
    "FailureBounds[MomentLP].at_lower[name]": "imprecise.moment_lp.outcome:Atoms",
    "FailureBounds[NISS].component()": "imprecise.niss.outcome:Component",
    "FailureBounds[NISS].expansion": "imprecise.niss.components:Expansion",
    "FailureDistribution.history[k]": "imprecise.distribution.outcome:Stage",
    "FailureDistribution[Sampling].beta": "kernels.index_laws:WeightedSample",
    "FailureDistribution[SparseGrid].beta": "kernels.index_laws:ShiftedLognormal",
    "FailureDistribution[SparseGrid].nodes": "imprecise.distribution.gridded:NodeTable",
    "FailureModes.near_failure[name]": "imprecise.near_failure:NearFailure",
    "FailureProbability.design_point": "reliability.outcome:DesignPoint",
    "OptimalDesign.history[k]": "design.outcome:Step",
    "Posterior.modes[k]": "calibration.posterior:Mode",
    "Posterior.predictive()": "calibration.posterior:Predictive",
    "read_ground_motion()": "tables.ground_motion:GroundMotion",
    "read_table()": "tables.columns:Table",
}

# Members that have no underscore, since other modules read them, but are not promised.
_OF_RESULTS = "code words numbers nan_example problem notes cautions"
_OF_BOUNDS, _OF_COPULAS = "ends inner", "pairs parameter stated_by correlations values"
INTERNAL = {
    **{f"{f}Copula": _OF_COPULAS for f in ("Clayton", "Frank", "Gaussian", "Gumbel", "Student")},
    "Ellipsoid": "axes",
    "FailureBounds[DoubleLoop]": f"{_OF_BOUNDS} doubtful_places resting unknown_names",
    "FailureBounds[IntervalMonteCarlo]": f"{_OF_BOUNDS} widened",
    "FailureBounds[NISS]": "expansion_errors grid",
    "FailureBounds[NISS].expansion": "indices pairs singles sums",
    "FailureDistribution": "calibrated_on earlier",
    "FailureDistribution.history[k]": "betas densities",
    "FailureDistribution[Sampling]": "counted failures from_prior inputs lost method on_nan "
    "samples_per_draw stream updates valid_share",
    "FailureDistribution[Sampling].beta": "levels of values weights",
    "FailureDistribution[SparseGrid]": "basis verdict",
    "FailureDistribution[SparseGrid].beta": "of",
    "FailureGradient": "errors slopes",
    "FailureModes": "failures modes severities",
    "FailureProbability": "component_names estimate names on_nan points updated",
    "Inputs": "layout",
    "ModelComparison": "misfits",
    "NumPyroModel": "arrays fingerprint shapes structure",
    "OptimalDesign": "by_name constraint_names margins meaning measures names priced rows space "
    "stages steps targets values",
    "PBox": "description edges",
    "Posterior": "draws fit remarks sampled target valid_share",
    "SyntheticLikelihood": "combinations",
    "Truncated": "family",
}
_PROTOCOLS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__")


def class_at(place):
    return pkgutil.resolve_name(f"rua_jax.{place}")


def _signature(function):
    """Without annotations, which promise nothing that a caller can rely on."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(parameters))


def _set_by_constructor(kind):
    """The attributes of a plain class, which it does not declare."""
    if hasattr(kind, "__dataclass_fields__") or "__init__" not in vars(kind):
        return []
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind.__init__))))
    stored = (n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store))
    return [node.attr for node in stored if ast.unparse(node.value) == "self"]


def _members(label, kind):
    """A field and a property are alike to a user, so either may become the other."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("rua_jax.")]
    names = {
        name
        for base in ours
        for name in (*vars(base), *inspect.get_annotations(base), *_set_by_constructor(base))
        if not name.startswith("_") or name in _PROTOCOLS
    }
    internal = f"{INTERNAL.get(label, '')} {_OF_RESULTS * issubclass(kind, Shown)}".split()
    for name in names.difference(internal):
        method = getattr(kind, name, None)
        if name in _PROTOCOLS or not (inspect.isfunction(method) or inspect.ismethod(method)):
            yield name
        else:
            yield name + _signature(method)


def _named(name):
    thing = getattr(rua, name)
    if thing is rua.Status:
        return [name, *(f"{name}.{status.name} = {status.value}" for status in thing)]
    if not isinstance(thing, type):
        options = [f"{name}: option {option}" for option in OPTIONS] * name.startswith("read_")
        return [name + _signature(thing), *options]
    if issubclass(thing, Exception):
        heading = f"{name}: a {thing.__base__.__name__}"
    else:
        heading = name if issubclass(thing, Shown) else name + _signature(thing)
    return [heading, *(f"{name}.{member}" for member in _members(name, thing))]


def _unnamed():
    for label, place in VARIANTS.items():
        base = label.partition("[")[0]
        shared = {*_members(base, getattr(rua, base)), *INTERNAL.get(base, "").split()}
        yield from (f"{label}.{own}" for own in set(_members(label, class_at(place))) - shared)
    for label, place in PARTS.items():
        yield from (f"{label}.{member}" for member in _members(label, class_at(place)))


def _commands():
    for name, command in typer.main.get_command(cli.app).commands.items():
        arguments = [own for own in command.params if own.param_type_name == "argument"]
        shown = [(own.metavar or own.name.upper(), own.required) for own in arguments]
        yield " ".join(["$ rua", name, *(a if needed else f"[{a}]" for a, needed in shown)])
        for own in (own for own in command.params if own not in arguments):
            value = f" = {own.default}" if own.is_flag else " VALUE" + "..." * own.multiple
            yield f"$ rua {name} {'/'.join([*own.opts, *own.secondary_opts])}{value}"


def surface():
    return sorted(
        [*(line for name in rua.__all__ for line in _named(name)), *_unnamed(), *_commands()]
    )


if __name__ == "__main__":
    LISTING.write_text("".join(f"{line}\n" for line in surface()), encoding="utf-8")

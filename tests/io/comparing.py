"""Comparing a loaded result with the one that was saved."""

import inspect
import re
import warnings
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from numpy.testing import assert_array_equal

import rua_jax as rua
from rua_jax.result import Recorded

FIGURES = """calls pf beta cov components design_points samples log_evidence log_likelihood failures
effective_samples probability lower upper lower_error upper_error lowers uppers at_lower at_upper
indices first total width edges mean std area severity counts gradient error design cost pf_limit"""
# Code, what serves only to find a gradient, and what is compared through other attributes.
_NOT_KEPT = {"target", "model", "details", "distance", "basis", "verdict"}


def _attributes(value):
    """Every public one that is no method, or the error that it gives."""
    found = {}
    for name in dir(value):
        static = inspect.getattr_static(value, name)
        if name.startswith("_") or name in _NOT_KEPT or inspect.isroutine(static):
            continue
        try:
            found[name] = getattr(value, name)
        except rua.InputError as error:
            found[name] = str(error)
    return found


def _flat(value, path=""):
    if isinstance(value, rua.Inputs):
        # JAX sorts a distribution's parameters, so their order does not count.
        yield path, (*value.names, *value.unknowns, *sorted(re.findall(r"[-\w.]+", repr(value))))
    elif isinstance(value, Mapping):
        for key, part in value.items():
            yield from _flat(part, f"{path}[{key}]")
    elif isinstance(value, Recorded | eqx.Module) or hasattr(value, "_fields"):
        members = dict(value.items()) if isinstance(value, rua.PosteriorBatch) else {}
        yield from _flat(_attributes(value) | members, path)
    elif isinstance(value, list | tuple):
        yield from _flat(dict(enumerate(value)), path)
    else:
        yield path, repr(value) if np.asarray(value).dtype == object else value


def assert_same(loaded, saved):
    assert type(loaded) is type(saved)
    assert (repr(loaded), loaded._repr_html_()) == (repr(saved), saved._repr_html_())
    with warnings.catch_warnings(action="ignore", category=rua.AnalysisWarning):
        ours, theirs = dict(_flat(loaded)), dict(_flat(saved))
    assert ours.keys() == theirs.keys()
    for path, value in ours.items():
        assert_array_equal(value, theirs[path], err_msg=path, strict=True)


def _means(value):
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [mean for part in value for mean in _means(part)]
    values = np.asarray(value if isinstance(value, float | int | np.ndarray | np.generic) else [])
    return [float(values.mean())] if values.size else []


def headline(result):
    """The mean of each array in each of the `FIGURES` that the result has."""
    if isinstance(result, rua.PosteriorBatch):
        return {"members": _means([headline(member) for member in result])}
    found = {}
    with warnings.catch_warnings(action="ignore"):
        for name in FIGURES.split():
            try:
                found[name] = _means(getattr(result, name))
            except (AttributeError, rua.InputError):
                continue
    return {name: means for name, means in found.items() if means}

"""The inputs of a study file."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

from rua_jax.errors import InputError, one_of
from rua_jax.io.schema import build, check_keys, choose, keywords, located, typed
from rua_jax.variables.copulas import (
    ClaytonCopula,
    Copula,
    FrankCopula,
    GumbelCopula,
    StudentCopula,
)
from rua_jax.variables.dependence import GaussianCopula, Pair
from rua_jax.variables.elementary import Exponential, LogNormal, Normal, Triangular, Uniform
from rua_jax.variables.extremes import Frechet, Gumbel, Weibull
from rua_jax.variables.gamma_beta import Beta, Gamma, StudentT
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.moment_sets import Moments
from rua_jax.variables.parameters import Interval
from rua_jax.variables.pboxes import DempsterShafer, PBox
from rua_jax.variables.ranges import Ellipsoid, Fuzzy
from rua_jax.variables.staircase import Staircase
from rua_jax.variables.truncated import Truncated

# Takes a name and what the file gives for it. Saved results have a reader that knows more words.
Reader = Callable[[str, Any], Any]

DISTRIBUTIONS = (
    Staircase,
    Normal,
    LogNormal,
    Gumbel,
    Weibull,
    Frechet,
    Gamma,
    Uniform,
    Exponential,
    Beta,
    Triangular,
    StudentT,
    Truncated,
    Moments,
    PBox,
    DempsterShafer,
)
_NATIVE_FORMS: dict[Any, Any] = {
    LogNormal: LogNormal.from_log,
    Gumbel: Gumbel.from_location_scale,
    **{family: family.from_shape_scale for family in (Weibull, Frechet, Gamma)},
}
COPULAS: dict[str, Any] = {
    "Gaussian": GaussianCopula,
    "Student": StudentCopula,
    "Clayton": ClaytonCopula,
    "Gumbel": GumbelCopula,
    "Frank": FrankCopula,
}


def _truncated(*, of: Any, low: Any = None, high: Any = None) -> Truncated:
    return Truncated(of, low=low, high=high)


def _envelope(*, candidates: Any) -> PBox:
    members = typed("candidates", candidates, list)
    return PBox.envelope([read_value("candidates", member) for member in members])


def _fuzzy(corners: Any) -> Fuzzy:
    if len(typed("fuzzy", corners, list)) not in (3, 4):
        raise InputError(f"fuzzy must be [low, peak, high], or have two peaks; not {corners!r}.")
    low, *peaks, high = corners
    return Fuzzy(low, Interval(peaks[0], peaks[-1]), high)


def read_distribution(table: Mapping[str, Any], read: Reader) -> Any:
    family = choose(table, "distribution", DISTRIBUTIONS)
    native = _NATIVE_FORMS.get(family)
    if native and any(key in keywords(native) for key in table):
        family = native
    parameters = {key: read(key, value) for key, value in table.items()}
    if family is Moments and "pbox" in table:
        return build(Moments, parameters, ["distribution", "pbox"]).pbox(table["pbox"])
    if family is PBox and "candidates" in table:
        family = _envelope
    return build(_truncated if family is Truncated else family, parameters, ["distribution"])


def read_value(name: str, value: Any) -> Any:
    """A number or list as it is; a table as a range, another variable or a distribution."""
    if not isinstance(value, dict):
        return value
    with located(name):
        if "interval" in value:
            check_keys(value, ["interval"])
            if len(typed("interval", value["interval"], list)) != 2:
                raise InputError(f"interval must be [low, high], not {value['interval']!r}.")
            return Interval(*value["interval"])
        if "fuzzy" in value:
            check_keys(value, ["fuzzy"])
            return _fuzzy(value["fuzzy"])
        if "ellipsoid" in value:
            check_keys(value, ["ellipsoid"])
            return build(Ellipsoid, typed("ellipsoid", value["ellipsoid"], dict))
        if "variable" in value:
            check_keys(value, ["variable"])
            return operator.itemgetter(typed("variable", value["variable"], str))
        if len(value) == 1:
            check_keys(value, ["distribution", "interval", "fuzzy", "ellipsoid", "variable"])
        return read_distribution(value, read_value)


def _pairs(name: str, entries: Any, read: Reader) -> dict[Pair, Any]:
    pairs = {}
    for entry in typed(name, entries, list):
        with located(name):
            check_keys(typed("each entry", entry, dict), ["between", "value"], ["between", "value"])
            pair = tuple(typed("a name", n, str) for n in typed("between", entry["between"], list))
            if pair in pairs:
                raise InputError(f"{list(pair)} is given twice.")
            pairs[pair] = read("value", entry["value"])
    return pairs


def _copula(table: Mapping[str, Any], read: Reader) -> GaussianCopula | Copula:
    family = COPULAS[one_of("family", table.get("family", "Gaussian"), COPULAS)]
    stated = "pairs" if family in (GaussianCopula, StudentCopula) else "between"
    options = {GaussianCopula: [], StudentCopula: ["df"]}.get(family, ["theta", "tau"])
    check_keys(table, ["family", "unknown", stated, *options])
    if ("unknown" in table) == (stated in table):
        raise InputError(f"give either unknown or {stated}.")
    given = {key: read(key, table[key]) for key in options if key in table}
    if "unknown" in table:
        if given and stated == "between":
            raise InputError(f"{next(iter(given))} goes with between, not with unknown.")
        return family.unknown(*typed("unknown", table["unknown"], list), **given)
    if stated == "between":
        return family(*typed("between", table["between"], list), **given)
    check_keys(table, list(table), options)
    return family(_pairs("pairs", table["pairs"], read), **given)


def read_inputs(study: Mapping[str, Any], read: Reader = read_value) -> Inputs:
    with located("[inputs]"):
        variables = {k: read(k, v) for k, v in typed("it", study["inputs"], dict).items()}
    with located("[copula]"):
        copula = _copula(typed("it", study["copula"], dict), read) if "copula" in study else None
    correlation = _pairs("correlation", study.get("correlation", []), read)
    return Inputs(variables, correlation=correlation, copula=copula)

"""The likelihood and the features of a study file."""

from collections.abc import Mapping
from typing import Any

from rua_jax.calibration import distances
from rua_jax.calibration.approximate import ABC
from rua_jax.calibration.gaussian_error import GaussianError
from rua_jax.calibration.histories import Feature, Spectrum, WindowRMS
from rua_jax.calibration.synthetic import SyntheticLikelihood
from rua_jax.io.schema import build, check_keys, choose, keywords, typed
from rua_jax.io.study_inputs import read_value

_DISTANCES = (
    distances.Bhattacharyya,
    distances.Euclidean,
    distances.Mahalanobis,
    distances.Wasserstein,
    distances.JensenShannon,
)


def _gaussian_error(table: Mapping[str, Any]) -> GaussianError:
    check_keys(table, ["type", "std"])
    std = table.get("std")
    if isinstance(std, dict) and not {"interval", "distribution"} & std.keys():
        return GaussianError({name: read_value(name, value) for name, value in std.items()})
    return GaussianError(read_value("std", std))


def read_likelihood(table: Mapping[str, Any]) -> Any:
    kind = choose(table, "type", (SyntheticLikelihood, ABC, GaussianError), SyntheticLikelihood)
    if kind is GaussianError:
        return _gaussian_error(table)
    if kind is not ABC:
        return build(kind, table, ["type"])
    metric = choose(table, "distance", _DISTANCES, _DISTANCES[0])
    distance = build(metric, table, ["type", *keywords(ABC)])
    return build(ABC, {**table, "distance": distance}, ["type", *keywords(metric)])


def read_features(table: Mapping[str, Any]) -> Feature | dict[str, Any]:
    """One feature for every history, or a table of them by output."""
    if table and all(isinstance(value, dict) for value in table.values()):
        return {name: read_features(typed(name, own, dict)) for name, own in table.items()}
    return build(choose(table, "type", (WindowRMS, Spectrum)), table, ["type"])

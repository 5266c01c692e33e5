"""The hidden truth, and all that comes from it: simulated histories and an oracle's answers."""

from collections.abc import Sequence

from jaxtyping import ArrayLike, Float

from rua_jax.errors import one_of
from rua_jax.examples.flexible_structure import model
from rua_jax.examples.specimens import Data, as_table, measure
from rua_jax.tracing import Key
from rua_jax.variables.dependence import GaussianCopula
from rua_jax.variables.elementary import LogNormal, Triangular
from rua_jax.variables.extremes import Weibull
from rua_jax.variables.gamma_beta import Beta
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Interval
from rua_jax.variables.truncated import Truncated

_BOOMS = 100
# Each holds the truth, but not at its centre.
_REFINED = {"e1": (0.5, 0.8), "e2": (1.2, 1.5), "e3": (1.15, 1.45), "e4": (0.7, 1.0)}


def truth() -> Inputs:
    return Inputs(
        {
            "a1": Beta(alpha=2.5, beta=5.0, low=0, high=2),
            "a2": Triangular(low=0.3, mode=1.5, high=1.9),
            "a3": Truncated(LogNormal(mean=0.8, std=0.35), high=2),
            "a4": Beta(alpha=1.6, beta=1.4, low=0.4, high=1.8),
            "a5": Truncated(Weibull(mean=1.2, std=0.3), high=2),  # type: ignore[call-arg]
            "e1": 0.6,
            "e2": 1.4,
            "e3": 1.25,
            "e4": 0.9,
        },
        copula=GaussianCopula({("a1", "a2"): 0.4, ("a1", "a3"): -0.3}),
    )


def simulated_data(key: Key = 0) -> Data:
    """Bench tests of the subsystem."""
    return measure(model.subsystem, truth().sample(_BOOMS, key=key))


def simulated_table() -> str:
    return as_table(simulated_data(), "booms")


def simulated_flights(controller: Float[ArrayLike, " 9"], key: Key = 1) -> Data:
    """Histories of the integrated system, on other booms than those of the bench tests."""
    booms = truth().sample(_BOOMS, key=key)
    return measure(lambda x: model.integrated({**x, "controller": controller}), booms)


def oracle(names: Sequence[str]) -> dict[str, Interval]:
    """Narrower intervals for any of e1 to e4, as the challenge's hosts gave on request."""
    return {name: Interval(*_REFINED[one_of("The unknown", name, _REFINED)]) for name in names}

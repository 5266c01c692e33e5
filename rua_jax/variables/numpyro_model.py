"""A NumPyro model as a map from standard normal scores to its sites and its log likelihood."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rua_jax.errors import InputError
from rua_jax.inspection import Unchanging, fingerprint, trace

if TYPE_CHECKING:
    from rua_jax.variables.numpyro_sites import Sites


class NumPyroModel(eqx.Module):
    """`model(*args, **kwargs)`. Standard normal scores give its latent sites their prior.

    Arrays among the arguments stay dynamic, so new data of the same shape compile nothing.
    `shapes` lists the latent sites and then the deterministic ones.
    """

    arrays: list[Any]
    structure: tuple = eqx.field(static=True)
    dimension: int = eqx.field(static=True)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    fingerprint: str = eqx.field(static=True)

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        if not callable(model):
            raise InputError(f"A NumPyro model must be a function, not {model!r}.")
        leaves, tree = jax.tree.flatten((model, args, kwargs))
        structure = (tree, *(None if eqx.is_array(leaf) else Unchanging(leaf) for leaf in leaves))
        found: dict[str, Any] = {}

        def survey(arrays: list[Any]) -> tuple[dict[str, Array], Array]:
            sites = _run(structure, arrays, None)
            if not sites.used:
                raise InputError("The NumPyro model has no latent site, so nothing to infer.")
            if not sites.observed:
                raise InputError("The NumPyro model has no observed site. Pass it the data.")
            values = sites.latent | sites.deterministic
            found.update(dimension=sites.used, shapes=[(n, v.shape) for n, v in values.items()])
            return values, sites.log_likelihood()

        self.arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        self.fingerprint = fingerprint(
            trace(survey, self.arrays, what="the NumPyro model", names=[])
        )
        self.structure = structure
        self.dimension, self.shapes = found["dimension"], tuple(found["shapes"])

    def __call__(self, z: Float[Array, " dimension"]) -> tuple[dict[str, Array], Float[Array, ""]]:
        """The sites' values, and the log likelihood of the observed and factor sites."""
        if jnp.shape(z) != (self.dimension,):
            raise InputError(f"z must have shape ({self.dimension},), not {jnp.shape(z)}.")
        sites = _run(self.structure, self.arrays, jnp.asarray(z, float))
        return sites.latent | sites.deterministic, sites.log_likelihood()


def _run(structure: tuple, arrays: list[Any], z: Float[Array, " dimension"] | None) -> "Sites":
    from rua_jax.variables.numpyro_sites import Sites

    tree, *slots = structure
    remaining = map(jnp.asarray, arrays)
    model, args, kwargs = tree.unflatten(
        next(remaining) if slot is None else slot.value for slot in slots
    )
    sites = Sites(z)
    sites.run(lambda: model(*args, **kwargs))
    return sites

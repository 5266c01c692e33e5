"""Many values of theta at once: from the prior's normal scores, and prepared for sampling."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.unknowns import Scores, Theta, theta_from_normal

# A theta costs about as much as this many model calls; on a CPU that makes chunks of up to 64.
CALLS_PER_THETA = 128


def unknown_count(inputs: Inputs) -> int:
    """The length of z."""
    return sum(block.size for block in inputs._blocks())


def _theta(inputs: Inputs, z: Scores) -> tuple[Theta, Float[Array, ""]]:
    return theta_from_normal(inputs._blocks(), z)


def settings_of(inputs: Inputs, thetas: Theta) -> joint.Setting:
    count = len(jax.tree.leaves(thetas)[0])
    chunk = chunk_size(count, CALLS_PER_THETA)
    return map_rows(eqx.Partial(joint.prepare, inputs), thetas, chunk, brief=True)


def settings_from_normal(
    inputs: Inputs, z: Float[ArrayLike, "n unknowns"]
) -> tuple[joint.Setting, Float[ArrayLike, " n"]]:
    """The settings, and their log prior weights: minus infinity where no distribution exists."""
    chunk = chunk_size(np.shape(z)[0], CALLS_PER_THETA)
    thetas, log_weights = map_rows(eqx.Partial(_theta, inputs), z, chunk, brief=True)
    settings = settings_of(inputs, thetas)
    return settings, arrays().where(settings.valid, log_weights, -np.inf)


def prior_remarks(valid_share: float) -> list[str]:
    text = f"{1 - valid_share:.0%} of the prior's draws gave no valid distribution"
    return [f"{text}. That is no fault: the rest was renormalised."] if valid_share < 0.995 else []


def spread_indices(available: int, wanted: int) -> np.ndarray:
    """Evenly spaced draws, since neighbours in a resampled population are related."""
    return np.arange(wanted) * available // wanted

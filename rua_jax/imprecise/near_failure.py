"""Likely points near failure: of the least safe of the safe samples, those of highest density."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.imprecise.box import Box, Place, Places
from rua_jax.imprecise.responses import Responses, Values
from rua_jax.kernels.random import Stream
from rua_jax.kernels.special import normal_log_pdf
from rua_jax.variables import joint


class NearFailure(NamedTuple):
    """Samples `x`, most likely first, each with the `unknowns` under which it was drawn.

    `g` is the component's value, and `log_density` the joint density of the random variables.
    """

    x: dict[str, Any]
    unknowns: dict[str, Any]
    g: Any
    log_density: Any


class Nearest:
    """For each component, the `count` least positive margins so far and their samples' numbers."""

    def __init__(self, components: int, count: int) -> None:
        self.margins = np.full((components, count), np.inf)
        self.numbers = np.zeros((components, count), int)

    def add(self, places: Int[np.ndarray, " n"], values: Values) -> None:
        for k, (margins, numbers) in enumerate(zip(self.margins, self.numbers, strict=True)):
            place, sample = np.nonzero((values[:, k] > 0) & (values[:, k] < margins.max()))
            pooled = np.concatenate([margins, values[place, k, sample]])
            kept = np.argpartition(pooled, len(margins) - 1)[: len(margins)]
            numbers[:] = np.concatenate([numbers, places[place] * values.shape[-1] + sample])[kept]
            margins[:] = pooled[kept]

    def likeliest(
        self, responses: Responses, places: Places, stream: Stream, count: int
    ) -> list[NearFailure]:
        box, found = responses.box, []
        redraw = eqx.Partial(_redraw, box, stream)
        chunk = chunk_size(self.numbers.shape[1], 16 + joint.dimension(box.inputs) ** 2)
        for margins, numbers in zip(self.margins, self.numbers, strict=True):
            x, theta, density = map_rows(
                redraw, (places[numbers // responses.samples], numbers), chunk
            )
            order = np.lexsort((margins, -density))
            best = order[np.isfinite(margins[order])][:count]
            x, theta = ({name: v[best] for name, v in part.items()} for part in (x, theta))
            found.append(NearFailure(x, theta, margins[best], density[best]))
        return found


def _redraw(
    box: Box, stream: Stream, at: tuple[Place, Array]
) -> tuple[dict[str, Array], dict[str, Array], Float[Array, ""]]:
    """A numbered sample, its unknowns and its log density.

    The density comes from the map from u, so it holds for every copula and conditional variable.
    """
    inputs, setting = box.inputs, box.setting(at[0])
    points = joint.random_points(inputs, stream, at[1], 1)
    x, _ = joint.evaluate(lambda x: x, inputs, setting, points)

    def random_part(u: Array) -> Array:
        sample, _ = joint.sample_from_normal(inputs, setting, u)
        return jnp.concatenate([sample[name].ravel() for name in joint._rows(inputs).names])

    u, density = jnp.concatenate([points.normal, ndtri(points.uniform)])[:, 0], jnp.zeros(())
    if len(u):
        density = normal_log_pdf(u).sum() - jnp.linalg.slogdet(jax.jacfwd(random_part)(u))[1]
    return {name: value[0] for name, value in x.items()}, setting.theta, density

"""Likely points near failure: of the least safe of the safe samples, those of highest density."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.imprecise.box import Places
from rua_jax.imprecise.responses import Responses, Values
from rua_jax.imprecise.rows import take
from rua_jax.kernels.random import Stream
from rua_jax.kernels.special import normal_log_pdf
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs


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
        inputs, found = responses.box.inputs, []
        redraw = eqx.Partial(_redraw, inputs, stream)
        for margins, numbers in zip(self.margins, self.numbers, strict=True):
            own, which = np.unique(numbers // responses.samples, return_inverse=True)
            settings = take(responses.box.settings(places[own]), which)
            chunk = chunk_size(len(numbers), 1 + joint.dimension(inputs) ** 2)
            x, density = map_rows(redraw, (settings, numbers), chunk, brief=True)
            order = np.lexsort((margins, -density))
            best = order[np.isfinite(margins[order])][:count]
            found.append(NearFailure(*take((x, settings.theta, margins, density), best)))
        return found


def _redraw(
    inputs: Inputs, stream: Stream, at: tuple[joint.Setting, Array]
) -> tuple[dict[str, Array], Float[Array, ""]]:
    """A numbered sample, and its log density.

    The density comes from the map from u, so it holds for every copula and conditional variable.
    """
    setting, number = at
    points, names = joint.random_points(inputs, stream, number, 1), joint._rows(inputs).names
    u = jnp.concatenate([points.normal, ndtri(points.uniform)])[:, 0]
    if not names:
        return joint.sample_from_normal(inputs, setting, u)[0], jnp.zeros(())

    def random_part(u: Array) -> tuple[Array, dict[str, Array]]:
        x, _ = joint.sample_from_normal(inputs, setting, u)
        return jnp.concatenate([x[name].ravel() for name in names]), x

    slopes, x = jax.jacfwd(random_part, has_aux=True)(u)
    return x, normal_log_pdf(u).sum() - jnp.linalg.slogdet(slopes)[1]

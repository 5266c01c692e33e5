"""Markov moves shaped by the population: Crank-Nicolson steps about a fitted Student mixture.

With a full step the move draws afresh from the mixture and can change mode; with a small one it
is a random walk. Student tails keep a particle from sticking where the fit is too thin.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rua_jax.kernels.fusion import compute_once, sums
from rua_jax.kernels.special import log

Points = Float[Array, "n d"]
# Inside this module the points lie along the last axis, where XLA vectorises.
Columns = Float[Array, "d n"]

_EM_STEPS = 12
_MOST_COMPONENTS = 4
_PARTICLES_PER_PARAMETER = 4
_VANGUARD_SHARE = 0.3
# Up to this many rows, sums written out are quicker than XLA's products and reductions.
_FEW_ROWS = 10


class Mixture(NamedTuple):
    log_weights: Float[Array, " k"]
    means: Float[Array, "k d"]
    roots: Float[Array, "k d d"]
    inverse_roots: Float[Array, "k d d"]
    log_scales: Float[Array, " k"]


def component_count(particles: int, dimension: int) -> int:
    parameters = (dimension + 1) * (dimension + 2) // 2
    affordable = particles // (_PARTICLES_PER_PARAMETER * parameters)
    return max(2, min(affordable, _MOST_COMPONENTS)) if particles >= 30 * dimension else 1


def _freedom(dimension: int) -> int:
    """Growing with the dimension keeps the acceptance rate high on a Gaussian target."""
    return dimension + 4


def _square_root(
    covariance: Float[Array, "d d"], effective: Float[Array, ""]
) -> tuple[Float[Array, "d d"], Float[Array, "d d"], Float[Array, ""]]:
    """A root, its inverse and its log determinant, with sampling noise taken out.

    Eigenvalues that noise alone could have spread from the median (the Marchenko-Pastur range)
    are made equal. Without this, moves in a hundred dimensions would have to be small.
    """
    scale = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 1e-32))
    values, vectors = jnp.linalg.eigh(covariance / scale / scale[:, None])
    spread, middle = jnp.sqrt(len(scale) / effective), values[len(scale) // 2]
    noise = (values >= middle * jnp.maximum(1 - spread, 0) ** 2) & (
        values <= middle * (1 + spread) ** 2
    )
    values = jnp.where(noise, jnp.sum(values * noise) / jnp.maximum(noise.sum(), 1), values)
    std = jnp.sqrt(jnp.maximum(values, 1e-15))
    root, inverse = scale[:, None] * vectors * std, (vectors / std).T / scale
    return root, inverse, jnp.log(scale * std).sum()


def _total(rows: Array) -> Array:
    return functools.reduce(jnp.add, rows) if len(rows) <= _FEW_ROWS else rows.sum(axis=0)


def _times(matrices: Float[Array, "k d d"], z: Float[Array, "#k d n"]) -> Float[Array, "k d n"]:
    if z.shape[1] > _FEW_ROWS // 2:
        return matrices @ z
    return _total(jnp.moveaxis(matrices[..., None] * z[:, None], 2, 0))


class _Place(NamedTuple):
    standard: Float[Array, "k d n"]
    shares: Float[Array, "k n"]
    log_density: Float[Array, " n"]


def _locate(mixture: Mixture, z: Columns) -> _Place:
    """The points in each component's standard coordinates, and its share of their density."""
    standard = _times(mixture.inverse_roots, z - mixture.means[..., None])
    # The density is a whole power of `remoteness`, which spares a logarithm for each component.
    freedom = _freedom(len(z))
    power = (freedom + len(z)) // 2
    remoteness = (1 + _total(standard.swapaxes(0, 1) ** 2) / freedom) * jnp.exp(
        (mixture.log_scales - mixture.log_weights) / power
    )[:, None]
    least = functools.reduce(jnp.minimum, remoteness)
    relative = (least / remoteness) ** power
    return _Place(standard, relative / _total(relative), log(_total(relative)) - power * log(least))


def _scatter(centred: Float[Array, "k d n"], shares: Float[Array, "k n"]) -> Float[Array, "k d d"]:
    dimension = centred.shape[1]
    if dimension * (dimension + 1) // 2 > _FEW_ROWS:
        return jnp.einsum("kin,kjn->kij", centred * shares[:, None], centred)
    rows, columns = np.triu_indices(dimension)
    products = [shares * centred[:, i] * centred[:, j] for i, j in zip(rows, columns, strict=True)]
    places = np.zeros((dimension, dimension), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return jnp.stack(jax.vmap(sums)(products), axis=1)[:, places]


def _refit(z: Columns, shares: Float[Array, "k n"], efficiency: Float[Array, ""]) -> Mixture:
    counts = shares.sum(axis=1) + 1e-3
    means = (shares @ z.T + 1e-3 * z.mean(axis=1)) / counts[:, None]
    centred = z - means[..., None]
    scatter = _scatter(centred, shares)
    # A component with few particles borrows the shape of the others.
    borrowed, pooled = len(z) + 2.0, scatter.sum(0) / z.shape[1]
    covariances = (scatter + borrowed * pooled) / (counts + borrowed)[:, None, None]
    roots = jax.vmap(_square_root)(covariances, (counts + borrowed) * efficiency)
    return Mixture(jnp.log(counts / counts.sum()), means, *roots)


def fit(z: Points, components: int, efficiency: Float[Array, ""]) -> Mixture:
    """By expectation-maximisation. `efficiency` is the share of `z` that counts as independent."""
    if components == 1:
        return _refit(z.T, jnp.ones((1, len(z))), efficiency)
    # Seeds far from each other reach a light, distant mode, which random seeds would miss.
    standard = (z - z.mean(axis=0)) / jnp.maximum(z.std(axis=0), 1e-16)
    distances = [((standard - standard[0]) ** 2).sum(axis=1)]
    for _ in range(components - 1):
        farthest = standard[jnp.argmax(jnp.stack(distances).min(axis=0))]
        distances.append(((standard - farthest) ** 2).sum(axis=1))
    shares = jax.nn.one_hot(jnp.argmin(jnp.stack(distances), axis=0), components, axis=0)

    def improve(shares: Array, _: None) -> tuple[Array, Mixture]:
        mixture = _refit(z.T, shares, efficiency)
        return _locate(mixture, z.T).shares, mixture

    _, history = lax.scan(improve, shares, length=_EM_STEPS)
    return jax.tree.map(lambda steps: steps[-1], history)


def with_vanguard(
    mixture: Mixture, z: Points, merit: Float[Array, " n"], efficiency: Float[Array, ""]
) -> Mixture:
    """Adds a wide component about the points of most merit, so that moves reach beyond them."""
    whole, widening = fit(z, 1, efficiency), (1 + 3 / z.shape[1]) ** 0.5
    best = lax.top_k(merit, max(len(z) // 10, 1))[1]
    vanguard = Mixture(
        jnp.log(jnp.array([_VANGUARD_SHARE])),
        z[best].mean(axis=0, keepdims=True),
        whole.roots * widening,
        whole.inverse_roots / widening,
        whole.log_scales + z.shape[1] * jnp.log(widening),
    )
    rest = mixture._replace(log_weights=mixture.log_weights + jnp.log1p(-_VANGUARD_SHARE))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), rest, vanguard)


def noise_width(dimension: int) -> int:
    """Standard normal numbers that one particle needs for a move."""
    return 2 * dimension + _freedom(dimension)


def _choose(probabilities: Float[Array, "k #n"], p: Float[Array, " n"]) -> Float[Array, "k 1 n"]:
    bounds = itertools.accumulate(probabilities[:-1])
    index = sum((bound < p for bound in bounds), jnp.zeros(len(p), int))
    return jax.nn.one_hot(index[None], len(probabilities), axis=0)


def propose(
    mixture: Mixture,
    z: Points,
    step: Float[Array, ""],
    normals: Float[Array, "n width"],
    uniforms: Float[Array, "n 3"],
) -> tuple[Points, Float[Array, " n"]]:
    """Candidates, by a move reversible for the mixture q, and log q(z) - log q(candidate)."""
    dimension, here = z.shape[1], _locate(mixture, z.T)
    origin = _choose(here.shares, uniforms[:, 0])
    standard = _total(origin * here.standard)
    # A Student variable is normal given its variance, so draw that variance first.
    variance = (_freedom(dimension) + _total(standard**2)) / _total(normals.T[dimension:] ** 2)
    moved = jnp.sqrt(1 - step**2) * standard + step * jnp.sqrt(variance) * normals.T[:dimension]
    anywhere = _choose(jnp.exp(mixture.log_weights)[:, None], uniforms[:, 1])
    target = jnp.where(uniforms[:, 2] < step, anywhere, origin)
    candidates = compute_once(
        lambda: _total(target * (mixture.means[..., None] + _times(mixture.roots, moved[None])))
    )
    return candidates.T, here.log_density - _locate(mixture, candidates).log_density

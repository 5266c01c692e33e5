"""Polyhedra in standard normal space: each is where `normals @ u >= offsets`, with unit normals."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from rua_jax.kernels import random, special
from rua_jax.kernels.compiling import jit

Normals = Float[Array, "pieces faces dimension"]
Offsets = Float[Array, "pieces faces"]

_SWEEPS = 300
_POINTS = 8192
# Lets a face repeat another, or depend on several.
_JITTER = 1e-12
_SHARED = 1e-4


def project(
    normals: Float[Array, "faces dimension"], offsets: Float[Array, " faces"], point: Array
) -> tuple[Float[Array, " dimension"], Float[Array, " faces"]]:
    """The polyhedron's nearest point, and the multiples of the normals that lead to it."""
    gaps = offsets - (normals * point).sum(axis=1)
    pulls, faces = jnp.maximum(gaps, 0), len(offsets)
    if faces > 1:
        gram = normals @ normals.T

        def relax(turn: Array, pulls: Array) -> Array:
            k = turn % faces
            return pulls.at[k].set(jnp.maximum(pulls[k] + gaps[k] - gram[k] @ pulls, 0))

        pulls = lax.fori_loop(0, _SWEEPS * faces, relax, jnp.zeros(faces))
    return point + (pulls[:, None] * normals).sum(axis=0), pulls


def inside(
    normals: Normals, offsets: Offsets, points: Float[Array, "n dimension"]
) -> Bool[Array, "pieces n"]:
    heights = (normals.reshape(-1, normals.shape[-1]) @ points.T).reshape(*offsets.shape, -1)
    return (heights >= offsets[..., None]).all(axis=1)


def _draw_inside(
    own: Float[Array, "faces dimension"], limits: Float[Array, " faces"], on_first: bool
) -> tuple[Float[Array, "n dimension"], Float[Array, " n"]]:
    """Weighted points of a polyhedron, or of its first face, drawn one face at a time."""
    faces, dimension = own.shape
    factor = jnp.linalg.cholesky(own @ own.T + _JITTER * jnp.eye(faces))
    chances = random.sobol(jnp.zeros(2, jnp.uint32), faces + dimension, _POINTS)

    def cut(face: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        along, weights = carry
        tail = special.ndtr((factor[face] @ along - limits[face]) / factor[face, face])
        drawn = -ndtri(jnp.maximum(tail * chances[face], 1e-305))
        return along.at[face].set(drawn), weights * tail

    along = jnp.zeros((faces, _POINTS)).at[0].set(limits[0] if on_first else 0.0)
    along, weights = lax.fori_loop(int(on_first), faces, cut, (along, jnp.ones(_POINTS)))
    basis, free = solve_triangular(factor, own, lower=True), ndtri(chances[faces:])
    return (free + basis.T @ (along - basis @ free)).T, weights


@jit
def piece_probability(normals: Normals, offsets: Offsets, k: Int[Array, ""]) -> Float[Array, "2"]:
    """That of piece k, and of the part of it that no earlier piece holds.

    The error is relative: a small piece is as accurate as a large one. A single face is exact.
    """
    order = jnp.argsort(-offsets[k])
    points, weights = _draw_inside(normals[k, order], offsets[k, order], on_first=False)
    taken = (inside(normals, offsets, points) & (jnp.arange(len(offsets)) < k)[:, None]).any(axis=0)
    return jnp.stack([weights.mean(), (weights * ~taken).mean()])


def exposed_face(
    normals: Normals, offsets: Offsets, k: Int[Array, ""], face: Int[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, " dimension"]]:
    """The normal density summed over the part of a face that bounds the union, and its centre."""
    pieces, faces = (jnp.arange(size) for size in offsets.shape)
    order = jnp.argsort(jnp.where(faces == face, -jnp.inf, -offsets[k].clip(max=1e300)))
    points, weights = _draw_inside(normals[k, order], offsets[k, order], on_first=True)
    # A face that two pieces share belongs to the earlier.
    others = offsets + jnp.where(pieces < k, -_SHARED, _SHARED)[:, None]
    weights *= ~(inside(normals, others, points) & (pieces != k)[:, None]).any(axis=0)
    flow = weights.mean() * jnp.exp(special.normal_log_pdf(offsets[k, face]))
    return jnp.where(flow > 0, flow, 0.0), weights @ points / weights.sum()

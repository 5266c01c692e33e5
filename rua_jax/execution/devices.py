"""One compiled program on every device, of this process and of others in `jax.distributed`."""

import functools
import zlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from rua_jax.errors import InputError
from rua_jax.execution.digests import digest
from rua_jax.execution.model import Model
from rua_jax.inspection import Unchanging
from rua_jax.kernels.compiling import on_every_core
from rua_jax.variables.inputs import Inputs

_AXIS = "devices"
_EACH, _ALL = PartitionSpec(_AXIS), PartitionSpec()


def _chosen_device() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def device_count() -> int:
    """Of the devices that share the work: all there are, or the one of `jax.default_device`."""
    return jax.device_count() if _chosen_device() is None else 1


def on_same_device(function: Callable) -> Callable:
    """For another thread, which would not see this one's `jax.default_device`."""
    device = _chosen_device()

    def call(*arguments: Any) -> Any:
        with jax.default_device(device):
            return function(*arguments)

    return call


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (_AXIS,))


def _on_each(work: Callable, mesh: Mesh, common: PyTree, shares: PyTree, mark: Any) -> PyTree:
    arrays, rest = eqx.partition(common, eqx.is_array)
    several = mesh.is_multi_process

    def own(arrays: PyTree, shares: PyTree, mark: Any) -> PyTree:
        values = work(eqx.combine(arrays, rest), *jax.tree.map(lambda leaf: leaf[0], shares))
        if several:
            return lax.all_gather((values, mark[0]), _AXIS)
        return jax.tree.map(lambda leaf: leaf[None], (values, mark[0]))

    return jax.shard_map(
        own,
        mesh=mesh,
        in_specs=(_ALL, _EACH, _EACH),
        out_specs=_ALL if several else _EACH,
        check_vma=False,
    )(arrays, shares, mark)


@functools.lru_cache(maxsize=256)
def _code_checksum(structure: Unchanging) -> int:
    """A number that a user's function closes over is in its code, and not among the arrays."""
    parts = structure.value
    shapes = next((own.layout.shapes for own in parts if isinstance(own, Inputs)), ())
    blank = jax.tree.map(lambda a: jnp.zeros_like(a) if eqx.is_array(a) else a, parts)
    return zlib.crc32(digest(blank, shapes).encode())


def _checksum(tree: PyTree) -> int:
    def is_users(node: Any) -> bool:
        return isinstance(node, Model | Inputs)

    parts = list(filter(is_users, jax.tree.leaves(tree, is_leaf=is_users)))
    total = _code_checksum(Unchanging(parts, jax.tree.structure(parts)))  # type: ignore[arg-type]
    for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_array_like)):
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(
            leaf.dtype, jax.dtypes.prng_key
        )
        total = zlib.crc32(
            np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes(), total
        )
    return total


def on_each_device(work: Callable, common: PyTree, shares: tuple, brief: bool) -> PyTree:
    """`work(common, *share)`, where `shares` and the result have a first axis for the devices.

    Every process passes all the shares, and gets all the values.
    """
    mesh = _mesh()
    mark = np.full(mesh.size, _checksum((common, shares)) if mesh.is_multi_process else 0)

    def placed(leaf: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(
            leaf.shape, NamedSharding(mesh, _EACH), leaf.__getitem__
        )

    compiled = on_every_core(_on_each, brief)
    values, marks = jax.tree.map(
        np.asarray, compiled(work, mesh, common, *jax.tree.map(placed, (shares, mark)))
    )
    if (marks != marks[0]).any():
        raise InputError(
            "The processes are not running the same analysis. Give each the same model, inputs, "
            "data and key, on the same kind of device. To let each do its own work, call it "
            "inside `with jax.default_device(jax.local_devices()[0]):`."
        )
    return values

"""Arrays on several devices, on one host or several."""

import functools
import zlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from siita_jax.errors import InputError

AXIS = "devices"
SHARDED, REPLICATED = PartitionSpec(AXIS), PartitionSpec()


def is_writer() -> bool:
    """Of several processes running the same command, only the first writes files."""
    return jax.process_index() == 0


def wait_for_all() -> None:
    if jax.process_count() > 1:
        require_same_on_all_hosts((), mesh_of(jax.devices()))


def mesh_of(devices: Sequence[Any] | None) -> Mesh | None:
    return None if devices is None or list(devices) == jax.devices()[:1] else Mesh(np.array(devices), (AXIS,))


def place(tree: Any, mesh: Mesh, spec: Any) -> Any:
    """Each process passes the same host arrays, and puts only its own devices' parts on them."""

    def put(spec: PartitionSpec, leaf: Any) -> jax.Array:
        if getattr(leaf, "sharding", None) == (sharding := NamedSharding(mesh, spec)):
            return leaf
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(lambda own, part: jax.tree.map(functools.partial(put, own), part), spec, tree)


def local(tree: Any) -> Any:
    """This process's copy of the results, whole."""

    def copy(leaf: jax.Array) -> jax.Array:
        if not leaf.is_fully_replicated:
            whole = NamedSharding(leaf.sharding.mesh, REPLICATED)  # type: ignore[attr-defined]
            return jax.device_put(np.asarray(leaf if leaf.is_fully_addressable else jax.device_put(leaf, whole)))
        own = leaf.addressable_data(0)
        return jax.device_put(np.asarray(own), own.device if len(leaf.sharding.device_set) == 1 else None)

    return jax.tree.map(copy, tree)


def require_same_on_all_hosts(tree: Any, mesh: Mesh | None) -> None:
    """Each host takes its share from its own copy, so copies that differ would be mixed without a sign."""
    if mesh is None or not mesh.is_multi_process:
        return
    checksum = 0
    for leaf in jax.tree.leaves(tree):
        checksum = zlib.crc32(np.ascontiguousarray(leaf).data, checksum)
    checksums = place(np.full(mesh.size, checksum, np.uint32), mesh, SHARDED)
    if local(jax.jit(jnp.ptp, out_shardings=NamedSharding(mesh, REPLICATED))(checksums)):
        raise InputError("The hosts differ in their input. Give all the same flags, data, model and output folder.")

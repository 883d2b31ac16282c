"""Sharing each step's entries among devices, on one host or several."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from siita_jax.algebra.compilation import bucket, is_traced
from siita_jax.algebra.entries import Entries
from siita_jax.algebra.shards import AXIS
from siita_jax.errors import InputError
from siita_jax.streams.stream import Stream

SHARDED, REPLICATED = PartitionSpec(AXIS), PartitionSpec()


def is_writer() -> bool:
    """Of several processes running the same command, only the first writes files."""
    return jax.process_index() == 0


def wait_for_all() -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("siita")


def mesh_of(devices: Sequence[Any] | None) -> Mesh | None:
    return None if devices is None or list(devices) == jax.devices()[:1] else Mesh(np.array(devices), (AXIS,))


def deal(stream: Stream, devices: int) -> Stream:
    """Deal each step's entries round the devices, topped up with weight 0 so that all share the offsets."""
    xp: Any = jnp if is_traced(stream) else np
    old, (indices, values, weights) = xp.asarray(stream.offsets), stream.entries
    offsets = xp.append(0, xp.cumsum(-(-xp.diff(old) // devices))).astype(np.int32)
    places = xp.arange(bucket(len(values) // devices + stream.steps))
    step = xp.minimum(xp.searchsorted(offsets, places, side="right") - 1, stream.steps - 1)
    source = old[step] + (places - offsets[step]) * devices + xp.arange(devices)[:, None]
    inside = (source < old[step + 1]).ravel()
    source = source.ravel() * inside
    weights = xp.ones_like(values) if weights is None else weights
    indices, values, weights = (xp.asarray(column)[source] for column in (indices, values, weights))
    longest = stream.longest // devices + 2  # A pass spans two steps, and each may have been topped up.
    return Stream(Entries(indices, values, weights * inside), offsets, longest, stream.chunk, AXIS)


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
            return jax.device_put(
                np.asarray(leaf) if leaf.is_fully_addressable else multihost_utils.process_allgather(leaf, tiled=True)
            )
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


def _is_stream(node: Any) -> bool:
    return isinstance(node, Stream)


def placed(arguments: Any, mesh: Mesh | None) -> Any:
    """`arguments` on their devices: streams dealt and sharded, all else replicated."""
    if mesh is None:
        return jax.device_put(arguments)

    def put(node: Any) -> Any:
        if not _is_stream(node):
            return place(node, mesh, REPLICATED)
        dealt = deal(node, mesh.size)
        return dataclasses.replace(
            dealt, entries=place(dealt.entries, mesh, SHARDED), offsets=place(dealt.offsets, mesh, REPLICATED)
        )

    return jax.tree.map(put, arguments, is_leaf=_is_stream)


def over(
    mesh: Mesh | None, function: Callable[..., Any], state_specs: Callable[[Any], Any] | None = None
) -> Callable[..., Any]:
    """`function` for `placed` arguments. Its windows add up their sums across the devices.

    With `state_specs`, its first argument and the first of its two results are a state that is cut as those say.
    """
    if mesh is None:
        return function

    def spec(node: Any) -> Any:
        return dataclasses.replace(node, entries=SHARDED, offsets=REPLICATED) if _is_stream(node) else REPLICATED

    def sharded(*arguments: Any) -> Any:
        specs = jax.tree.map(spec, arguments, is_leaf=_is_stream)
        results: Any = REPLICATED
        if state_specs is not None:
            specs, results = (state_specs(arguments[0]), *specs[1:]), (state_specs(arguments[0]), REPLICATED)
        return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=results, check_vma=False)(*arguments)

    return sharded

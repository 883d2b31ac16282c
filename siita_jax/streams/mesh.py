"""Sharing each step's entries among devices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from siita_jax.backend.arrays import is_traced
from siita_jax.backend.compilation import bucket
from siita_jax.backend.devices import AXIS, REPLICATED, SHARDED, place
from siita_jax.backend.entries import Entries
from siita_jax.streams.stream import Stream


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

"""The choice between the two ways to run a function that is written on `xp`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from siita_jax.backend import devices as meshes
from siita_jax.backend.arrays import hosted, is_traced, pad_rows
from siita_jax.backend.compilation import bucket, compiled, current_platform, is_tracing

Choice = TypeVar("Choice")
_COMPILED_PIECE = 2**14  # One program then serves any number of rows.


def _host_serves(arguments: Any = ()) -> bool:
    """On one CPU device, with nothing to trace."""
    leaves = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    if current_platform() != "cpu" or is_traced(leaves) or is_tracing():
        return False
    return all(len(leaf.sharding.device_set) == 1 for leaf in leaves)


class Route(NamedTuple):
    """Where a job runs: on the host, as a program on one device, or as a program on a `mesh` of them."""

    mesh: Mesh | None = None
    is_host: bool = False

    @classmethod
    def of(cls, devices: Sequence[Any] | None = None, is_on_xp: bool = True) -> "Route":
        mesh = meshes.mesh_of(devices)
        return cls(mesh, is_on_xp and mesh is None and _host_serves())

    @property
    def axis(self) -> str | None:
        return None if self.mesh is None else meshes.AXIS

    def capacity(self, count: int, smallest: int = 64) -> int:
        """Rows for a table of `count`. A program gets one of few sizes, so that it is reused."""
        return max(int(count), 1) if self.is_host else bucket(int(count), smallest)

    def preallocated(self, now: int, needed: int, smallest: int) -> int:
        """Rows for a table that a job will add to. The host adds rows as it goes, which saves a copy."""
        return now if self.is_host else max(now, bucket(int(needed), smallest))

    def either(self, on_the_host: Choice, for_programs: Choice) -> Choice:
        return on_the_host if self.is_host else for_programs

    def runnable(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return hosted(function) if self.is_host else compiled(function)

    def replicated(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """As `runnable`. Each device of a mesh gets all the arguments, and the function shares out the work."""
        if (mesh := self.mesh) is None:
            return self.runnable(function)
        whole = meshes.REPLICATED
        run = compiled(jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False))

        def on_mesh(*arguments: Any) -> Any:
            meshes.require_same_on_all_hosts(arguments, mesh)
            return meshes.local(run(*meshes.place(arguments, mesh, whole)))

        return on_mesh


def hosted_or_compiled(function: Callable[..., Any], **jit_arguments: Any) -> Callable[..., Any]:
    """For a function on `xp`. Where the host serves, the results are NumPy arrays."""
    as_program = compiled(function, **jit_arguments)
    return lambda *arguments: (hosted(function) if _host_serves(arguments) else as_program)(*arguments)


def _mesh_holding(tree: Any) -> Mesh | None:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((getattr(a.sharding, "mesh", None) for a in arrays if not a.is_fully_replicated), None)


def in_pieces(function: Callable[..., Any], host_piece: int | None) -> Callable[..., Any]:
    """`function(state, rows, side)` for any number of `rows`, a pytree; its result has a row for each.

    A function on `xp` gives a `host_piece`, the number of rows that the host should take at once.
    """

    @functools.cache
    def program_for(mesh: Mesh | None) -> Callable[..., Any]:
        """From a state that is cut among a mesh, every device gets all the results."""
        return compiled(function, out_shardings=NamedSharding(mesh, meshes.REPLICATED)) if mesh else compiled(function)

    def run(state: Any, rows: Any, side: Any) -> Any:
        if is_traced((state, rows, side)):
            return program_for(None)(state, rows, side)
        count, is_host = len(jax.tree.leaves(rows)[0]), host_piece and _host_serves(state)
        if host_piece and is_host:
            size, on_piece = min(host_piece, max(count, 1)), hosted(function)
        else:
            size, mesh = min(bucket(count), _COMPILED_PIECE), _mesh_holding(state)
            on_piece, side = program_for(mesh), side if mesh else jax.device_put(side)

        def piece(first: int) -> Any:
            own = jax.tree.map(lambda column: column[first : first + size], rows)
            return own if is_host and count else jax.tree.map(lambda column: pad_rows(column, size), own)

        results = [on_piece(state, piece(first), side) for first in range(0, max(count, 1), size)]
        return (jnp if is_traced(results) else np).concatenate(results)[:count]

    return run

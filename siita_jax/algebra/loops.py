"""Loops whose length is known only at run time, and that can still be differentiated."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

Carry = TypeVar("Carry")


def repeat(count: ArrayLike, bound: int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop(0, count, body, carry)`, for a traced `count` of at most `bound`.

    The work follows `count`. Reverse mode needs a fixed length, so under differentiation alone the loop
    becomes a scan over `bound` guarded iterations.
    """
    leaves, structure = jax.tree.flatten(carry)
    leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]

    def flat_body(index: Array, *before: Array) -> list[Array]:
        after = jax.tree.leaves(body(index, jax.tree.unflatten(structure, before)))
        return [jnp.asarray(new, old.dtype) for new, old in zip(after, before)]

    # A custom derivative cannot close over traced values, so the body's become arguments.
    traced = jax.make_jaxpr(flat_body)(jnp.int32(0), *leaves)
    jaxpr = traced.jaxpr

    def advance(index: Array, values: list[Array], constants: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, constants, jnp.asarray(index, jnp.int32), *values)

    @jax.custom_jvp
    def run(count: Array, values: list[Array], constants: list[Array]) -> list[Array]:
        return lax.fori_loop(jnp.int32(0), count, lambda i, now: advance(i, now, constants), values)

    def run_bounded(count: Array, values: list[Array], constants: list[Array]) -> list[Array]:
        def guarded(now: list[Array], i: Array) -> tuple[list[Array], None]:
            return lax.cond(i < count, lambda: advance(i, now, constants), lambda: now), None

        return lax.scan(guarded, values, jnp.arange(bound, dtype=jnp.int32))[0]

    run.defjvp(lambda primals, tangents: jax.jvp(run_bounded, primals, tangents))
    constants = [jnp.asarray(constant) for constant in traced.consts]
    return jax.tree.unflatten(structure, run(jnp.asarray(count, jnp.int32), leaves, constants))


def when(condition: ArrayLike, action: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `action` only if `condition` holds. Unlike `lax.cond`, it updates large arrays in place."""
    return repeat(condition, 1, lambda _, now: action(now), carry)


def over_chunks(count: ArrayLike, bound: int, size: int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Call `body(first position, carry)` for each run of `size` positions among the first `count`."""
    chunks = (jnp.asarray(count) + size - 1) // size
    return repeat(chunks, -(-bound // size), lambda chunk, now: body(chunk * size, now), carry)


def after(result: Array, count: Array) -> Array:
    """`count`, made to depend on an earlier loop's `result`.

    If one loop reads a table that the next overwrites, and nothing orders the two, XLA copies the whole table.
    """
    return jnp.where(jnp.isnan(result.ravel()[0]), 0, count)


def all_finite(tree: Any) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def select(condition: Array, chosen: Carry, otherwise: Carry) -> Carry:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def by_chunks(function: Callable[..., Any], count: ArrayLike, size: int, *tables: Array) -> Any:
    """`function(*tables)`, which must work row by row, on the first `count` rows and few of the others."""
    room = len(tables[0])
    size = min(size, room)

    def fill(first: Array, results: Any) -> Any:
        parts = function(*(lax.dynamic_slice_in_dim(table, first, size) for table in tables))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0), results, parts)

    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(function, *tables))
    return over_chunks(count, room, size, fill, zeros)

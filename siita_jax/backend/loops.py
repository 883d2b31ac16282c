"""Loops and branches that run in a program or on the host, and can be differentiated whatever their length."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from siita_jax.backend.arrays import on_host, xp
from siita_jax.backend.compilation import tuning
from siita_jax.backend.threads import MOST_SIDE_BY_SIDE, beside

Carry = TypeVar("Carry")
_MOST_SELECTED = 2**22  # Numbers. With more, an accelerator is taken to wait for its host sooner than copy them.


def iterate(count: Any, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop(0, count, body, carry)`."""
    if not on_host():
        return lax.fori_loop(0, count, body, carry)
    for index in np.arange(int(count), dtype=np.int32):
        carry = body(index, carry)
    return carry


def scan(body: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, length: int) -> tuple[Carry, Any]:
    """`lax.scan` over the numbers below `length`."""
    if not on_host():
        return lax.scan(body, carry, jnp.arange(length))
    outputs = []
    for index in np.arange(length, dtype=np.int32):
        carry, output = body(carry, index)
        outputs.append(output)
    return carry, jax.tree.map(lambda *steps: np.stack(steps), *outputs)


@custom_vmap
def _for_any(condition: Array) -> Array:
    return condition


@_for_any.def_vmap
def _over_the_batch(_: int, __: Any, condition: Array) -> tuple[Array, bool]:
    return _for_any(condition.any()), False


def _had_better_select(carry: Any) -> bool:
    return tuning().waits_to_branch and sum(map(jnp.size, jax.tree.leaves(carry))) <= _MOST_SELECTED


def branch(condition: Any, then: Callable[[], Carry], otherwise: Carry, is_usual: bool = False) -> Carry:
    """An accelerator does work that `is_usual` in any case, and discards it if the condition fails."""
    if on_host():
        return then() if condition else otherwise
    if is_usual and _had_better_select(otherwise):
        return select(condition, then(), otherwise)
    # Under `vmap`, a plain `cond` would compute `then` even if no member of the batch wanted it.
    return lax.cond(_for_any(condition), lambda: select(condition, then(), otherwise), lambda: otherwise)


def _without_closure(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list[Array]]:
    """`function` with the arrays that it closes over as a first argument, and those arrays.

    A custom derivative cannot close over traced values, and `jax.closure_convert` leaves the whole numbers behind.
    """
    traced = jax.make_jaxpr(function)(*examples)
    jaxpr = traced.jaxpr
    return lambda *arguments: jax.core.eval_jaxpr(jaxpr, *arguments), list(map(jnp.asarray, traced.consts))


def _bounded(step: Callable[[Carry, Any], tuple[Carry, None]], bound: int, carry: Carry) -> Carry:
    return (step(carry, np.int32(0)) if bound == 1 else lax.scan(step, carry, np.arange(bound, dtype=np.int32)))[0]


def repeat(
    count: ArrayLike, bound: int, body: Callable[[Array, Carry], Carry], carry: Carry, is_usual: bool = False
) -> Carry:
    """`iterate`, for a traced `count` of at most `bound`.

    The work follows `count`. Reverse mode needs a fixed length, so under differentiation alone the loop
    becomes a scan over `bound` guarded iterations. Where it `is_usual` to reach the bound, an accelerator always does.
    """
    if on_host():
        return iterate(count, body, carry)
    leaves, structure = jax.tree.flatten(carry)
    leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]

    def flat_body(index: Array, *before: Array) -> list[Array]:
        after = jax.tree.leaves(body(index, jax.tree.unflatten(structure, before)))
        return [jnp.asarray(new, old.dtype) for new, old in zip(after, before)]

    advance, constants = _without_closure(flat_body, np.int32(0), *leaves)

    @jax.custom_jvp
    def run(count: Array, values: list[Array], constants: list[Array]) -> list[Array]:
        if not (is_usual and _had_better_select(values)):
            return lax.fori_loop(np.int32(0), count, lambda i, now: advance(constants, i, *now), values)

        def selected(now: list[Array], i: Any) -> tuple[list[Array], None]:
            return select(i < count, advance(constants, i, *now), now), None

        return _bounded(selected, bound, values)

    def run_bounded(count: Array, values: list[Array], constants: list[Array]) -> list[Array]:
        def guarded(now: list[Array], i: Any) -> tuple[list[Array], None]:
            return lax.cond(i < count, lambda: advance(constants, i, *now), lambda: now), None

        return _bounded(jax.checkpoint(guarded), bound, values)  # Saving only the carry halves the compiling.

    run.defjvp(lambda primals, tangents: jax.jvp(run_bounded, primals, tangents))
    return jax.tree.unflatten(structure, run(jnp.asarray(count, jnp.int32), leaves, constants))


def when(condition: ArrayLike, action: Callable[[Carry], Carry], carry: Carry, is_usual: bool = False) -> Carry:
    """Apply `action` only if `condition` holds. Unlike `branch`, it updates large arrays in place."""
    return repeat(condition, 1, lambda _, now: action(now), carry, is_usual)


def over_chunks(count: ArrayLike, bound: int, size: int, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Call `body(first position, carry)` for each run of `size` positions among the first `count`.

    A program whose `bound` fits one run has no loop, so it makes that call even for a `count` of 0.
    """
    if 0 < bound <= size and not on_host():
        return body(jnp.int32(0), carry)
    chunks = (xp.asarray(count) + size - 1) // size
    return repeat(chunks, -(-bound // size), lambda chunk, now: body(chunk * size, now), carry)


def alongside(job: Callable[[], Carry], rows: int) -> Callable[[], Carry]:
    """Returns a function that gives the job's result. The host starts on it at once, unless its rows are very many."""
    return beside(job, on_host() and rows <= MOST_SIDE_BY_SIDE)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def all_finite(tree: Any) -> Array:
    return xp.stack([True, *(xp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree) if not is_key(leaf))]).all()


def select(condition: Array, chosen: Carry, otherwise: Carry) -> Carry:
    if on_host() and not np.ndim(condition):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)

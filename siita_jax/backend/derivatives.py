"""Derivatives of a long program by a few of its inputs, such as a learner's options."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from siita_jax.backend.arrays import on_host

Result = TypeVar("Result")
_FEW = 8  # Numbers. Each costs about one more run.


def forward_if_few(function: Callable[[], Result]) -> Result:
    """`function()`. Its derivatives by a few of the numbers that it closes over are taken in forward mode.

    `jax.grad` then only multiplies by that Jacobian. Reversing a stream's nested loops takes minutes to compile.
    """
    if on_host():
        return function()
    traced, like = jax.make_jaxpr(function, return_shape=True)()

    def evaluated(inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    def with_tangents(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
        moving = {n: own for n, own in enumerate(tangents[0]) if not isinstance(own, SymbolicZero)}
        point, unflatten = ravel_pytree({n: primals[0][n] for n in moving})
        change = ravel_pytree(moving)[0]

        def along(direction: Array) -> tuple[list[Array], list[Array]]:
            def at(numbers: Array) -> list[Array]:
                return evaluated(list((dict(enumerate(primals[0])) | unflatten(numbers)).values()))

            return jax.jvp(at, (point,), (direction,))

        if len(point) > _FEW:
            return along(change)

        def column(direction: Array) -> tuple[list[Array], list[Array | None]]:
            results, slopes = along(direction)
            return results, [None if slope.dtype == jax.dtypes.float0 else slope for slope in slopes]

        results, jacobian = jax.lax.map(column, jnp.eye(len(point), dtype=point.dtype))
        results = [stacked[0] for stacked in results]
        return results, [
            zero_from_primal(result, symbolic_zeros=True)
            if rows is None
            else jnp.tensordot(change.astype(rows.dtype), rows, 1)
            for result, rows in zip(results, jacobian)
        ]

    run = jax.custom_jvp(evaluated)
    run.defjvp(with_tangents, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(like), run(list(map(jnp.asarray, traced.consts))))

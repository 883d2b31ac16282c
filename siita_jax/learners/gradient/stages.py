"""Any model, cut in two: the work that does not depend on the cells, such as A·U, and the rest.

A step is read in chunks. The first stage, and its gradient, then run once for all of them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from siita_jax.algebra.side import Side

Stages = tuple[Callable[..., Any], Callable[..., Array]]  # The `prepare` and `score` of a `Scoring`.


def _reads(equation: Any) -> set[Any]:
    return {variable for variable in equation.invars if not hasattr(variable, "val")}  # A literal has a value.


def _cut(model: Callable[[Any, Array], Array], params: Any, indices: Array) -> Stages:
    traced = jax.make_jaxpr(model)(params, indices)
    program, first, second = traced.jaxpr, [], []
    learned, late = set(program.invars[:-1]), {program.invars[-1]}
    for equation in program.eqns:
        reads, has_slope = _reads(equation), all(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars)
        if reads & late or equation.effects or (reads & learned and not has_slope):
            second.append(equation)
            late.update(equation.outvars)
        elif reads & learned:
            first.append(equation)
            learned.update(equation.outvars)
        else:  # A constant, which either stage may need.
            first.append(equation)
            second.append(equation)
    used = (variable for equation in second for variable in equation.invars)
    passed = list(dict.fromkeys(v for v in (*used, *program.outvars) if not hasattr(v, "val") and v in learned))
    info = program.debug_info.with_unknown_names()
    prepare = program.replace(invars=program.invars[:-1], eqns=first, outvars=passed, debug_info=info)
    score = program.replace(invars=[*passed, program.invars[-1]], eqns=second, debug_info=info)
    return (
        lambda params, side: (jax.core.eval_jaxpr(prepare, traced.consts, *jax.tree.leaves(params)), []),
        lambda shared, rows, indices, side: jax.core.eval_jaxpr(score, traced.consts, *shared, indices)[0],
    )


def in_two_stages(model: Callable[[Any, Array, Side], Array], params: Any, indices: Array, side: Side) -> Stages:
    """For chunks that are shaped like `indices`."""
    try:
        return _cut(lambda params, indices: model(params, indices, side), params, indices)
    except AttributeError:  # JAX may rename the parts of a jaxpr. That costs speed, and never a fit.
        return lambda params, side: (params, []), lambda params, rows, indices, side: model(params, indices, side)

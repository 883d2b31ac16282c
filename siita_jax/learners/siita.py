"""SIITA and NN-SIITA (Nimishakavi, Mishra, Gupta and Talukdar, CIKM 2018)."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from siita_jax import limits
from siita_jax.algebra import tucker
from siita_jax.algebra.compilation import compiled
from siita_jax.algebra.entries import Window
from siita_jax.algebra.loops import all_finite, select
from siita_jax.algebra.moments import Moments, merge, moments_of, no_moments
from siita_jax.algebra.side import Side
from siita_jax.algebra.tucker import EntryLoss, Params, Penalty
from siita_jax.errors import InputError
from siita_jax.learners import siita_scaling as scaling
from siita_jax.learners.base import Info, Learner, assemble, embed, require, seeds_of
from siita_jax.learners.layout import Layout

Start = Literal["scaled", "unit", "uniform"]


class SiitaState(NamedTuple):
    params: Params
    opt_state: optax.OptState
    values: Moments
    drawn_core: Array  # While the core still equals this, the caller has not supplied a start.
    seed: Array
    layout: Layout


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _line_search_loss(params: Params, window: Window, side: Side, l2: Penalty, entry_loss: EntryLoss) -> Array:
    """The loss, differentiable in `params` through the chunked kernel, for optimizers that probe it."""
    return tucker.loss(params, window, side, l2, entry_loss)


@_line_search_loss.defjvp
def _line_search_slope(entry_loss: EntryLoss, primals: Any, tangents: Any) -> tuple[Array, Array]:
    params, window, side, l2 = primals
    value, gradient = tucker.loss_and_gradient(params, window, side, l2, entry_loss)
    return value, optax.tree.vdot(gradient, tangents[0])


def siita(
    rank: limits.Rank = 3,
    optimizer: optax.GradientTransformation | None = None,
    inner_steps: int = 10,
    l2_factors: float | Sequence[float] | Array = 0.0,
    l2_core: float | Array = 0.0,
    project: Callable[[Params], Params] | None = None,
    *,
    start: Start | None = None,
    relative_step: float | Array = scaling.RELATIVE_STEP,
    entry_loss: EntryLoss = tucker.half_squared_error,
) -> Learner:
    """Inductive Tucker completion by gradient steps on each time step's new entries.

    It minimises ½‖P_Ω(X − G ×₁ A₁U₁ … ×ₙ AₙUₙ)‖² + λ_g‖G‖² + Σ λₙ‖Uₙ‖², all blocks moving together.

    >>> learner = siita(rank=(3, 3, 2), optimizer=optax.sgd(1e-3), l2_factors=0.1)
    >>> state = learner.init(jax.random.key(0), (50, 40, 7))
    >>> state.params.core.shape
    (3, 3, 2)

    Args:
      rank: one for all modes, or one per mode.
      optimizer: any optax optimizer; `optax.sgd` is the paper's. By default, Adam with each parameter's
        step scaled to the values and features.
      inner_steps: K, the optimizer steps per time step.
      l2_factors: λₙ, one for all modes or one per mode.
      l2_core: λ_g.
      project: applied to the start and after every inner step.
      start: "scaled" predicts the mean of the first step's values, "unit" predicts 1, and "uniform" is the
        authors' U[0, 1). By default "scaled", or "unit" with an `optimizer`, whose steps are left exact.
      relative_step: the default optimizer's step, as a share of the values' spread.
      entry_loss: the loss of (predictions, values), elementwise.
    """
    start = start or ("scaled" if optimizer is None else "unit")
    require(lambda name: str(name) in ("scaled", "unit", "uniform"), start, "start", "scaled, unit or uniform")
    require(lambda k: k >= 1, inner_steps, "inner_steps", "at least 1")
    require(lambda step: step > 0, relative_step, "relative_step", "positive")
    for name, penalty in (("l2_factors", l2_factors), ("l2_core", l2_core)):
        require(lambda weight: weight >= 0, penalty, name, "zero or more")
    rule = optax.with_extra_args_support(optax.adam(relative_step) if optimizer is None else optimizer)
    feasible = project or (lambda params: params)

    def penalty_for(order: int) -> Penalty:
        weights = jnp.asarray(l2_factors)
        if weights.shape not in ((), (order,)):
            raise InputError(f"`l2_factors` has {weights.size} numbers, but the tensor has {order} modes.")
        return Penalty(l2_core, jnp.broadcast_to(weights, order))

    def init(key: Array, layout: Layout, side: Side) -> SiitaState:
        ranks = limits.ranks_per_mode(rank, len(side))
        limits.check_core(ranks)
        limits.check_memory(4 * sum(map(math.prod, scaling.factor_shapes(ranks, layout.capacity, side))))
        penalty_for(len(side))
        draw = scaling.uniform_start if start == "uniform" else scaling.unit_start
        params = feasible(draw(key, ranks, layout.capacity, side))
        return SiitaState(params, rule.init(params), no_moments(), params.core, seeds_of(key), layout)

    def update(state: SiitaState, window: Window, side: Side) -> tuple[SiitaState, Info]:
        l2 = penalty_for(len(side))
        values = merge(state.values, moments_of(window))
        params = Params(state.params.core, tuple(state.params.factors))
        if start == "scaled":
            untouched = jnp.all(params.core == state.drawn_core)
            scaled = feasible(params._replace(core=scaling.scaled_core(params.core, values)))
            params = select(untouched, scaled, params)
        units, loss_unit = scaling.step_units(params, list(map(scaling.feature_units, side)), values)

        def inner_step(_: Array, carry: tuple[Params, optax.OptState]) -> tuple[Params, optax.OptState]:
            params, opt_state = carry
            value, gradient = tucker.loss_and_gradient(params, window, side, l2, entry_loss)
            if optimizer is None:
                relative = jax.tree.map(lambda g, unit: g * (unit / loss_unit), gradient, units)
                change, opt_state = rule.update(relative, opt_state, params)
                change = jax.tree.map(jnp.multiply, change, units)
            else:
                change, opt_state = rule.update(
                    gradient,
                    opt_state,
                    params,
                    value=value,
                    grad=gradient,
                    value_fn=lambda trial: _line_search_loss(trial, window, side, l2, entry_loss),
                )
            moved = optax.apply_updates(params, change)
            # A projection could turn an overflow into a zero, and hide the divergence.
            return moved if project is None else select(all_finite(moved), project(moved), moved), opt_state

        params, opt_state = lax.fori_loop(0, inner_steps, inner_step, (params, state.opt_state))
        loss = tucker.loss(params, window, side, l2, entry_loss)
        finite = all_finite((params, values, loss))
        kept = params._replace(factors=type(state.params.factors)(params.factors))
        new = state._replace(params=kept, opt_state=opt_state, values=values)
        return select(finite, new, state), Info(loss, ~finite)

    fresh, projected = compiled(init), compiled(feasible)

    def grow(state: SiitaState, layout: Layout, side: Side) -> SiitaState:
        if (layout.capacity, layout.widths) != (state.layout.capacity, state.layout.widths):
            roomy = embed(state, fresh(jax.random.key(0), layout, side))
        else:
            roomy = state
        random = np.random.default_rng([*np.asarray(state.seed).tolist(), *layout.shape.tolist()])
        factors = []
        for mode, factor in enumerate(map(np.array, roomy.params.factors)):
            old = state.layout.widths[mode] or int(state.layout.shape[mode])
            added = factor[old : layout.widths[mode] or layout.shape[mode]]
            if layout.widths[mode]:  # A new feature must not move the predictions made so far.
                added[:] = 0
            elif start == "uniform":
                added[:] = random.random(added.shape)
            else:  # A new row starts as a typical one.
                added[:] = factor[:old].mean(0)
            factors.append(factor)
        grown = projected(Params(roomy.params.core, tuple(factors)))
        learned = [
            np.asarray(u)[: width or rows]
            for u, width, rows in zip(state.params.factors, state.layout.widths, state.layout.shape.tolist())
        ]
        return roomy._replace(params=jax.device_put(embed(Params(state.params.core, tuple(learned)), grown)))

    return assemble(
        init=init,
        update=update,
        predict=lambda state, indices, side: tucker.predict(state.params, indices, side),
        grow=grow,
        decompose=lambda state, side: (state.params.core, tucker.embeddings(state.params, side)),
        advice=(
            "Rescale the values, or lower the relative step."
            if optimizer is None
            else "Lower the step size, or give none: the default scales its step to the data."
        ),
    )


def nn_siita(
    rank: limits.Rank = 3,
    optimizer: optax.GradientTransformation | None = None,
    inner_steps: int = 10,
    l2_factors: float | Sequence[float] | Array = 0.0,
    l2_core: float | Array = 0.0,
    **options: Any,
) -> Learner:
    """`siita` with the core and factors projected onto the non-negative values after every inner step."""
    project = optax.projections.projection_non_negative
    return siita(rank, optimizer, inner_steps, l2_factors, l2_core, project, **options)

"""SIITA and NN-SIITA, as `Learner`s."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from siita_jax import limits
from siita_jax.algebra.moments import Moments, merge, moments_of, no_moments
from siita_jax.algebra.side import Side
from siita_jax.algebra.tucker import Params, embeddings
from siita_jax.backend.compilation import compiled
from siita_jax.backend.entries import Window
from siita_jax.backend.loops import all_finite, select
from siita_jax.learners.base import Info, Learner, assemble, embed, key_of, require, seeds_of
from siita_jax.learners.layout import Layout
from siita_jax.learners.siita import algorithm, growth, scaling
from siita_jax.learners.siita.algorithm import EntryLoss, Projection
from siita_jax.learners.siita.functions import per_mode
from siita_jax.learners.siita.objective import Penalty, window_loss, window_value
from siita_jax.learners.siita.start import Start, factor_shapes, scaled_core, uniform_start, unit_start, with_own_rows


class SiitaState(NamedTuple):
    params: Params
    opt_state: optax.OptState
    values: Moments
    drawn_core: Array  # While the core still equals this, the caller has not supplied a start.
    seed: Array
    layout: Layout


class _Settings(NamedTuple):
    rank: limits.Rank
    rule: optax.GradientTransformation
    rule_is_relative: bool
    inner_steps: int
    l2_factors: Any
    l2_core: Any
    project: Projection
    start: Start
    own_rows: bool
    entry_loss: EntryLoss


def _init(settings: _Settings, key: Array, layout: Layout, side: Side) -> SiitaState:
    ranks = limits.ranks_per_mode(settings.rank, len(side))
    limits.check_core(ranks)
    own = sum(layout.capacity) * max(ranks) * settings.own_rows
    limits.check_memory(4 * (own + sum(map(math.prod, factor_shapes(ranks, layout.capacity, side)))))
    per_mode(settings.l2_factors, len(side))
    params = (uniform_start if settings.start == "uniform" else unit_start)(key, ranks, layout.capacity, side)
    if settings.own_rows:
        params = with_own_rows(params, layout.capacity, side, settings.start == "scaled")
    params = settings.project(params)
    return SiitaState(params, settings.rule.init(params), no_moments(), params.core, seeds_of(key), layout)


def _update(settings: _Settings, state: SiitaState, window: Window, side: Side) -> tuple[SiitaState, Info]:
    values, params = merge(state.values, moments_of(window)), Params(state.params.core, tuple(state.params.factors))
    if settings.start == "scaled":
        scaled = settings.project(params._replace(core=scaled_core(params.core, values)))
        params = select(jnp.all(params.core == state.drawn_core), scaled, params)
    l2 = Penalty(per_mode(settings.l2_factors, len(side)), jnp.asarray(settings.l2_core, float))
    objective = functools.partial(window_loss, settings.entry_loss, window, side, l2)
    rule = (
        scaling.in_units(settings.rule, params, side, values, settings.own_rows)
        if settings.rule_is_relative
        else settings.rule
    )
    params, opt_state = algorithm.time_step(
        objective, rule, settings.project, settings.inner_steps, (params, state.opt_state)
    )
    loss = window_value(settings.entry_loss, window, side, l2, params)
    finite = all_finite((params, values, loss))
    params = params._replace(factors=type(state.params.factors)(params.factors))
    return select(finite, state._replace(params=params, opt_state=opt_state, values=values), state), Info(loss, ~finite)


def _unless_diverged(project: Projection) -> Projection:
    """A projection could turn an overflow into a zero, and hide the divergence."""
    return lambda params: select(all_finite(params), project(params), params)


def _learner(settings: _Settings) -> Learner:
    init = functools.partial(_init, settings)
    fresh, projected = compiled(init), compiled(settings.project)

    def grow(state: SiitaState, layout: Layout, side: Side) -> SiitaState:
        has_capacity = (layout.capacity, layout.widths) == (state.layout.capacity, state.layout.widths)
        enlarged = state if has_capacity else embed(state, fresh(key_of(0), layout, side))
        seed = [*np.asarray(state.seed).tolist(), *layout.shape.tolist()]
        random = np.random.default_rng(seed) if settings.start == "uniform" else None
        return enlarged._replace(
            params=growth.grown(
                state.params, state.layout, enlarged.params, layout, random, projected, settings.start == "scaled"
            )
        )

    return assemble(
        init=init,
        update=functools.partial(_update, settings),
        predict=lambda state, indices, side: algorithm.model(state.params, indices, side),
        grow=grow,
        retire=lambda state, window, side: state,  # It holds no evidence that another pass would count twice.
        decompose=lambda state, side: (state.params.core, embeddings(state.params, side)),
        advice=(
            "Rescale the values, or lower the relative step."
            if settings.rule_is_relative
            else "Lower the step size, or give none: the default scales its step to the data."
        ),
    )


def siita(
    rank: limits.Rank = 3,
    optimizer: optax.GradientTransformation | None = None,
    inner_steps: int = 10,
    l2_factors: float | Sequence[float] | Array = 0.0,
    l2_core: float | Array = 0.0,
    project: Projection | None = None,
    *,
    start: Start | None = None,
    relative_step: float | Array | None = None,
    own_rows: bool = False,
    entry_loss: EntryLoss = algorithm.half_squared_error,
) -> Learner:
    """Inductive Tucker completion by gradient steps on each time step's new entries.

    It minimises ½‖P_Ω(X − G ×₁ A₁U₁ … ×ₙ AₙUₙ)‖² + λ_g‖G‖² + Σ λₙ‖Uₙ‖², all blocks moving together.

    >>> import jax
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
      own_rows: give each row of a mode with features a term of its own, for embeddings A·U + V. The default
        optimizer is then Adagrad.
      entry_loss: the loss of (predictions, values), elementwise.
    """
    start = start or ("scaled" if optimizer is None else "unit")
    require(lambda name: str(name) in get_args(Start), start, "start", "scaled, unit or uniform")
    require(lambda k: k >= 1, inner_steps, "inner_steps", "at least 1")
    if relative_step is not None:
        require(lambda step: step > 0, relative_step, "relative_step", "positive")
    for name, penalty in (("l2_factors", l2_factors), ("l2_core", l2_core)):
        require(lambda weight: weight >= 0, penalty, name, "zero or more")
    rule = scaling.default_rule(own_rows, relative_step) if optimizer is None else optimizer
    feasible = (lambda params: params) if project is None else _unless_diverged(project)
    return _learner(
        _Settings(
            rank, rule, optimizer is None, inner_steps, l2_factors, l2_core, feasible, start, own_rows, entry_loss
        )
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
    return siita(rank, optimizer, inner_steps, l2_factors, l2_core, algorithm.non_negative, **options)

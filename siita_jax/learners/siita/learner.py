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
from siita_jax.algebra.likelihoods import likelihood_of
from siita_jax.algebra.side import Side
from siita_jax.algebra.tucker import Params, contract, embeddings, full_core
from siita_jax.backend.compilation import compiled
from siita_jax.backend.entries import Window
from siita_jax.backend.loops import select
from siita_jax.errors import InputError
from siita_jax.learners.base import Learner, embed, require, threefry_key
from siita_jax.learners.gradient.algorithm import Projection
from siita_jax.learners.gradient.learner import GradientState, Method, Penalty, Rule, init, learner_of
from siita_jax.learners.layout import Layout
from siita_jax.learners.siita import algorithm, growth, scaling
from siita_jax.learners.siita.functions import per_mode
from siita_jax.learners.siita.start import Start, factor_shapes, scaled_start, uniform_start, unit_start, with_own_rows

# The embeddings A·U are made once for all of a step's chunks.
STAGES = (
    lambda params, side: (params.core, embeddings(params, side)),
    lambda core, rows, indices, side: contract(core, rows),
)


class _Settings(NamedTuple):
    rank: limits.Rank
    is_cp: bool
    start: Start
    own_rows: bool
    rule_is_relative: bool


def _init_params(settings: _Settings, key: Array, shape: Sequence[int], side: Side) -> Params:
    ranks = limits.ranks_per_mode(settings.rank, len(side))
    if not settings.is_cp:
        limits.check_core(ranks)
    elif len(set(ranks)) > 1:
        raise InputError(f"A CP core has one rank for all modes; got {ranks}.")
    own = sum(shape) * max(ranks) * settings.own_rows
    limits.check_memory(4 * (own + sum(map(math.prod, factor_shapes(ranks, shape, side)))))
    params = (uniform_start if settings.start == "uniform" else unit_start)(key, ranks, shape, side, settings.is_cp)
    return with_own_rows(params, shape, side, settings.start == "scaled") if settings.own_rows else params


def _with_fixed_core(rule: Rule) -> Rule:
    """A CP core says nothing that the factors cannot. Every entry would pull at it, and so limit the step."""

    def update(gradient: Params, state: optax.OptState, params: Params, **more: Any) -> tuple[Params, optax.OptState]:
        change, state = optax.with_extra_args_support(rule).update(gradient, state, params, **more)
        return change._replace(core=jnp.zeros_like(change.core)), state

    return optax.GradientTransformationExtraArgs(rule.init, update)


def _adapted(
    settings: _Settings, method: Method, state: GradientState, window: Window, side: Side
) -> tuple[Params, Rule]:
    params = Params(state.params.core, tuple(state.params.factors))
    scores = scaling.Scores.of(state.values, method.likelihood)
    if settings.start == "scaled":
        scaled = method.feasible(scaled_start(params, scores))
        params = select(jnp.all(params.core == state.drawn), scaled, params)
    rule = method.optimizer
    if settings.rule_is_relative:
        rule = scaling.in_units(rule, params, window, side, scores, settings.own_rows)
    return params, _with_fixed_core(rule) if settings.is_cp else rule


def _learner(settings: _Settings, method: Method) -> Learner:
    fresh, projected = compiled(functools.partial(init, method)), compiled(method.feasible)

    def grow(state: GradientState, layout: Layout, side: Side) -> GradientState:
        has_capacity = (layout.capacity, layout.widths) == (state.layout.capacity, state.layout.widths)
        enlarged = state if has_capacity else embed(state, fresh(threefry_key(0), layout, side))
        seed = [*np.asarray(state.seed).tolist(), *layout.shape.tolist()]
        random = np.random.default_rng(seed) if settings.start == "uniform" else None
        return enlarged._replace(
            params=growth.grown(
                state.params, state.layout, enlarged.params, layout, random, projected, settings.start == "scaled"
            )
        )

    return learner_of(
        method._replace(adapt=functools.partial(_adapted, settings, method)),
        grow=grow,
        decompose=lambda state, side: (full_core(state.params.core, len(side)), embeddings(state.params, side)),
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
    likelihood: Any = "gaussian",
    penalty: Penalty | None = None,
    core: str = "tucker",
) -> Learner:
    """Inductive Tucker completion by gradient steps on each time step's new entries.

    It minimises ½‖P_Ω(X − G ×₁ A₁U₁ … ×ₙ AₙUₙ)‖² + λ_g‖G‖² + Σ λₙ‖Uₙ‖², all blocks moving together.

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
      likelihood: as in `gradient_learner`. The model gives the score, and `predict` the mean. The scaled start and
        the default step are those of the scores.
      penalty: a function of (params, side) that is added to each step's loss, such as a `laplacian_penalty`.
      core: "tucker"; or "cp", for a fixed diagonal core, which is kept as a vector.

    Returns:
      A `Learner`, whose state has the core and the factors in `params`.

    Example:
      >>> import jax
      >>> learner = siita(rank=(3, 3, 2), optimizer=optax.sgd(1e-3), l2_factors=0.1)
      >>> state = learner.init(jax.random.key(0), (50, 40, 7))
      >>> state.params.core.shape
      (3, 3, 2)
    """
    start = start or ("scaled" if optimizer is None else "unit")
    require(lambda name: str(name) in get_args(Start), start, "start", "scaled, unit or uniform")
    require(lambda name: str(name) in ("tucker", "cp"), core, "core", "tucker or cp")
    if relative_step is not None:
        require(lambda step: step > 0, relative_step, "relative_step", "positive")
    for name, l2 in (("l2_factors", l2_factors), ("l2_core", l2_core)):
        require(lambda weight: weight >= 0, l2, name, "zero or more")
    settings = _Settings(rank, core == "cp", start, own_rows, optimizer is None)

    def init_params(key: Array, shape: Sequence[int], side: Side) -> Params:
        per_mode(l2_factors, len(side))
        return _init_params(settings, key, shape, side)

    def penalties(params: Params, side: Side) -> Array:
        ridge = algorithm.ridge(params, per_mode(l2_factors, len(side)), jnp.asarray(l2_core, float))
        return ridge + penalty(params, side) if penalty else ridge

    method = Method(
        init_params,
        algorithm.model,
        scaling.default_rule(own_rows, relative_step) if optimizer is None else optimizer,
        inner_steps,
        likelihood_of(likelihood),
        penalties,
        project,
        stages=STAGES,
        drawn=lambda params: params.core,
    )
    return _learner(settings, method)


def nn_siita(
    rank: limits.Rank = 3,
    optimizer: optax.GradientTransformation | None = None,
    inner_steps: int = 10,
    l2_factors: float | Sequence[float] | Array = 0.0,
    l2_core: float | Array = 0.0,
    project: Projection | None = None,
    **options: Any,
) -> Learner:
    """NN-SIITA: `siita`, with the core and the factors kept non-negative after every inner step.

    Args:
      rank: one for all modes, or one per mode.
      optimizer: any optax optimizer. The default is that of `siita`.
      inner_steps: K, the optimizer steps per time step.
      l2_factors: λₙ, one for all modes or one per mode.
      l2_core: λ_g.
      project: a projection of your own. It is applied first, so the result is never negative.
      options: the other arguments of `siita`.

    Returns:
      A `Learner`, whose state has the core and the factors in `params`.
    """

    def both(params: Params) -> Params:
        return algorithm.non_negative(project(params) if project else params)

    return siita(rank, optimizer, inner_steps, l2_factors, l2_core, both, **options)

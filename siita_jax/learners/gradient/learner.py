"""Algorithm 1 around any model, as a `Learner`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from siita_jax.algebra.likelihoods import Likelihood, likelihood_of
from siita_jax.algebra.moments import Moments, merge, moments_of, no_moments
from siita_jax.algebra.side import Side
from siita_jax.backend.entries import Window
from siita_jax.backend.loops import all_finite, select
from siita_jax.errors import InputError
from siita_jax.learners.base import Info, Learner, assemble, require, seeds_of
from siita_jax.learners.gradient import algorithm, modules
from siita_jax.learners.gradient.algorithm import Projection
from siita_jax.learners.gradient.objective import Scoring, window_loss, window_value
from siita_jax.learners.gradient.stages import Stages, in_two_stages
from siita_jax.learners.layout import Layout

Rule: TypeAlias = optax.GradientTransformation
Penalty = Callable[[Any, Side], Array]
_UNSUITED = {
    optax.LookaheadState: "optax.lookahead keeps two sets of parameters, and a learner has one",
    optax.contrib.ScheduleFreeState: "optax's schedule_free optimizers predict with a second set of parameters",
    optax.contrib.DifferentiallyPrivateAggregateState: "optax's dpsgd clips each entry's gradient, but gets their sum",
}


class GradientState(NamedTuple):
    params: Any
    opt_state: optax.OptState
    values: Moments
    drawn: Any  # A part of the start. While the parameters still have it, the caller has not supplied their own.
    seed: Array
    layout: Layout


class Method(NamedTuple):
    """What `gradient_learner` is given, and three hooks with which SIITA is quicker and needs no tuning.

    `stages` are the `prepare` and `score` of a `Scoring`. `adapt(state, window, side)` gives the parameters and the
    optimizer for a step, from a state whose `values` include that step's. `drawn(params)` fills that field.
    """

    init_params: Callable[[Array, Sequence[int], Side], Any]
    model: Callable[[Any, Array, Side], Array]
    optimizer: Rule
    inner_steps: int
    likelihood: Likelihood
    penalty: Penalty | None
    project: Projection | None
    stages: Stages | None = None
    adapt: Callable[[GradientState, Window, Side], tuple[Any, Rule]] | None = None
    drawn: Callable[[Any], Any] = lambda params: None

    def feasible(self, params: Any) -> Any:
        """A projection could turn an overflow into a zero, and hide the divergence."""
        if self.project is None:
            return params
        return select(all_finite(params), modules.wrapped(self.project(modules.unwrapped(params))), params)

    def scores(self, params: Any, indices: Array, side: Side) -> Array:
        found = self.model(modules.unwrapped(params), indices, side)
        if jnp.shape(found) != (len(indices),):
            raise InputError(f"The model must give one number per cell, ({len(indices)},); it gave {jnp.shape(found)}.")
        return found


def init(method: Method, key: Array, layout: Layout, side: Side) -> GradientState:
    params = method.feasible(modules.wrapped(method.init_params(key, layout.capacity, side)))
    opt_state = method.optimizer.init(modules.trained(params))
    for kind, reason in _UNSUITED.items():
        if algorithm.holds(opt_state, kind):
            raise InputError(f"{reason}. Use another optimizer.")
    return GradientState(params, opt_state, no_moments(), method.drawn(params), seeds_of(key), layout)


def _update(method: Method, state: GradientState, window: Window, side: Side) -> tuple[GradientState, Info]:
    after = state._replace(values=merge(state.values, moments_of(window)))
    params, rule = method.adapt(after, window, side) if method.adapt else (state.params, method.optimizer)

    def whole(floats: Any) -> Any:
        return modules.merged(floats, params)

    def scores(floats: Any, indices: Array, side: Side) -> Array:
        return method.scores(whole(floats), indices, side)

    stages = method.stages or in_two_stages(scores, modules.trained(params), window.read(0, window.chunk).indices, side)
    scoring = Scoring(*stages, method.likelihood.loss)

    def objective(data_term: Any, floats: Any) -> Array:
        value = data_term(scoring, window, side, floats)
        return value + method.penalty(modules.unwrapped(whole(floats)), side) if method.penalty else value

    floats, opt_state = algorithm.time_step(
        functools.partial(objective, window_loss),
        rule,
        lambda floats: modules.trained(method.feasible(whole(floats))),
        method.inner_steps,
        (modules.trained(params), state.opt_state),
    )
    loss, params = objective(window_value, floats), whole(floats)
    finite = all_finite((floats, after.values, loss))
    params = jax.tree.unflatten(jax.tree.structure(state.params), jax.tree.leaves(params))
    return select(finite, after._replace(params=params, opt_state=opt_state), state), Info(loss, ~finite)


def learner_of(method: Method, advice: str = "Lower the step size, or rescale the values.", **kernels: Any) -> Learner:
    """`kernels` are for `assemble`."""
    require(lambda k: k >= 1, method.inner_steps, "inner_steps", "at least 1")
    if not callable(getattr(method.optimizer, "update", None)):
        raise InputError(f"`optimizer` must be one of optax, such as optax.adam(0.01); got {method.optimizer!r}.")
    support = method.likelihood.support
    return assemble(
        init=functools.partial(init, method),
        update=functools.partial(_update, method),
        predict=lambda state, indices, side: method.likelihood.mean(method.scores(state.params, indices, side)),
        retire=lambda state, window, side: state,  # It holds no evidence that another pass would count twice.
        advice=f"Check that all values are {support}, as the likelihood needs. " * bool(support) + advice,
        **kernels,
    )


def gradient_learner(
    init_params: Callable[[Array, Sequence[int], Side], Any],
    model: Callable[[Any, Array, Side], Array],
    optimizer: Rule,
    inner_steps: int = 10,
    likelihood: Any = "gaussian",
    penalty: Penalty | None = None,
    project: Projection | None = None,
) -> Learner:
    """The paper's Algorithm 1 for any model: K optimizer steps on each time step's new entries.

    It minimises Σ weight·loss(model(params, indices, side), value) + penalty(params, side).

    Args:
      init_params: from a key, the shape and the side matrices to any pytree, such as a flax or equinox module. `grow`
        calls it again for a larger shape, and keeps the leading corner of each array.
      model: from the parameters, indices (n, order) and the side matrices to n scores.
      optimizer: any of optax but `lookahead`, `dpsgd` and the schedule-free ones.
      inner_steps: K.
      likelihood: "gaussian", "huber", "bernoulli", "poisson", "negative_binomial" or "gamma"; or a pair of an
        elementwise `loss(scores, values)` and `mean(scores)`. `predict` gives the mean.
      penalty: added to each step's loss.
      project: applied to the start and after every inner step.

    Returns:
      A `Learner`, whose state has your parameters in `params`.

    Example:
      >>> from siita_jax import Entries
      >>> def init_params(key, shape, side):
      ...     return [jnp.zeros(rows) for rows in shape]
      >>> def offsets(params, indices, side):
      ...     return params[0][indices[:, 0]] + params[1][indices[:, 1]]
      >>> learner = gradient_learner(init_params, offsets, optax.sgd(0.25))
      >>> state, info = learner.step(learner.init(jax.random.key(0), (2, 2)), Entries([[0, 0]], [4.0]))
      >>> round(float(learner.predict(state, [[0, 1]])[0]))
      2
    """
    return learner_of(Method(init_params, model, optimizer, inner_steps, likelihood_of(likelihood), penalty, project))

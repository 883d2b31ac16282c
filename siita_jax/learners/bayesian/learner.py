"""The Bayesian learner, as a `Learner`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from siita_jax import limits
from siita_jax.algebra.side import Side
from siita_jax.backend.arrays import is_traced, pad_rows, xp
from siita_jax.backend.routes import hosted_or_compiled
from siita_jax.errors import InputError
from siita_jax.learners.base import Decomposition, Learner, assemble, check_effort, require, seeds_of
from siita_jax.learners.bayesian import predictive, priors, step
from siita_jax.learners.bayesian.state import REWOUND, BayesianState, numbers_per_row, unobserved_rows
from siita_jax.learners.bayesian.values import no_values
from siita_jax.learners.layout import Layout, checked_side

DEFAULT_RANK = 12  # Unused components shrink away, and the cost grows with the square.
HOST_PIECE = 2**17  # A piece solves for each of its rows once, so a large one repeats less.


def rewound(state: BayesianState) -> BayesianState:
    """Keep the posteriors as a start, and drop the evidence that the next pass would count again."""
    rows = tuple(r._replace(written=0 * r.written + REWOUND) for r in state.rows)
    entries = state.values.entries.clip(max=1e-6) + (0 if state.retired is None else state.retired)
    return state._replace(rows=rows, values=state.values._replace(entries=entries))


@hosted_or_compiled
def _means(state: BayesianState, side: Side) -> list[Array]:
    return [predictive.row_means(state, n, side[n], xp.arange(rows)) for n, rows in enumerate(state.layout.capacity)]


@hosted_or_compiled
def _stds(state: BayesianState) -> list[Array]:
    modes = enumerate(zip(state.rows, state.priors))
    return [xp.where(rows.noise[:, None] > 0, rows.std, xp.sqrt(p.variance) * state.units(n)) for n, (rows, p) in modes]


def _decompose(state: BayesianState, side: Side) -> Decomposition:
    """Each factor's columns are a constant, the offset and the components."""
    library: Any = jnp if is_traced(means := _means(state, side)) else np
    factors = [library.column_stack([np.ones(len(mean), mean.dtype), mean]) for mean in means]
    order, width = len(factors), factors[0].shape[1]
    limits.check_core([width] * order)
    core = np.zeros([width] * order, factors[0].dtype)
    core[tuple(np.eye(order, dtype=int))] = 1
    core[(np.arange(2, width),) * order] = 1
    is_first = np.arange(core.size).reshape(core.shape) == 0
    return library.where(is_first, state.values.origin, core), factors


class CPFactors(NamedTuple):
    """A value is level + Σₙ offsetsₙ[iₙ] + Σᵣ Πₙ factorsₙ[iₙ, r]. The lists have an array per mode."""

    level: Any
    offsets: list[Any]
    factors: list[Any]
    offset_stds: list[Any]
    factor_stds: list[Any]


def cp_factors(state: BayesianState, side: Any = None) -> CPFactors:
    """The posterior means and standard deviations of a state of `bayesian_siita`. An unseen row has its prior's.

    Each deviation is for the other modes' factors as they stand, since only the products are determined.

    Args:
      state: a state of `bayesian_siita`.
      side: the side matrices that it has learned with.

    Returns:
      The `level`; and lists of `offsets`, `factors`, `offset_stds` and `factor_stds`, each with an array for each mode.
    """
    if not isinstance(state, BayesianState):
        raise InputError(f"`cp_factors` takes a state of `bayesian_siita`; got a {type(state).__name__}.")
    layout = state.layout
    means, stds = _means(state, checked_side(side, layout)), _stds(state)
    shape = layout.capacity if is_traced(layout) else np.asarray(layout.shape).tolist()
    parts = (
        [table[:rows, own] for table, rows in zip(tables, shape)] for tables in (means, stds) for own in (0, np.s_[1:])
    )
    return CPFactors(state.values.origin, *parts)


def bayesian_siita(
    rank: limits.Rank | None = None,
    *,
    forgetting: float | Array = 1.0,
    time_mode: int | None = -1,
    effort: float | Array = 1.0,
) -> Learner:
    """Learn each entry once, with error bars and without tuning.

    A value is Σₙ bₙ + Σᵣ Πₙ eₙᵣ + noise. Each row's offset b and factor e have a Gaussian prior centred on its
    features, and the noise and the priors are estimated as the entries arrive.

    Args:
      rank: the most components, 12 by default; those that the data does not support shrink away. With one rank
        per mode, a mode's factor is fixed at 1 beyond its own.
      forgetting: the weight that a row's evidence keeps from one step to the next.
      time_mode: the mode whose next rows should resemble its latest, or None.
      effort: up to 4; below 1 is quicker and less accurate.

    Returns:
      A `Learner` with `predict_std` and `sample`. `cp_factors` reads the factors of its state.

    Example:
      >>> import jax
      >>> from siita_jax import Entries
      >>> learner = bayesian_siita()
      >>> state = learner.init(jax.random.key(0), (2, 2))
      >>> state, info = learner.step(state, Entries([[0, 0], [0, 1], [1, 0]], [4.0, 5.0, 3.0]))
      >>> learner.predict_std(state, [[1, 1]]).shape
      (1,)
    """
    require(lambda weight: 0 < weight <= 1, forgetting, "forgetting", "above 0 and at most 1")
    check_effort(effort)

    def settings(order: int) -> priors.Settings:
        if time_mode is not None and not -order <= time_mode < order:
            raise InputError(f"`time_mode` is {time_mode}, but the tensor has {order} modes.")
        ranks = limits.ranks_per_mode(DEFAULT_RANK if rank is None else rank, order)
        return priors.Settings(ranks, forgetting, None if time_mode is None else int(time_mode) % order, effort)

    def init(key: Array, layout: Layout, side: Side) -> BayesianState:
        chosen = settings(len(side))
        limits.check_memory(sum(layout.capacity) * numbers_per_row(chosen.size))
        rows = tuple(unobserved_rows(count, chosen.size) for count in layout.capacity)
        return BayesianState(rows, priors.initial(chosen, layout), no_values(), seeds_of(key), layout)

    def grow(state: BayesianState, layout: Layout, side: Side) -> BayesianState:
        """A row or a feature that has learned nothing is all zeros."""
        if (layout.capacity, layout.widths) == (state.layout.capacity, state.layout.widths):
            return state
        limits.check_memory(sum(layout.capacity) * numbers_per_row(settings(len(side)).size))
        modes = zip(state.rows, layout.capacity)
        rows = tuple(jax.tree.map(functools.partial(pad_rows, rows=count), own) for own, count in modes)
        wider = (p._replace(slopes=pad_rows(p.slopes, width or 0)) for p, width in zip(state.priors, layout.widths))
        return state._replace(rows=rows, priors=tuple(wider))

    return assemble(
        init=init,
        update=lambda state, window, side: step.update(settings(len(side)), state, window, side),
        predict=predictive.mean,
        predict_std=predictive.std,
        errors=predictive.errors,
        decompose=_decompose,
        grow=grow,
        rewind=rewound,
        retire=step.retire,
        host_piece=HOST_PIECE,
        row_tables="rows",
        max_passes=30,
        patience=1,
        advice="Rescale the values and features: their spread must lie between 1e-17 and 1e17.",
    )

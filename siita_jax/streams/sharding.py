"""Which parts of a state are cut among the devices: the long row tables of the Bayesian learner."""

import dataclasses
from typing import Any

import jax

from siita_jax.learners.base import State
from siita_jax.learners.bayesian.state import BayesianState
from siita_jax.learners.layout import pad_rows
from siita_jax.streams.mesh import REPLICATED, SHARDED

_FEWEST_ROWS = 64  # Per device. A shorter mode is not worth its traffic.


def _is_long(rows: int, devices: int) -> bool:
    return devices > 1 and rows >= _FEWEST_ROWS * devices


def specs_of(devices: int, state: State) -> Any:
    if not isinstance(state, BayesianState):
        return REPLICATED
    modes = (
        SHARDED if _is_long(rows, devices) and rows % devices == 0 else REPLICATED for rows in state.layout.capacity
    )
    return BayesianState(tuple(modes), *[REPLICATED] * 4)  # type: ignore[arg-type]


def evened(devices: int, state: State) -> State:
    """With spare rows, so that the long modes divide among the devices."""
    if not isinstance(state, BayesianState):
        return state
    capacity = tuple(rows + -rows % devices * _is_long(rows, devices) for rows in state.layout.capacity)
    rows = (jax.tree.map(lambda table, n=count: pad_rows(table, n), mode) for mode, count in zip(state.rows, capacity))
    return state._replace(rows=tuple(rows), layout=dataclasses.replace(state.layout, capacity=capacity))

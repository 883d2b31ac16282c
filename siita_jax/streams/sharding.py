"""Which parts of a state are cut among the devices: the long ones among a learner's `row_tables`."""

import dataclasses
from typing import Any

import jax

from siita_jax.backend.arrays import pad_rows
from siita_jax.backend.devices import REPLICATED, SHARDED
from siita_jax.learners.base import Learner, State

_FEWEST_ROWS = 64  # Per device. A shorter mode is not worth its traffic.


def _is_long(rows: int, devices: int) -> bool:
    return devices > 1 and rows >= _FEWEST_ROWS * devices


def specs_of(learner: Learner, devices: int, state: State) -> Any:
    if learner.row_tables is None:
        return REPLICATED
    modes = (
        SHARDED if _is_long(rows, devices) and rows % devices == 0 else REPLICATED for rows in state.layout.capacity
    )
    return state._make([REPLICATED] * len(state))._replace(**{learner.row_tables: tuple(modes)})


def evened(learner: Learner, devices: int, state: State) -> State:
    """With spare rows, so that the long modes divide among the devices."""
    if learner.row_tables is None:
        return state
    capacity = tuple(rows + -rows % devices * _is_long(rows, devices) for rows in state.layout.capacity)
    modes = zip(getattr(state, learner.row_tables), capacity)
    tables = tuple(jax.tree.map(lambda table, n=rows: pad_rows(table, n), mode) for mode, rows in modes)
    return state._replace(**{learner.row_tables: tables}, layout=dataclasses.replace(state.layout, capacity=capacity))

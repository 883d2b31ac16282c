"""Kriging a cell from the nearest rows, where modes are numbers or a lone mode has a side table.

Every mode is a column of one Gaussian process. It is fitted to small blocks of neighbours, and each answer takes a
fixed number of those, so the cost is linear in the rows.
"""

import numpy as np
import scipy

from siita_jax.algebra import process
from siita_jax.algebra.process import FREE_MEAN, Blocks, Process
from siita_jax.backend.threads import in_parallel
from siita_jax.learners import effects
from siita_jax.learners.estimator import Belief
from siita_jax.learners.observations import Axes, Observations
from siita_jax.tables.modes import places
from siita_jax.tables.modes.schema import Mode, Schema
from siita_jax.tasks.known import Answer

NEARBY = "kriging from the nearest rows"
_NEIGHBOURS, _BLOCKS = 24, 128
_CLOSE_UP = 1e6  # Times a column's usual scale. The first blocks look along each column in turn, for short lengths.
_WIDEST = 12  # Coordinates of a column. More ids or features are projected at random, which about keeps distances.
_ROUGHLY = 2.0  # A neighbour may be so much further than the true one. An exact search is slow among many ids.
_PIECE = 2**10  # Cells at once.


def is_lone(schema: Schema) -> bool:
    return len(schema.modes) == 1 and schema.time is None


def suits(schema: Schema) -> bool:
    return is_lone(schema) or any(mode.is_number or mode.has_fractional_times for mode in schema.modes)


def _codes(count: int) -> np.ndarray:
    """Unit vectors, as far apart as the width allows. The first ones stay the same when the count grows."""
    codes = np.vstack([np.eye(_WIDEST), np.random.default_rng(0).normal(size=(count, _WIDEST))])[:count]
    return (codes / np.linalg.norm(codes, axis=1, keepdims=True))[:, :count]


def _columns(mode: Mode, is_alone: bool) -> list[np.ndarray]:
    """The coordinates of each id."""
    if not mode.is_plain:
        return [mode.numbers[:, None]]
    if (side := mode.side) is None or not is_alone:
        return [_codes(len(mode.ids))]
    features = side.for_rows(mode.ids, len(side.features), False)[:, 1:]
    columns = (features[:, np.flatnonzero(side.owners[1:] == n)] for n in range(side.groups))
    return [own @ _codes(own.shape[1]) for own in columns]


def _points(schema: Schema, indices: np.ndarray) -> list[np.ndarray]:
    modes = zip(schema.modes, indices.T)
    return [column[index] for mode, index in modes for column in _columns(mode, is_lone(schema))]


def _stretched(points: list[np.ndarray], factors: np.ndarray | tuple[float, ...]) -> np.ndarray:
    return np.hstack([column * factor**0.5 for column, factor in zip(points, factors)])


def _line(axes: Axes, rows: Observations) -> effects.Effects:
    return effects.beside_offsets(rows, axes.categorical) if axes.categorical else effects.Effects()


def _products(blocks: np.ndarray) -> np.ndarray:
    """Of each block's points about their centre."""
    return (blocks := blocks - blocks.mean(1, keepdims=True)) @ blocks.swapaxes(1, 2)


def fitted(schema: Schema, axes: Axes, rows: Observations) -> Process:
    """For values in units of their own standard deviation."""
    points, values = _points(schema, rows.indices), _line(axes, rows).taken_from(rows).values
    units = np.array([2 * column.var(0).sum() for column in points])
    if is_lone(schema) and schema.modes[0].is_plain and (side := schema.modes[0].side):
        units = places.in_one_unit(side.encoders, units)
    units, size = np.where(units > 0, units, 1), min(_NEIGHBOURS, rows.size)
    centres = np.random.default_rng(0).permutation(rows.size)[: min(_BLOCKS, 2 * rows.size // size)]

    def with_blocks_by(metrics: np.ndarray, centres: np.ndarray) -> Process:
        near = []
        for scales, own in zip(metrics, np.array_split(centres, min(len(metrics), len(centres)))):
            tree = scipy.spatial.KDTree(_stretched(points, scales))
            near.append(tree.query(tree.data[own], size)[1].reshape(len(own), size))
        grams = np.stack([_products(column[np.vstack(near)]) for column in points])
        scatter = _products(values[np.vstack(near), None]) / (values.var() + 1e-300)
        return process.fitted(Blocks(grams, scatter, rows.weights[np.vstack(near)] / rows.weights.mean()), units)[0]

    close_ups = np.eye(len(units) + 1, len(units), -1) * _CLOSE_UP + 1
    rough = with_blocks_by(close_ups[: len(schema.modes) + 1] / units, centres[: _BLOCKS // 3])
    return with_blocks_by(np.array([rough.scales]), centres)


def answer(schema: Schema, axes: Axes, prior: Process, rows: Observations) -> Answer:
    """The cells' ids may be beyond the rows', but not beyond the schema's."""
    points, line = _points(schema, rows.indices), _line(axes, rows)
    values, size = line.taken_from(rows).values, min(_NEIGHBOURS, rows.size)
    tree, sloped = scipy.spatial.KDTree(_stretched(points, prior.scales)), _stretched(points, prior.trends)
    mean, noise = values.mean(), prior.own + prior.noise * rows.weights.mean() / rows.weights

    def kriged(stretched: np.ndarray, along: np.ndarray) -> np.ndarray:
        near = tree.query(stretched, size, _ROUGHLY - 1)[1].reshape(len(along), size)
        # The cell comes last in its block.
        block, trend = (np.hstack([old[near], new[:, None]]) for old, new in ((tree.data, stretched), (sloped, along)))
        trend = trend - trend[:, :-1].mean(1, keepdims=True)
        both = FREE_MEAN + prior.falling(process.squares_of(_products(block))) + trend @ trend.swapaxes(1, 2)
        among, cross = both[:, :-1, :-1] + noise[near, None] * np.eye(size), both[:, :-1, -1]
        weights = np.linalg.solve(among, cross[..., None])[..., 0]
        left = np.maximum(both[:, -1, -1] - (weights * cross).sum(1), 0) + prior.own + prior.noise
        return np.stack([mean + (weights * (values[near] - mean)).sum(1), values.std() * np.sqrt(left)])

    def believed(cells: Observations) -> Belief:
        own, pieces = _points(schema, cells.indices), cells.size // _PIECE + 1
        both = (np.array_split(_stretched(own, factors), pieces) for factors in (prior.scales, prior.trends))
        means, stds = np.hstack(list(in_parallel(lambda piece: kriged(*piece), list(zip(*both)))))
        return Belief(means + line.of(cells.covariates), stds)

    return believed

"""Kriging a cell from the nearest rows, where modes are numbers or a lone mode has a side table.

Every mode is a column of one Gaussian process. It is fitted to small blocks of neighbours, and each answer takes a
fixed number of those, so the cost is linear in the rows.
"""

from collections.abc import Callable

import numpy as np
import scipy

from siita_jax.algebra import process
from siita_jax.algebra.draws import Errors, Term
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
_WAVES, _SIGNS = 256, 4099  # Of a drawn field; and the rows whose noise gets a random code of its own.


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


class _Kriging:
    """The cells' ids may be beyond the rows', but not beyond the schema's."""

    def __init__(self, schema: Schema, prior: Process, rows: Observations) -> None:
        self.schema, self.prior = schema, prior
        stretched, self.sloped = self.points(rows)
        self.tree, self.noise = (
            scipy.spatial.KDTree(stretched),
            prior.own + prior.noise * rows.weights.mean() / rows.weights,
        )

    def points(self, cells: Observations) -> list[np.ndarray]:
        """In units of the lengths, and in those of the trends."""
        own = _points(self.schema, cells.indices)
        return [_stretched(own, factors) for factors in (self.prior.scales, self.prior.trends)]

    def weights(self, stretched: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's nearest rows, their weights, and the variance that they leave."""
        size = min(_NEIGHBOURS, self.tree.n)
        near = self.tree.query(stretched, size, _ROUGHLY - 1)[1].reshape(len(along), size)
        # The cell comes last in its block.
        block, trend = (
            np.hstack([old[near], new[:, None]]) for old, new in ((self.tree.data, stretched), (self.sloped, along))
        )
        trend = trend - trend[:, :-1].mean(1, keepdims=True)
        both = FREE_MEAN + self.prior.falling(process.squares_of(_products(block))) + trend @ trend.swapaxes(1, 2)
        among, cross = both[:, :-1, :-1] + self.noise[near, None] * np.eye(size), both[:, :-1, -1]
        weights = np.linalg.solve(among, cross[..., None])[..., 0]
        return near, weights, np.maximum(both[:, -1, -1] - (weights * cross).sum(1), 0)


def answer(schema: Schema, axes: Axes, prior: Process, rows: Observations) -> Answer:
    kriging, line = _Kriging(schema, prior, rows), _line(axes, rows)
    mean, std = (values := line.taken_from(rows).values).mean(), values.std()

    def kriged(piece: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        near, weights, left = kriging.weights(*piece)
        return np.stack(
            [mean + (weights * (values[near] - mean)).sum(1), std * np.sqrt(left + prior.own + prior.noise)]
        )

    def believed(cells: Observations) -> Belief:
        both = (np.array_split(own, cells.size // _PIECE + 1) for own in kriging.points(cells))
        means, stds = np.hstack(list(in_parallel(kriged, list(zip(*both)))))
        return Belief(means + line.of(cells.covariates), stds)

    return believed


def errors(schema: Schema, prior: Process, rows: Observations) -> Callable[[Observations], Errors]:
    """A cell's error is that of kriging a field drawn from the prior, as a sum of random waves."""
    kriging, random = _Kriging(schema, prior, rows), np.random.default_rng(0)
    half = min(prior.power / 2, 0.999)  # exp(−r^power) is a mixture of Gaussian kernels, under a one-sided stable law.
    mixing = scipy.stats.levy_stable.rvs(
        half, 1, scale=np.cos(np.pi * half / 2) ** (1 / half), size=_WAVES, random_state=random
    )
    waves = random.normal(size=(kriging.tree.m, _WAVES)) * np.sqrt(2 * np.abs(mixing))
    phases, signs = random.uniform(0, 2 * np.pi, _WAVES), random.choice([-1.0, 1.0], (_SIGNS, _WAVES))

    def field(stretched: np.ndarray, along: np.ndarray) -> np.ndarray:
        return np.hstack([np.sqrt(2 * prior.variance / _WAVES) * np.cos(stretched @ waves + phases), along])

    def of(cells: Observations) -> Errors:
        near, weights, left = kriging.weights(*(points := kriging.points(cells)))
        used, which = np.unique(near, return_inverse=True)
        adding = scipy.sparse.csr_array((weights.ravel(), which.ravel(), np.arange(0, near.size + 1, near.shape[1])))
        noise = signs[used % _SIGNS] * np.sqrt(kriging.noise[used, None] / _WAVES)
        missed = np.hstack(
            [field(*points) - adding @ field(kriging.tree.data[used], kriging.sloped[used]), adding @ noise]
        )
        missed *= np.sqrt(left / ((missed**2).sum(1) + 1e-300))[:, None]
        return Errors([Term.of(np.zeros(cells.size, np.int32), missed)], np.full(cells.size, prior.own + prior.noise))

    return of

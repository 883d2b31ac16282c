"""The best rows of one mode for given ids of the others, a block of cells at a time."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
import scipy

from siita_jax.algebra.ranking import top
from siita_jax.backend.keys import groups
from siita_jax.errors import InputError
from siita_jax.learners.observations import Observations
from siita_jax.model import driver
from siita_jax.model.contents import Contents
from siita_jax.model.verbs.prediction import locate, unseen_modes, values
from siita_jax.tables.cells.columns import Column, is_position, listed
from siita_jax.tables.cells.frames import labelled
from siita_jax.tables.modes.ids import NO_IDS, extended, positions
from siita_jax.tables.modes.schema import ModeReader, Schema
from siita_jax.tables.reading import Reading, log, quietly
from siita_jax.tables.typed.numbers import NumberReader

BLOCK_CELLS = 2**19  # Scored at once, which bounds the memory.


def _queries(schema: Schema, along: int, source: Any, reading: Reading) -> pl.DataFrame:
    """Distinct ids of the other modes, in columns named by the modes' numbers. Time defaults to the latest."""
    given = [n for n in range(len(schema.modes)) if n != along]
    required = [n for n in given if n != schema.time] or given
    table, places = schema.open(source, reading, [schema.modes[n].name for n in required])
    columns = dict(zip(required, places))
    for n in set(given) - set(required):
        if table.has(schema.modes[n].name):
            columns[n] = table.find(schema.modes[n].name)
    readers = {n: ModeReader(schema.modes[n], reading) for n in columns}
    pieces = [
        pl.DataFrame({str(n): readers[n].read(piece[place]) for n, place in columns.items()}).unique(
            maintain_order=True
        )
        for piece in table.pieces()
    ]
    if not pieces:
        raise InputError(f"{table.name} has no rows to recommend for.")
    latest = {str(n): pl.lit(str(schema.modes[n].usual_range[1])) for n in set(given) - set(columns)}
    return pl.concat(pieces).unique(maintain_order=True).with_columns(**latest)


def _with_guests(contents: Contents, along: int, source: Any, reading: Reading) -> Contents:
    """Where the queries come with entries of ids that the model has not met, a copy of it learns those."""
    schema = contents.schema
    keys = [n for n in range(len(schema.modes)) if n not in (along, schema.time)]
    table = schema.open(source, reading, [schema.modes[n].name for n in keys or [schema.time or 0]])[0]
    names = [schema.modes[along].name, *filter(None, [schema.value])]
    if not keys or any(map(is_position, names)) or not all(map(table.has, names)):
        return contents
    pieces, numbers = list(table.pieces()), NumberReader(reading.decimal, table.marks)

    def read(name: str, reader: Callable[[Column], Any]) -> pl.Series:
        return pl.concat(pl.Series(reader(piece[table.find(name)])) for piece in pieces)

    count = sum(len(piece[0].data) for piece in pieces)
    ids = [
        read(mode.name, ModeReader(mode, reading).read)
        if table.has(mode.name)
        else pl.Series([str(mode.usual_range[1])] * count)
        for mode in schema.modes
    ]
    values = read(schema.value, numbers.read).to_numpy() if schema.value else np.ones(count)
    is_guest = np.any([schema.modes[n].is_plain & (positions(schema.modes[n].ids, ids[n]) < 0) for n in keys], 0)
    if not (is_guest := is_guest & ~np.isnan(values)).any():
        return contents
    log.info("Used the %s given entries of ids that the model has not seen, for this call only.", f"{is_guest.sum():,}")
    grown, rows = locate(contents, [own.filter(is_guest) for own in ids])
    new = Observations.at(np.stack(rows, 1).astype(np.int32))._replace(values=values[is_guest])
    with quietly():
        return driver.learn(grown, [new], None)


def _named_in(schema: Schema, along: int, keys: list[int], source: Any, reading: Reading) -> list[int]:
    """The `keys` that a table has. It leaves its pairs out under every id of the others."""
    if not keys or is_position(name := schema.modes[along].name):
        return keys
    table = schema.open(source, reading, [name])[0]
    found = [n for n in keys if table.has(schema.modes[n].name)]
    return found if len(table.columns) == len(found) + 1 else keys  # Another column may be a misspelt key.


def _excluded(
    schema: Schema, along: int, queries: pl.DataFrame, candidates: pl.Series, source: Any, reading: Reading
) -> Any:
    """A query × candidate matrix that marks the pairs in `source`, at whatever time they occurred."""
    keys = [n for n in range(len(schema.modes)) if n not in (along, schema.time)]
    pairs = [np.zeros((0, 2), np.int64)]
    if source is not None:
        keys = _named_in(schema, along, keys, source, reading)
        table, places = schema.open(source, reading, [schema.modes[n].name for n in [*keys, along]])
        readers = [ModeReader(schema.modes[n], reading) for n in [*keys, along]]
        for piece in table.pieces():
            *ids, items = (reader.read(piece[place]) for reader, place in zip(readers, places))
            rows = pl.DataFrame({**dict(zip(map(str, keys), ids)), "item": positions(candidates, items)})
            how: Any = {"on": list(map(str, keys))} if keys else {"how": "cross"}
            matches = rows.filter(pl.col("item") >= 0).unique().join(queries.with_row_index("query"), **how)
            pairs.append(matches.select("query", "item").to_numpy().astype(np.int64))
    coordinates = np.concatenate(pairs).T
    shape = queries.height, len(candidates)
    return scipy.sparse.csr_array((np.ones(coordinates.shape[1], bool), tuple(coordinates)), shape)


def _had(contents: Contents, rows: list[np.ndarray], along: int) -> Any:
    """A query × candidate matrix that marks the rows that the model remembers."""
    if contents.memory is None or contents.memory.retired or (had := contents.remembered) is None:
        raise InputError(
            "The model does not remember all its rows, so it cannot tell what is new. Give them with --exclude, or "
            "fit it with a larger --memory."
        )
    indices = had.indices[had.values > 0] if contents.task.rows_add_up else had.indices
    keys = [n for n in range(len(rows)) if n not in (along, contents.schema.time)] or [1 - along]
    group = groups(np.vstack([indices[:, keys], np.column_stack([rows[n] for n in keys])]))
    shape = group.max() + 1, contents.schema.shape[along]
    pairs = scipy.sparse.csr_array((np.ones(len(indices), bool), (group[: len(indices)], indices[:, along])), shape)
    return pairs[group[len(indices) :]][:, rows[along]]


def scorer(contents: Contents, rows: list[np.ndarray], along: int) -> Callable[[slice, slice], np.ndarray]:
    """A function from some of the queries and some of the candidates to their matrix of predictions."""

    def predicted(queries: slice, block: slice) -> np.ndarray:
        columns = np.broadcast_arrays(*(r[block] if n == along else r[queries, None] for n, r in enumerate(rows)))
        return values(contents, np.stack(columns, -1).reshape(-1, len(rows))).reshape(columns[0].shape)

    return contents.scorer(rows, along) or predicted


def _best(score: Callable[[slice], np.ndarray], excluded: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
    """For a few queries, the positions and scores of the best `k` candidates; of equals, the earlier."""
    queries, candidates = excluded.shape
    best, scores = np.zeros((queries, 0), np.int64), np.zeros((queries, 0))
    for first in range(0, candidates, BLOCK_CELLS):
        block = slice(first, first + BLOCK_CELLS)
        new = np.where(excluded[:, block].toarray(), -np.inf, score(block))
        kept = top(new, k)
        best, scores = np.hstack([best, first + kept]), np.hstack([scores, np.take_along_axis(new, kept, 1)])
        kept = top(scores, k)
        best, scores = np.take_along_axis(best, kept, 1), np.take_along_axis(scores, kept, 1)
    return best, scores


def _in_own_types(frame: pl.DataFrame, schema: Schema, along: int, source: Any, reading: Reading) -> pl.DataFrame:
    """With each given id as the table of queries has it, rather than as text."""
    others = [mode for n, mode in enumerate(schema.modes) if n != along]
    table, _ = schema.open(source, reading, [mode.name for mode in others if not mode.unit])
    for position, mode in enumerate(others):
        if table.has(mode.name):
            columns, reader = [piece[table.find(mode.name)] for piece in table.pieces()], ModeReader(mode, reading)
            labels = mode.labels(pl.concat(map(reader.read, columns)))
            own = pl.concat(column.data for column in columns).filter(labels.is_first_distinct())
            found = positions(labels.unique(maintain_order=True), frame[:, position])
            frame = frame.with_columns(own.gather(found).alias(frame.columns[position]))
    return frame


def recommend(
    contents: Contents,
    along: int,
    source: Any,
    k: int,
    exclude: Any,
    without: Any,
    reading: Reading,
    clip: bool,
    new_only: bool,
) -> pl.DataFrame:
    """Candidates are the ids with entries, and those known only from the side table."""
    if k < 1:
        raise InputError(f"k must be at least 1; got {k}.")
    schema, mode = contents.schema, contents.schema.modes[along]
    queries = _queries(schema, along, source, reading)
    candidates = extended(mode.ids, mode.side.ids.drop_nulls())[0] if mode.side else mode.ids
    left_out = ModeReader(mode, reading).read(listed(mode.name, without)) if len(without) else NO_IDS
    if unknown := left_out.filter(positions(candidates, left_out) < 0).to_list():
        log.warning('The model has no %s "%s" to leave out.', mode.name, unknown[0])
    if (candidates := candidates.filter(positions(left_out.unique(), candidates) < 0)).is_empty():
        raise InputError(f'Every id of "{mode.name}" is left out, so there is nothing to recommend.')
    excluded = _excluded(schema, along, queries, candidates, exclude, reading)
    host = contents if schema.covariates else _with_guests(contents, along, source, reading)
    grown, rows = locate(host, [candidates if n == along else queries[str(n)] for n in range(len(schema.modes))])
    for n, other in enumerate(schema.modes):
        if n not in (along, schema.time) and (unseen := int((rows[n] >= len(other.ids)).sum())):
            log.info('%d of the queries have an id of "%s" that the model has not seen.', unseen, other.name)
    excluded = excluded + _had(grown, rows, along) if new_only else excluded
    at_once, blocks, score = max(BLOCK_CELLS // len(candidates), 1), [], scorer(grown, rows, along)
    for first in range(0, queries.height, at_once):
        own = slice(first, first + at_once)
        blocks.append(_best(functools.partial(score, own), excluded[own], k))
    best, scores = map(np.vstack, zip(*blocks))
    query, place = np.nonzero(np.isfinite(scores))
    chosen = candidates.gather(best[query, place])
    columns = [m.labels(queries[str(n)].gather(query)) for n, m in enumerate(schema.modes) if n != along]
    predictions = scores[query, place].clip(*contents.value_range) if clip else scores[query, place]
    columns += [pl.Series("rank", place + 1), *mode.named(chosen), pl.Series("prediction", predictions)]
    marks = unseen_modes(schema, [r[best[query, place] if n == along else query] for n, r in enumerate(rows)])
    return _in_own_types(labelled([*columns, marks]), schema, along, source, reading)

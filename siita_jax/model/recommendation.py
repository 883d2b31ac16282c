"""The best rows of one mode for given ids of the others, a block of cells at a time."""

from typing import Any

import numpy as np
import polars as pl
import scipy.sparse

from siita_jax.data.frames import labelled
from siita_jax.data.ids import extended, positions
from siita_jax.data.reading import Reading, log
from siita_jax.data.schema import ModeReader, Schema
from siita_jax.errors import InputError
from siita_jax.model.contents import Contents
from siita_jax.model.prediction import locate, values

BLOCK_CELLS = 2**19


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
    latest = {str(n): pl.lit(str(schema.modes[n].ids.cast(pl.Int64).max())) for n in set(given) - set(columns)}  # type: ignore[str-bytes-safe]
    return pl.concat(pieces).unique(maintain_order=True).with_columns(**latest)


def _excluded(
    schema: Schema, along: int, queries: pl.DataFrame, candidates: pl.Series, source: Any, reading: Reading
) -> Any:
    """A query × candidate matrix that marks the pairs in `source`, at whatever time they occurred."""
    keys = [n for n in range(len(schema.modes)) if n not in (along, schema.time)]
    pairs = [np.zeros((0, 2), np.int64)]
    if source is not None:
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


def _best(
    contents: Contents, rows: list[np.ndarray], along: int, excluded: Any, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """For a few queries, the positions and scores of the best `k` candidates; of equals, the earlier."""
    queries, candidates = excluded.shape
    best, scores = np.zeros((queries, 0), np.int64), np.zeros((queries, 0))
    for first in range(0, candidates, BLOCK_CELLS):
        block = np.arange(first, min(first + BLOCK_CELLS, candidates))
        columns = [np.tile(r[block], queries) if n == along else r.repeat(len(block)) for n, r in enumerate(rows)]
        new = values(contents, np.stack(columns, axis=1)).reshape(queries, -1)
        new[excluded[:, block[0] : block[-1] + 1].toarray()] = -np.inf
        best, scores = np.hstack([best, np.broadcast_to(block, new.shape)]), np.hstack([scores, new])
        top = np.argsort(-scores, axis=1, kind="stable")[:, :k]
        best, scores = np.take_along_axis(best, top, 1), np.take_along_axis(scores, top, 1)
    return best, scores


def recommend(
    contents: Contents, along: int, source: Any, k: int, exclude: Any, reading: Reading, clip: bool
) -> pl.DataFrame:
    """Candidates are the ids with entries, and those known only from the side table."""
    if k < 1:
        raise InputError(f"k must be at least 1; got {k}.")
    schema, mode = contents.schema, contents.schema.modes[along]
    queries = _queries(schema, along, source, reading)
    candidates = extended(mode.ids, mode.side.ids)[0] if mode.side else mode.ids
    excluded = _excluded(schema, along, queries, candidates, exclude, reading)
    grown, rows = locate(contents, [candidates if n == along else queries[str(n)] for n in range(len(schema.modes))])
    for n, other in enumerate(schema.modes):
        if n != along and (unseen := int((rows[n] >= len(other.ids)).sum())):
            log.info('%d of the queries have an id of "%s" that the model has not seen.', unseen, other.name)
    at_once, blocks = max(BLOCK_CELLS // len(candidates), 1), []
    for first in range(0, queries.height, at_once):
        own = slice(first, first + at_once)
        blocks.append(_best(grown, [r if n == along else r[own] for n, r in enumerate(rows)], along, excluded[own], k))
    best, scores = map(np.vstack, zip(*blocks))
    query, place = np.nonzero(np.isfinite(scores))
    chosen = candidates.gather(best[query, place])
    columns = [m.labels(queries[str(n)].gather(query)) for n, m in enumerate(schema.modes) if n != along]
    predictions = scores[query, place].clip(*contents.value_range) if clip else scores[query, place]
    return labelled([*columns, pl.Series("rank", place + 1), *mode.named(chosen), pl.Series("prediction", predictions)])

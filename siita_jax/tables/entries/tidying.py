"""What a table's repeated and absent rows mean: `--repeats` and `--absent`, and the notes that suggest them."""

import dataclasses

import numpy as np
import polars as pl

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Pieces, Settled, Table
from siita_jax.tables.entries.events import Events
from siita_jax.tables.entries.panels import joined, read_pieces
from siita_jax.tables.modes import strays
from siita_jax.tables.modes.ids import extended
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.reading import Reading, log

_BYTES_PER_ROW = 600  # While a table is held whole and learned.
_MOST_LOOKED_AT, _HUGELY = 2**16, 10


def _with_zeros(
    rows: pl.DataFrame, ids: list[str], time: str, end: int, earlier: pl.DataFrame | None, name: str
) -> pl.DataFrame:
    """Before the period `end`. `earlier` has the series that a model knows, each with the period after its last."""
    firsts = rows.group_by(ids, maintain_order=True).agg(pl.min(time)) if ids else rows.select(pl.min(time))
    if earlier is not None:  # Up to there a known series has its zeros already, so a late row adds none.
        new = firsts.join(earlier, on=ids, how="anti", maintain_order="left") if ids else firsts.clear()
        firsts = pl.concat([new, earlier.select(*ids, time)])
    count, most = int(np.maximum(end - firsts[time].to_numpy(), 0).sum()), limits.rows_that_fit(_BYTES_PER_ROW)
    if count > most:
        raise InputError(
            f"With --absent=zero, {name} would have {count:,} entries; the limit here is {most:,}. Choose a longer "
            "unit of time with --repeats=sum, or pass --kind=implicit instead."
        )
    every = firsts.with_columns(pl.int_ranges(time, end).alias(time)).explode(time).drop_nulls(time)
    absent = every.join(rows, on=[*ids, time], how="anti", maintain_order="left")
    log.info("%s: took %s absent rows as 0.", name, f"{len(absent):,}")
    return pl.concat([rows, absent.with_columns(value=0.0)], how="diagonal").with_columns(pl.col("line").forward_fill())


def tidied(shaped: Shaped, earlier: pl.DataFrame | None = None) -> Shaped:
    """With a row per cell and with the absent ones, if the reading asks for that. Columns are named by number."""
    schema, reading, name = shaped.schema, shaped.reading, shaped.table.name
    if not (reading.repeats or reading.absent):
        return shaped
    if not schema.value or schema.weight or (reading.absent and (schema.time is None or schema.covariates)):
        raise InputError(
            "--repeats and --absent need a --value and no --weight; --absent also a time and no covariates."
        )
    cells = joined(list(read_pieces(shaped)))
    keys = {str(n): cells.periods if n == schema.time else ids for n, ids in enumerate(cells.ids)}
    given = {f"covariate {n}": column for n, column in enumerate(cells.covariates.T)}
    rows = pl.DataFrame({**keys, **given, "value": cells.values, "line": cells.lines}, nan_to_null=True)
    if reading.repeats:
        value = pl.col("value")
        merged = pl.when(value.count() > 0).then(value.sum() if reading.repeats == "sum" else value.mean())
        typical = [pl.first(c) if n in schema.categories else pl.mean(c) for c, n in zip(given, schema.covariates)]
        rows = rows.group_by(list(keys), maintain_order=True).agg(*typical, merged, pl.first("line"))
    modes = tuple(dataclasses.replace(read, ids=mode.ids) for read, mode in zip(cells.schema.modes, schema.modes))
    if reading.absent and schema.time is not None:
        time = modes[schema.time]
        time = dataclasses.replace(time, ids=extended(time.ids, cells.ids[schema.time].unique())[0])
        time = strays.marked(time, strays.lines_of(cells.periods, cells.lines))
        ids, end = [key for key in keys if key != str(schema.time)], time.usual_range[1] + 1
        rows = _with_zeros(rows, ids, str(schema.time), end, earlier, name)
    names = [*(mode.name for mode in schema.modes), *schema.covariates, schema.value]
    piece = [Settled(own, data, shaped.table.first_place, rows["line"].to_numpy()) for own, data in zip(names, rows)]
    columns = schema.columns or tuple(shaped.table.columns) * (shaped.across is None) or ("",)
    schema = dataclasses.replace(schema, modes=modes, columns=columns, has_header=shaped.table.has_header)
    table = Table(name, names, Pieces(lambda: iter([list(piece)])))
    return Shaped(schema, reading, table, list(range(len(names) - 1)), [len(names) - 1])


def suggest(events: Events, reading: Reading) -> None:
    """For a table of amounts in time."""
    schema, may_lack_zeros = events.schema, "count" in events.kinds and events.lowest > 0 and not reading.absent
    if schema.time is None or not schema.value or events.lowest < 0 or not (may_lack_zeros or events.repeats):
        return
    records = events.some_series(_MOST_LOOKED_AT)
    ids = {str(n): rows for n, rows in enumerate(records["indices"].T) if n != schema.time} or {
        "": 0 * records["value"]
    }
    periods = schema.modes[schema.time].periods
    rows = pl.DataFrame({**ids, "period": periods[records["indices"][:, schema.time]], "value": records["value"]})
    cells = rows.group_by(*ids, "period").agg(pl.len(), low=pl.min("value"), high=pl.max("value"))
    repeated = cells.filter(pl.col("len") > 1)
    if (
        "binary" not in events.kinds
        and len(repeated) > 2
        and 5 * (repeated["high"] > _HUGELY * repeated["low"]).sum() > len(repeated)
    ):
        log.warning(
            '%s: rows with the same ids and time differ hugely in column "%s", and would be averaged. If they are '
            "parts of a whole, pass --repeats=sum, or add the column that tells them apart to --modes.",
            *(events.name, schema.value),
        )
    elif "binary" not in events.kinds and 2 * len(repeated) > len(cells):
        log.info("Most cells have several rows, so predictions are of one such row. For totals, pass --repeats=sum.")
    series = cells.group_by(*ids).agg(pl.len(), span=int(periods.max()) + 1 - pl.min("period"))
    if may_lack_zeros and np.median(series["len"]) >= 4 and 2 * series["len"].sum() < series["span"].sum():
        log.info("No value is 0, and most periods have no row. If those periods mean 0, pass --absent=zero.")

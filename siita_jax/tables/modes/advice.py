"""Flags that would read a table, made from its own columns."""

import re
import shlex

import polars as pl

from siita_jax.tables.cells.columns import Column, Table, simplified
from siita_jax.tables.typed import parts
from siita_jax.tables.typed.numbers import is_numeric, without_missing
from siita_jax.tables.typed.wide import is_row_number

_ID = r"id$|^(user|item|movie|store|shop|product|customer|sku|brand|dept|station|sensor)|(code|key|no|number)$"
_VALUE = r"value|rating|sales|units|count|quantity|amount|score|state|total|^y$"
_TIME = r"^(time|timestamp|date|ts|t|step|week|day|hour|month)$"


def _holds_numbers(column: Column) -> bool:
    cells = without_missing(column.text()).drop_nulls()
    return bool(len(cells)) and 2 * is_numeric(cells).sum() > len(cells)


def _is_whole(column: Column) -> bool:
    return bool(column.text().drop_nulls().str.contains(r"^\d+(\.0)?$").all())


def _distinct(columns: list[Column]) -> int:
    return pl.DataFrame({str(n): column.text() for n, column in enumerate(columns)}).n_unique() if columns else 1


def telling_apart(columns: list[Column]) -> list[Column]:
    """Those that each tell more rows apart than the ones before, less any that the later ones make needless."""
    kept: list[Column] = []
    for column in columns:
        kept += [column] * (_distinct([*kept, column]) > _distinct(kept))
    for column in list(kept):
        others = [other for other in kept if other is not column]
        kept = others if _distinct(others) == _distinct(kept) else kept
    return kept


def ids_among(notes: list[Column], only_words: bool) -> list[Column]:
    """Of the columns before a table's times, the fewest that tell its rows apart; words before numbers."""
    words = [column for column in notes if not _holds_numbers(column)]
    ids = telling_apart(words)
    if only_words or not notes or _distinct(ids) == len(notes[0].data):
        return ids
    return telling_apart([*ids, *(column for column in notes if _holds_numbers(column) and _is_whole(column))])


def flags_for(table: Table) -> str:
    """Such as `--modes=shop,date:time --value=units`."""
    piece = [c for c in table.first_piece if c.name.strip() and c.text().count() and not is_row_number(c)]
    time = parts.found(piece) or [c for c in piece if re.search(_TIME, simplified(c.name)) and _is_whole(c)][:1]
    rest = [c for c in piece if not any(c is part for part in time) and not (time and parts.is_calendar_part(c))]
    numbers = [c for c in rest if _holds_numbers(c) and not (_is_whole(c) and re.search(_ID, simplified(c.name)))]
    value = next((c for c in numbers if re.search(_VALUE, simplified(c.name))), numbers[-1] if numbers else None)
    labels = [c for c in rest if not any(c is number for number in numbers)]
    ids = [c for c in labels if c.data.is_duplicated().any()]
    ids = (telling_apart(ids) if time else ids)[:4]
    if len(ids) + bool(time) < 2 and not (time and _distinct(time) == len(time[0].data) and value):
        ids += [c for c in numbers if c is not value and _is_whole(c)][: 2 - len(ids)]
    if len(ids) + 2 * bool(time and value) < 2:
        return "--modes=ID,ID --value=COLUMN"
    modes = [column.name for column in ids] + ["+".join(column.name for column in time) + ":time"] * bool(time)
    flags = [f"--modes={','.join(modes)}", f"--value={value.name}" if value else "--kind=implicit"]
    if any(column.text().has_nulls() for column in ids):
        flags.append(f"--blank_ids={'keep' if value else 'skip'}")
    return shlex.join(flags)


def what_to_pass(table: Table) -> str:
    return f"Name the columns of ids and of values. For this table, try {flags_for(table)}"

"""One column of a side table: what it is, and its features."""

import contextlib
import dataclasses

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.tables.cells.columns import Column, Settled
from siita_jax.tables.modes import words
from siita_jax.tables.modes.ids import IdReader, as_text
from siita_jax.tables.reading import Reading, log
from siita_jax.tables.typed.dates import DateReader, are_dates
from siita_jax.tables.typed.extremes import usual_reach
from siita_jax.tables.typed.numbers import NumberReader, is_numeric, without_missing

KINDS = ("id", "name", "number", "category", "code", "list", "words", "vector", "links")
_FAILED_NUMBER = r"^(#[A-Z/0]+[!?]|(?i)[+-]?inf(inity)?)$"  # Such as a spreadsheet's #DIV/0!
_MAX_CODES = 32  # More distinct numbers than this are a quantity, not labels.
CLIP = 5.0  # Standard deviations; one wild attribute should not throw a row's predictions.
_WILD, _MOST_WARNINGS = 100, 8  # A score beyond the first may be a slip, such as 999999.


@dataclasses.dataclass(frozen=True)
class Encoder:
    """How one column is read. A "code" is a whole number with few values: both a number and a category."""

    column: str
    kind: str
    mean: float = 0.0
    std: float = 1.0
    lowest: float = 0.0
    width: int = 0  # Of a vector.
    partner: str = ""  # Of a place, the column of longitudes; and the middle of the places.
    centre: tuple[float, ...] = ()
    separator: str = "|"  # Of a list, beside the bar.


def _number_cells(column: Column) -> Column:
    """Dates become days since 1970, unless their order is ambiguous."""
    if column.data.dtype.is_numeric():
        return dataclasses.replace(column, data=pl.Series(column.data.cast(pl.Float64).to_numpy(), nan_to_null=True))
    column = dataclasses.replace(column, data=without_missing(column.text()))
    filled = column.filter(column.data.is_not_null().to_numpy())
    if are_dates(*filled.data.head(5)):
        with contextlib.suppress(InputError):
            days = np.full(len(column.data), np.nan)
            days[column.data.is_not_null().to_numpy()] = DateReader(None, None, "time").clocks(filled, False)[0] / 86400
            return dataclasses.replace(column, data=pl.Series(days, nan_to_null=True))
    return column


def _kind_of_numbers(numbers: np.ndarray) -> str:
    are_few = 2 < len(np.unique(numbers)) <= min(_MAX_CODES, len(numbers) / 10)
    return "code" if are_few and (numbers == numbers.round()).all() else "number"


def _vectors(column: Column) -> np.ndarray:
    """A row of NaN for a blank."""
    cells = column.data
    if not isinstance(cells.dtype, pl.List | pl.Array):
        cells = column.text().str.strip_chars("[]() ").str.extract_all(r"[^|,;\s]+")
    cells = cells.cast(pl.List(pl.Float64), strict=False)
    lengths = cells.list.len().fill_null(0).to_numpy()
    width = int(np.bincount(lengths[lengths > 0], minlength=1).argmax())
    if (wrong := (lengths > 0) & (lengths != width)).any():
        column.fail(wrong, f"has {lengths[wrong][0]} numbers, where the other vectors have {width}.")
    matrix = np.full((len(lengths), width), np.nan)
    matrix[lengths > 0] = cells.filter(lengths > 0).explode().to_numpy().reshape(-1, max(width, 1))
    if (wrong := (lengths > 0) & ~np.isfinite(matrix).all(1)).any():
        column.fail(wrong, "is not a vector of finite numbers.")
    return matrix


def _holds_vectors(column: Column) -> bool:
    """Lists of one length, with fractions in them. Lists of whole numbers are labels."""
    cells = column.filter(np.arange(len(column.data)) < 100).text().drop_nulls()
    parts = cells.str.count_matches("|", literal=True)
    is_numbers = cells.str.contains(r"^(-?(\d[\d.]*(e[+-]?\d+)?|inf|(?i:nan))\|?)+$").all()
    return bool(parts.n_unique() == 1 and parts[0] and is_numbers and cells.str.contains(".", literal=True).any())


def _separator(text: pl.Series) -> str | None:
    """Commas and semicolons make a list if what they separate recurs, as tags do and the parts of a sentence do not."""
    if text.str.contains("|", literal=True).sum() > 0.01 * len(text):
        return "|"
    for mark in ";,":
        items = (cells := text.unique()).str.split(mark).explode().str.strip_chars()
        if len(items) >= max(1.25 * len(cells), 2 * items.n_unique()) and not is_numeric(cells).all():
            return mark
    return None


def guess_kind(column: Column) -> str | None:
    if not column.data.dtype.is_numeric() and _holds_vectors(column):
        return "vector"
    numbers = _number_cells(column).data.drop_nulls()
    if numbers.dtype.is_numeric() and len(numbers) and np.isfinite(values := numbers.to_numpy()).all():
        return _kind_of_numbers(values)
    text, numbers = as_text(column).drop_nulls(), as_text(dataclasses.replace(column, data=numbers))
    if text.is_empty():
        return None
    if _separator(text):
        return "list"
    numeric, distinct = is_numeric(numbers), text.str.to_lowercase().n_unique()
    name_like = distinct == len(text) > 1 or distinct > max(len(text) / 2, 20)
    if numeric.any() and not numbers.str.contains(r"^0\d+$").any():
        if numeric.all():
            return _kind_of_numbers(numbers.str.extract(r"^(-?\d+)([.,]0+)?$").cast(pl.Float64).to_numpy())
        mostly = (~numeric).sum() <= max(0.1 * len(numbers), len(numbers) >= 4)
        # Reading these as numbers reports the bad cell, where a guess would drop the column or mangle it.
        if (mostly and name_like) or (numeric | numbers.str.contains(_FAILED_NUMBER)).all():
            return "number"
        if mostly:
            log.info(
                'Column "%s" is taken as categories: it is mostly numbers, but holds "%s".',
                column.name,
                numbers.filter(~numeric)[0],
            )
    return "category" if not name_like else "words" if words.is_free_text(text) else "name"


def numbers_of(column: Column, kind: str, reader: NumberReader) -> Column:
    """A column of a numeric kind, read once for `new_encoder` and `encode`; any other as it is."""
    if kind not in ("number", "code") or isinstance(column, Settled):
        return column
    return Settled(column.name, pl.Series(reader.read(_number_cells(column))), column.place, column.lines)


def new_encoder(column: Column, kind: str) -> Encoder:
    if kind == "vector":
        matrix = np.nan_to_num(_vectors(column))
        size = float(np.sqrt((matrix**2).sum() / max(matrix.any(1).sum(), 1)))
        return Encoder(column.name, kind, std=size or 1.0, lowest=float(matrix.min(initial=0)), width=matrix.shape[1])
    if kind == "list":
        marks = (mark for mark in "|;," if column.text().str.contains(mark, literal=True).any())
        return Encoder(column.name, kind, separator=_separator(as_text(column).drop_nulls()) or next(marks, "|"))
    if kind not in ("number", "code"):
        return Encoder(column.name, kind)
    numbers = column.data.to_numpy()
    numbers = np.zeros(1) if np.isnan(numbers).all() else numbers[~np.isnan(numbers)]
    centre, reach = usual_reach(numbers, np.zeros(len(numbers), int))
    numbers = numbers[np.abs(numbers - centre) <= reach]
    return Encoder(column.name, kind, float(numbers.mean()), float(numbers.std()) or 1.0, float(numbers.min()))


def encode(
    number: int, encoder: Encoder, column: Column, non_negative: bool, known: pl.Series, reading: Reading
) -> list[pl.DataFrame]:
    """The column's non-zeros, as frames of row, feature and value. The features so far are `known`."""
    if encoder.kind == "words":
        return [words.encoded(column.text(), f"{number}=", known)]
    if encoder.kind == "vector":
        if (matrix := _vectors(column)).shape[1] not in (0, encoder.width):
            column.fail(~np.isnan(matrix[:, 0]), f"has {matrix.shape[1]} numbers; the model's have {encoder.width}.")
        matrix = np.maximum(matrix - encoder.lowest, 0) if non_negative else matrix
        row, place = np.nonzero(~np.isnan(matrix))
        names = pl.Series([f"{number}={n}" for n in range(encoder.width)], dtype=pl.String)
        return [pl.DataFrame({"row": row, "feature": names.gather(place), "value": matrix[row, place] / encoder.std})]
    parts = []
    rows = pl.DataFrame({"row": np.arange(len(column.data))})
    if encoder.kind in ("number", "code"):
        numbers = column.data.to_numpy()
        scores = np.nan_to_num((numbers - encoder.mean) / encoder.std)
        for row in np.flatnonzero(np.abs(scores) > _WILD)[:_MOST_WARNINGS]:
            where = f'{column.place} {column.lines[row]}: {numbers[row]:g} in column "{column.name}"'
            log.warning("%s is far from all the others, and counts as %g standard deviations out.", where, CLIP)
        scores = scores.clip(-CLIP, CLIP)
        if non_negative:
            scores = np.maximum(scores - max((encoder.lowest - encoder.mean) / encoder.std, -CLIP), 0)
        parts.append(
            rows.hstack([pl.Series("feature", [str(number)]).new_from_index(0, len(rows)), pl.Series("value", scores)])
        )
    if encoder.kind in ("category", "code", "list"):
        labelled = rows.with_columns(label=as_text(column))
        if encoder.kind == "list":
            labelled = labelled.with_columns(pl.col("label").str.replace_all(encoder.separator, "|", literal=True))
            labelled = labelled.with_columns(pl.col("label").str.split("|")).explode("label")
        labelled = labelled.with_columns(pl.col("label").str.strip_chars()).filter(pl.col("label") != "")
        cells = Column(column.name, labelled["label"], column.place, column.lines[labelled["row"].to_numpy()])
        labels = known.filter(known.str.starts_with(f"{number}=")).str.strip_prefix(f"{number}=")
        labelled = labelled.with_columns(label=IdReader(labels, reading).settled(cells, cells.data))
        parts.append(
            labelled.unique(maintain_order=True).select(
                "row", feature=f"{number}=" + pl.col("label"), value=1 / pl.len().over("row")
            )
        )
    return parts

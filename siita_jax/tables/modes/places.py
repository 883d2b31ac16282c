"""A latitude and a longitude as a point on the globe, so that distances hold near the poles and the date line."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from siita_jax.tables.cells.columns import Column
from siita_jax.tables.modes.encoders import Encoder

PLACE = "place"
SHIFT = 3  # Of the coordinates, for a learner that takes no negative ones.
_NAMES = (r"(.*[\W_])?lat(itude)?([\W_].*)?", r"(.*[\W_])?(lon|lng|long|longitude)([\W_].*)?")
_PLANAR = r"(.*[\W_])?(x|y|east(ing)?|north(ing)?)([\W_].*)?"
_FURTHEST = (90, 360)


def _points(latitude: Column, longitude: Column) -> np.ndarray:
    """A row of NaN for a blank."""
    for column, furthest in zip((latitude, longitude), _FURTHEST):
        if (wrong := np.abs(column.data.to_numpy()) > furthest).any():
            column.fail(
                wrong, f"is beyond ±{furthest} degrees. If it is no place, name it as :number in --side_columns."
            )
    north, east = np.radians([latitude.data.to_numpy(), longitude.data.to_numpy()])
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north) + 0 * east])


def with_place(encoders: list[Encoder], columns: dict[str, Column]) -> list[Encoder]:
    """With one encoder for the two numeric `columns` that are named and sized like a latitude and a longitude."""
    found = [[name for name in columns if re.fullmatch(pattern, name.strip().lower())] for pattern in _NAMES]
    if [len(names) for names in found] != [1, 1]:
        return encoders
    pair = [columns[names[0]] for names in found]
    if any(np.nanmedian(np.abs(column.data.to_numpy())) > furthest for column, furthest in zip(pair, _FURTHEST)):
        return encoders
    if not len(points := (points := _points(*pair))[~np.isnan(points).any(1)]):
        return encoders
    spread = float(np.sqrt(points.var(0).sum() / 2)) or 1.0  # A place then weighs as much as two numbers.
    place = Encoder(pair[0].name, PLACE, std=spread, partner=pair[1].name, centre=tuple(points.mean(0).tolist()))
    return [place if e.column == place.column else e for e in encoders if e.column != place.partner]


def in_one_unit(encoders: Sequence[Encoder], spreads: np.ndarray) -> np.ndarray:
    """The `spreads` of standardised columns, with those named like planar coordinates on a common scale again."""
    planar = [
        n
        for n, e in enumerate(encoders[: len(spreads)])
        if e.kind == "number" and re.fullmatch(_PLANAR, e.column.strip().lower())
    ]
    spreads, squares = spreads.copy(), np.array([encoders[n].std for n in planar]) ** 2
    spreads[planar] = (spreads[planar] @ squares) / (squares * len(planar) + 1e-300)
    return spreads


def encoded(number: int, encoder: Encoder, pair: list[Column], non_negative: bool) -> pl.DataFrame:
    points = (_points(*pair) - encoder.centre) / encoder.std
    points = np.maximum(points + SHIFT, 0) if non_negative else points
    row, axis = np.nonzero(~np.isnan(points))
    return pl.DataFrame({"row": row, "feature": [f"{number}={'xyz'[n]}" for n in axis], "value": points[row, axis]})

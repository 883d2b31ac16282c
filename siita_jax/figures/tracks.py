"""A picture of some series: their readings, the model's answers and a band around those."""

import importlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from siita_jax.backend.threads import beside
from siita_jax.errors import InputError
from siita_jax.tables.modes.schema import Mode, Schema
from siita_jax.tables.reading import log
from siita_jax.tables.typed import units
from siita_jax.tables.typed.periods import local_clocks

INTERVAL = 0.9
_MOST_SERIES = 4
_MOST_POINTS = 240  # More would merge in the picture.
_ANSWERS = ("prediction", "low", "high")


def check_path(path: str | Path | None) -> None:
    if path is not None and Path(path).suffix.lower() != ".png":
        raise InputError(f"Cannot draw {path}: choose a name ending in .png.")


def _import_matplotlib() -> None:
    for name in ("figure", "backends.backend_agg"):
        importlib.import_module(f"matplotlib.{name}")


def prepare(path: str | Path | None) -> None:
    """Check the name, and import the drawing library while the model is fitted."""
    check_path(path)
    beside(_import_matplotlib, path is not None)


def frame(
    schema: Schema, ids: Sequence[pl.Series], values: np.ndarray, answers: Mapping[str, np.ndarray] | None = None
) -> pl.DataFrame:
    """A row per cell, with NaN where it has no reading, or no answer."""
    titles = [pl.lit(column) for n, column in enumerate(ids) if n != schema.time] or [pl.lit(schema.value)]
    columns = {name: (answers or {}).get(name, np.full(len(values), np.nan)) for name in _ANSWERS}
    cells = pl.DataFrame({"period": ids[schema.time or 0].cast(pl.Int64), "value": values, **columns})
    return cells.with_columns(title=pl.concat_str(titles, separator=", "))


def on_axis(mode: Mode | None, periods: np.ndarray) -> np.ndarray:
    """Periods as a plot takes them: local dates and times, or numbers."""
    if mode is None:
        return periods
    x = units.starts(periods, str(mode.unit), bool(mode.calendar))
    if not mode.calendar:
        return x
    x = (x if units.follows_local_date(str(mode.unit)) else local_clocks(x, mode.clock_zone)).astype("M8[s]")
    return x + (periods * size % 10**6).astype("m8[us]") if (size := units.micros(str(mode.unit))) else x


def _stretch(track: pl.DataFrame) -> pl.DataFrame:
    """The latest answers, among as many points as can be told apart."""
    last = track["prediction"].is_not_nan().arg_true()[-1]
    stop = min(max(last + _MOST_POINTS // 10, _MOST_POINTS), len(track))
    return track[max(stop - max(_MOST_POINTS, 2 * (track["value"].is_nan()[::-1].arg_min() or 0)), 0) : stop]


def draw_if_possible(path: Path, schema: Schema, cells: pl.DataFrame, label: str) -> None:
    """A picture that cannot be drawn must not cost the table."""
    check_path(path)
    try:
        _draw(path, schema, cells, label)
    except (InputError, ValueError, OverflowError) as error:
        log.warning("Did not draw %s. %s", path, error)


def _draw(path: Path, schema: Schema, cells: pl.DataFrame, label: str) -> None:
    from matplotlib import dates  # Slow to import, and most calls draw nothing.

    from siita_jax.figures.panels import grid, plain, save

    mode = schema.modes[schema.time or 0]
    titles = cells.filter(pl.col("prediction").is_not_nan())["title"].unique(maintain_order=True)
    if titles.is_empty():
        raise InputError("There is nothing to draw: the table has no holes.")
    chosen = titles.gather(np.unique(np.linspace(0, len(titles) - 1, _MOST_SERIES).astype(int)))
    figure = grid(len(chosen), 1, (10, 1.9), (0.8, 0.45), 1)
    for title, axes in zip(chosen, figure.subplots(len(chosen), squeeze=False)[:, 0]):
        track = _stretch(cells.filter(pl.col("title") == title).sort("period"))
        periods, value = track["period"].to_numpy(), track["value"].to_numpy()
        x = on_axis(mode, periods)
        answered = track["prediction"].is_not_nan().to_numpy()
        # Lines reach the readings on either side of a gap, and break at nights.
        joined = answered | np.append(answered[1:], False) | np.insert(answered[:-1], 0, False)
        breaks = 1 + np.flatnonzero(np.diff(periods) > 8 * np.median(np.diff(periods, append=periods[-1] + 1)))
        given, middle, low, high = (
            np.insert(line, breaks, np.nan)
            for line in (value, *(np.where(answered, track[n], np.where(joined, value, np.nan)) for n in _ANSWERS))
        )
        x = np.insert(x, breaks, x[breaks])
        axes.fill_between(x, low, high, color="C1", alpha=0.25, linewidth=0, label="interval")
        axes.plot(x, middle, "C1", linewidth=1.2, label=label)
        axes.plot(x, given, "C0.-", linewidth=0.8, markersize=3, label="readings")
        axes.set_title(plain(title), loc="left", fontsize=10)
        axes.grid(alpha=0.3)
        if mode.calendar:
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    figure.legend(*axes.get_legend_handles_labels(), loc="upper right", ncols=3, frameon=False)
    save(figure, path)

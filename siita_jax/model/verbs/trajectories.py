"""How ids' offsets have moved in time, as the filter believed them at each of their entries."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from siita_jax.errors import InputError
from siita_jax.figures import tracks
from siita_jax.model.contents import Contents
from siita_jax.model.parts import following
from siita_jax.model.verbs.prediction import row_of
from siita_jax.tasks.blend import Z


def _draw(path: Path, contents: Contents, number: int, found: pl.DataFrame) -> None:
    from siita_jax.figures import panels  # Slow to import, and most calls draw nothing.

    schema, paths = contents.schema, found.partition_by("id", maintain_order=True)
    time = None if schema.time is None else schema.modes[schema.time]
    lines = {
        own["id"][0]: (
            tracks.on_axis(time, own["period"].to_numpy()),
            own["offset"].to_numpy(),
            Z * own["std"].to_numpy(),
        )
        for own in paths
    }
    title = f'Offsets of "{schema.modes[number].name}", with 90% bands'
    panels.draw_bands(
        path, title, time.name if time else "row", f"offset, in {contents.kind.numbers_name or schema.value}", lines
    )


def trajectory(contents: Contents, number: int, ids: Any, plot: str | Path | None) -> pl.DataFrame:
    tracks.check_path(plot)
    schema, mode, known = contents.schema, contents.schema.modes[number], contents.remembered
    if mode.unit:
        raise InputError(f'"{mode.name}" is the time. Name a mode of ids.')
    if contents.task.rows_add_up:
        raise InputError("A table of events has no values, so its ids have no offsets to follow.")
    if known is None:
        raise InputError(
            "A trajectory is made from the remembered rows, and this model has none. Fit it with a memory."
        )
    wanted = list(dict.fromkeys(row_of(mode, own) for own in ([ids] if np.ndim(ids) == 0 else ids)))
    if not wanted:
        raise InputError(f'Name at least one id of "{mode.name}".')
    known = contents.weighed(known)
    rows = following.in_time_order(contents, contents.task.merged(known) if contents.task.adds_up else known)
    visits, who, belief = following.blank_filter(contents, rows).path(schema, rows, number)
    time, unit = contents.estimator.axes.time, contents.kind.unit if contents.kind.transform == "none" else 1
    periods = 1 + visits if time is None else schema.modes[time.mode].periods[rows.indices[visits, time.mode]]
    found = pl.DataFrame({"row": who, "period": periods, "offset": unit * belief.mean, "std": unit * belief.std})
    found = pl.DataFrame({"row": wanted}).join(found.cast({"row": pl.Int64}), "row", maintain_order="left_right")
    found = found.unique(["row", "period"], keep="last", maintain_order=True)
    if silent := [row for row in wanted if row not in found["row"]]:
        raise InputError(f'The model remembers no entry of the {mode.name} "{mode.ids[silent[0]]}".')
    labels = found["period"] if time is None else schema.modes[time.mode].labels(found["period"])
    found = found.with_columns(id=mode.ids.gather(found["row"]), time=labels)
    if plot is not None:
        _draw(Path(plot), contents, number, found)
    return found.select("id", "time", "offset", "std")

"""`siita inspect`, which answers from the file's manifest, without loading JAX."""

import contextlib
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

import siita_jax
from siita_jax.errors import InputError
from siita_jax.model.file.archive import checked_manifest


def _draw(path: Path, track: list[dict[str, Any]]) -> None:
    import numpy as np

    from siita_jax.figures import tracks
    from siita_jax.figures.panels import Panel, draw_panels  # Slow to import, and most calls draw nothing.

    tracks.check_path(path)
    if not (measures := [record["measure"] for record in track if record["measure"]]):
        raise InputError("There is nothing to draw: the model has no scored update yet.")
    track = [record for record in track if record["measure"] == measures[-1]]
    errors = {
        name: [record[field] for record in track] for name, field in (("model", "model"), ("simple answer", "simple"))
    }
    label, x = "update", np.arange(1, len(track) + 1)
    if all(times := [record.get("last") or "" for record in track]):
        label, is_number = "the update's last time", times[0].lstrip("-").isdecimal()
        with contextlib.suppress(ValueError):  # Weeks and quarters may be spelled in ways that NumPy does not read.
            x = np.array(times, int) if is_number else np.array([time[:19].rstrip("Z") for time in times], "M8[s]")
    alarms = [place for place, record in zip(x, track) if record["alarm"]]
    panels = [Panel("Each update, before it was learned", label, measures[-1], errors, x, marks=alarms)]
    if any(record["coverage"] is not None for record in track):
        held = {"model": [record["coverage"] for record in track]}
        panels.append(Panel("90% intervals", label, "share held", held, x, marks=alarms))
    draw_panels(path, panels, len(panels))


def inspect(flags: FlagValues) -> None:
    manifest = checked_manifest(Path(flags.model))
    print(manifest.get("description") or siita_jax.Model.load(flags.model).describe())  # Format 1 has none.
    if flags.plot:
        _draw(Path(flags.plot), manifest.get("track", []))

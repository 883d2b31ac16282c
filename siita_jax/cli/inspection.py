"""`siita inspect`, which answers from the file's manifest, without loading JAX."""

from pathlib import Path
from typing import Any

from absl.flags import FlagValues

import siita_jax
from siita_jax.errors import InputError
from siita_jax.model.file.archive import checked_manifest


def _draw(path: Path, track: list[dict[str, Any]]) -> None:
    from siita_jax.evaluation import figures, tracks  # Slow to import, and most calls draw nothing.

    tracks.check_path(path)
    if not (measures := [record["measure"] for record in track if record["measure"]]):
        raise InputError("There is nothing to draw: the model has no scored update yet.")
    track = [
        record if record["measure"] == measures[-1] else dict.fromkeys(record) | {"date": record["date"]}
        for record in track
    ]
    errors = {
        name: [record[field] for record in track] for name, field in (("model", "model"), ("simple answer", "simple"))
    }
    label, alarms = (
        f"update, from {track[0]['date'][:10]} to {track[-1]['date'][:10]}",
        [n for n, r in enumerate(track, 1) if r["alarm"]],
    )
    panels = [figures.Panel("Each update, before it was learned", label, measures[-1], errors, marks=alarms)]
    if any(record["coverage"] is not None for record in track):
        held = {"model": [record["coverage"] for record in track]}
        panels.append(figures.Panel("90% intervals", label, "share held", held, marks=alarms))
    figures.draw_panels(path, panels, len(panels))


def inspect(flags: FlagValues) -> None:
    manifest = checked_manifest(Path(flags.model))
    print(manifest.get("description") or siita_jax.Model.load(flags.model).describe())  # Format 1 has none.
    if flags.plot:
        _draw(Path(flags.plot), manifest.get("track", []))

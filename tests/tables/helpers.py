"""Reading a table into plain rows, without learning it."""

import tempfile
from pathlib import Path

from siita_jax.tables.cells.sources import steady
from siita_jax.tables.entries import events
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.modes.shapes import shape_of
from siita_jax.tables.reading import Reading

INPUTS = Path(__file__).parents[1] / "inputs"


def read(source, modes="user,item,date:day", value="score", after=None, **reading):
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(source, str | bytes):
            content, source = source, Path(scratch) / "events.csv"
            source.write_bytes(content.encode() if isinstance(content, str) else content)
        how, source = Reading(**reading), steady(source)
        table = events.Events(
            shape_of(source, after, how) if after else open_new(source, modes, value, how), Path(scratch)
        )
        records = table.everything()
    labels = [mode.labels().gather(rows) for mode, rows in zip(table.schema.modes, records["indices"].T)]
    read.last = table
    return list(zip(*labels, records["value"].tolist()))

"""Reading a table into plain rows, without learning it."""

import tempfile
from pathlib import Path

from siita_jax.tables.cells.sources import steady
from siita_jax.tables.entries import events
from siita_jax.tables.modes.naming import new_schema
from siita_jax.tables.reading import Reading

INPUTS = Path(__file__).parents[1] / "inputs"


def read(source, modes="user,item,date:day", value="score", after=None, **reading):
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(source, str | bytes):
            content, source = source, Path(scratch) / "events.csv"
            source.write_bytes(content.encode() if isinstance(content, str) else content)
        how, source = Reading(**reading), steady(source)
        table = events.Events(source, after or new_schema(source, modes, value, how), how, Path(scratch))
        records = table.everything()
    labels = [mode.labels().gather(rows) for mode, rows in zip(table.schema.modes, records["indices"].T)]
    read.last = table
    return list(zip(*labels, records["value"].tolist()))

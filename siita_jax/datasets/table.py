"""A user's table in memory, so that a `Model` can be given any of its rows."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from siita_jax.errors import InputError
from siita_jax.tables.entries.panels import Cells, joined, read_pieces
from siita_jax.tables.entries.tidying import tidied
from siita_jax.tables.modes.naming import open_new
from siita_jax.tables.modes.shapes import Shaped
from siita_jax.tables.reading import Reading


def opened(
    source: Any,
    modes: Sequence[str] | None,
    value: str | None,
    reading: Reading,
    arguments: dict[str, Any],
    marks: Sequence[str] = (),
) -> Shaped:
    """The weights, and the columns in `marks`, are read as further covariates."""
    columns = dict.fromkeys([*arguments.get("covariates", ()), *filter(None, [arguments.get("weight")]), *marks])
    return open_new(source, modes, value, reading, list(columns), kind=arguments.get("kind"), may_lack_value=True)


@dataclasses.dataclass(frozen=True)
class Table:
    """`arguments` are those of `Model.fit` but the data, and `meanings` what it must be told of the reading."""

    cells: Cells
    arguments: dict[str, Any]
    meanings: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, shaped: Shaped, arguments: dict[str, Any]) -> Self:
        """In the table's order, and with its blank values."""
        cells, how = joined(list(read_pieces(tidied(shaped)))), shaped.reading
        named = cells.schema.as_arguments()
        named |= {"covariates": named["covariates"][: len(arguments.get("covariates", ()))]}
        meanings = {"encoding": how.encoding, "decimal": how.decimal, "missing_values": how.missing_values or ()}
        table = cls(cells, arguments | named | {"weight": arguments.get("weight")}, meanings)
        if arguments.get("weight"):
            table.numbers(arguments["weight"])
        return dataclasses.replace(table, meanings=meanings | {"repeats": "sum"}) if how.repeats == "sum" else table

    def numbers(self, column: str) -> np.ndarray:
        if column in self.cells.schema.categories:
            raise InputError(f'The column "{column}" must hold numbers.')
        return self.cells.covariates[:, self.cells.schema.covariates.index(column)]

    def rows(self, chosen: np.ndarray) -> dict[str, Any]:
        """As the `data` and the `reading` of a model's methods."""
        return self.cells.only(chosen).as_table(**self.meanings)

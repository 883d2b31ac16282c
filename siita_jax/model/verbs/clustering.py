"""Each component's top rows, by name, and their purity."""

import numpy as np
import polars as pl

from siita_jax.algebra.purity import purities, top_rows
from siita_jax.errors import InputError
from siita_jax.model.contents import Contents
from siita_jax.tables.cells.frames import labelled
from siita_jax.tables.modes.ids import positions


def clusters(contents: Contents, number: int, top: int, category: str | None) -> pl.DataFrame:
    if top < 1:
        raise InputError(f"A cluster needs at least 1 row; got {top}.")
    mode = contents.schema.modes[number]
    factor = contents.estimator.components(number).factor
    rows = top_rows(factor, top)
    component, place = np.indices(rows.shape).reshape(2, -1)
    columns = [
        pl.Series("component", component + 1),
        pl.Series("rank", place + 1),
        *mode.named(mode.ids.gather(rows.ravel())),
        pl.Series("weight", factor[rows.ravel(), component]),
    ]
    if category is not None:
        if mode.side is None:
            raise InputError(f'Purity needs a side table for "{mode.name}", and the model has none.')
        names, membership = mode.side.categories(category)
        found = positions(mode.side.ids, mode.ids)
        shares, commonest = purities(rows, membership[found].multiply((found >= 0)[:, None]))
        columns += [pl.Series("category", names).gather(commonest[component]), pl.Series("purity", shares[component])]
    return labelled(columns)

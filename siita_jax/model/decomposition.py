"""A model as a `(core, factors)` pair, in the units of its table."""

import numpy as np
import polars as pl

from siita_jax.learners.base import Decomposition
from siita_jax.learners.events.learner import factors
from siita_jax.learners.temporal import factoring
from siita_jax.model.contents import EVENT_METHODS, Contents

_MOST_TIMES = 2**11  # Plenty for a least-squares fit of a dozen columns.


def _shared_part(contents: Contents) -> Decomposition:
    coding, schema, time = contents.coding, contents.schema, contents.schema.time
    assert coding is not None
    assert time is not None
    steps = coding.steps(schema.modes[time].ids.cast(pl.Int64).to_numpy())
    ids, loadings, x = factoring.shared_part(contents.settings, contents.state, steps, contents.device_side)
    # The components multiply roots or logs, if those were taken; least squares carries them over to the values.
    some = x[np.random.default_rng(0).permutation(len(x))[:_MOST_TIMES]]
    parts, inverse = np.array_split(loadings, len(loadings) * len(some) // 2**22 + 1), np.linalg.pinv(some, 1e-5)
    loadings = np.concatenate([contents.kind.decoded(part @ some.T) @ inverse.T for part in parts])
    loadings[:, 0] += contents.offset
    if len(schema.modes) == 1:
        return loadings[0], [x]
    return factoring.tucker(ids, loadings, x, contents.shape[:-1], time)


def tucker(contents: Contents) -> Decomposition:
    if contents.coding is not None:
        return _shared_part(contents)
    assert contents.learner.decompose is not None
    core, columns = contents.learner.decompose(contents.state, contents.side)
    core = core.astype(np.float64)
    core.flat[0] += contents.offset
    return core, [factor.astype(np.float64) for factor in columns]


def event_factors(contents: Contents) -> list[np.ndarray]:
    """Without the core, which is diagonal and may be too large to write out."""
    return [np.asarray(f)[:rows] for f, rows in zip(factors(contents.state, contents.device_side), contents.shape)]


def components(contents: Contents, mode: int) -> np.ndarray:
    """A mode's factor without its constant and its offset."""
    if contents.recipe.method in EVENT_METHODS:
        return event_factors(contents)[mode][:, -int(np.max(contents.options["rank"])) :]
    if contents.coding is None:
        assert contents.learner.decompose is not None
        factor = contents.learner.decompose(contents.state, contents.side)[1][mode]
        return factor[:, 2:] if contents.recipe.method == "bayesian" else factor
    factor = _shared_part(contents)[1][mode]
    is_loadings = mode == contents.schema.time or len(contents.schema.modes) == 2
    return factor[:, 1:] if is_loadings else factor[:, : contents.settings.rank]

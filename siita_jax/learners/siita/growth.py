"""What SIITA's new rows and new features start as. Runs on the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from siita_jax.algebra.tucker import OwnRows, Params
from siita_jax.learners.base import embed
from siita_jax.learners.layout import Layout


def _in_use(params: Params, layout: Layout) -> Params:
    def cut(factor: Any, width: int | None, rows: int) -> Any:
        if isinstance(factor, OwnRows):
            return factor._replace(own=cut(factor.own, None, rows))
        return np.asarray(factor)[: width or rows]

    return Params(params.core, tuple(map(cut, params.factors, layout.widths, np.asarray(layout.shape).tolist())))


def grown(
    old: Params,
    before: Layout,
    enlarged: Params,
    after: Layout,
    random: Any,
    project: Callable[[Params], Params],
    own_rows_hold_the_level: bool,
) -> Params:
    """`enlarged` has the shapes wanted. With a `random` generator, new rows are uniform as in the authors' start."""
    learned, factors = _in_use(old, before), []
    for known, factor, width, rows in zip(learned.factors, enlarged.factors, after.widths, after.shape):
        if width:  # A new feature, or a new row's own term, must not move the predictions made so far.
            factors.append(jax.tree.map(np.zeros_like, factor))
            if isinstance(known, OwnRows) and own_rows_hold_the_level:
                factors[-1].own[:, 0] = known.own[:, 0].mean()
        else:
            factors.append(np.array(factor))
            added = factors[-1][len(known) : rows]
            added[:] = known.mean(0) if random is None else random.random(added.shape)
    # Only what is new may be projected: the rest would move under a projection that is not idempotent.
    return embed(learned, project(embed(learned, Params(enlarged.core, tuple(factors)))))

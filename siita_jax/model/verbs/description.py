"""A model in words."""

import numpy as np
import polars as pl

from siita_jax.learners.estimator import MODEL
from siita_jax.model import track
from siita_jax.model.contents import Contents
from siita_jax.tables.modes.side_table import SideTable
from siita_jax.tasks.newcomers.placing import KRIGING, Placement

_TABLES_SHOWN, _COLUMNS_SHOWN = 20, 3
_WORTHLESS = 0.002


def _of_memory(contents: Contents) -> list[str]:
    if contents.memory is None:
        return []
    held = contents.remembered.size if contents.remembered else 0
    return [*contents.task.described(contents.estimator), f"remembers: {held:,} entries"]


def _kriging(placement: Placement, side: SideTable) -> str:
    prior, share = placement.priors[0]
    if side.relation or len(prior.relevance) != len(side.encoders) or share < 0.5:
        return KRIGING
    shares = np.divide(prior.relevance, sum(prior.relevance) + 1e-300)
    leading = (f'"{side.encoders[n].column}" {shares[n]:.0%}' for n in np.argsort(-shares)[:_COLUMNS_SHOWN])
    return f"{KRIGING}, whose leading columns are {', '.join(leading)}"


def _worth(placement: Placement, side: SideTable) -> str:
    if placement.worth < _WORTHLESS:
        return "on held-out ids, these features do no better than the average id"
    leading = max(placement.weights, key=placement.weights.__getitem__)
    how = {KRIGING: _kriging(placement, side), MODEL: "the learner's prior"}.get(leading, leading)
    return f"on held-out ids, these features lower the error by {placement.worth:.1%}, mostly through {how}"


def _of_pair(contents: Contents) -> list[str]:
    if not contents.schema.pair:
        return []
    line = '"{}" and "{}" share their ids'.format(*(contents.schema.modes[n].name for n in contents.schema.pair))
    if symmetry := contents.estimator.axes.symmetry:
        return [f"{line}; the table is {'anti' * (symmetry < 0)}symmetric"]
    own = contents.following
    return [f"{line}; an id's two offsets have a correlation of {own.correlation:.2f}" if own else line]


def _of_stack(contents: Contents) -> list[str]:
    weights = {name: weight for name, weight in contents.stack.weights(0).items() if weight >= 0.005}
    listed = "; ".join(
        f"{weight:.0%} on {'the refitted model' if name == MODEL else name}" for name, weight in weights.items()
    )
    return [f"weights for the next period: {listed}"] * (list(weights) != [MODEL])


def describe(contents: Contents) -> str:
    schema = contents.schema
    options = ", ".join(f"{name}={value}" for name, value in sorted(contents.estimator.options.items()))
    entries, steps = contents.learned, contents.steps
    lines = [
        f"method: {contents.estimator.name} ({options})",
        'value: "{}", from {:g} to {:g}'.format(schema.value, *contents.value_range) if schema.value else "value: none",
        f"learned: {entries:,} entries in {steps:,} step{'s' * (steps != 1)}",
        f"kind: {contents.kind}" + f', weighted by "{schema.weight}"' * bool(schema.weight),
        *_of_memory(contents),
    ]
    placements = contents.verdict.placements if contents.verdict else ()
    for mode in schema.modes:
        lines.append(f'mode "{mode.name}": {len(mode.ids):,} ids')
        if mode.unit:
            ordered = mode.labels(mode.ids.cast(pl.Int64).sort())
            lines[-1] += f", by {mode.unit} from {ordered[0]} to {ordered[-1]}"
        lines += [f"  {line}" for line in mode.side.describe()] if mode.side else []
        lines += [f"  {_worth(own, mode.side)}" for own in placements if schema.modes[own.mode] is mode and mode.side]
    lines += _of_pair(contents)
    lines += [f"check: {contents.verdict}"] * bool(contents.verdict)
    lines += _of_stack(contents)
    lines += track.summary(contents.track)
    if (earlier := len(contents.history) - _TABLES_SHOWN) > 0:
        lines.append(f"earlier tables: {earlier:,}")
    for table in contents.history[-_TABLES_SHOWN:]:
        lines.append("from {name}: {count:,} entries, {blanks:,} blank values, {repeats:,} repeats".format(**table))
    return "\n".join(lines)

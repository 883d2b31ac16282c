"""A series that was never observed, in a table whose series differ in scale, such as country × indicator.

The learner adds up its ids' effects, which means nothing across units. Its peers say more: those are the series that
share its id in the mode that best explains their scales.
"""

import numpy as np

from siita_jax.learners.estimator import Belief
from siita_jax.learners.kinds import Kind
from siita_jax.learners.observations import Axes, Observations
from siita_jax.tasks.measures import DIFFERENT_UNITS
from siita_jax.tasks.newcomers.placing import Believe
from siita_jax.tasks.series.neighbours import Neighbours

_MOST_PEERS, _FEWEST_PEERS = 24, 2
_VAGUER = (
    2.0  # In one unit, the learner's answer stands unless its band is this many times as wide as the peers' spread.
)


def _scaling_mode(readings: Neighbours, kind: Kind) -> tuple[int, bool]:
    """The column of the series' ids that leaves the least variance of their log sizes; and whether it is a unit."""
    sizes = np.bincount(readings.series, np.abs(kind.decoded(readings.values))) / np.bincount(readings.series)
    logs = np.log(sizes + (sizes[sizes > 0].min() if sizes.any() else 1))

    def left(ids: np.ndarray) -> float:
        counts = np.bincount(ids)
        means = np.bincount(ids, logs) / np.maximum(counts, 1)
        free = len(ids) - np.count_nonzero(counts)
        return float(((logs - means[ids]) ** 2).sum() / free) if free else np.inf

    ids = readings.ids[:, mode := int(np.argmin(list(map(left, readings.ids.T))))]
    return mode, bool(np.ptp((np.bincount(ids, logs) / np.maximum(np.bincount(ids), 1))[ids]) > np.log(DIFFERENT_UNITS))


def believed(
    believe: Believe, readings: Neighbours, axes: Axes, kind: Kind, cells: Observations, with_std: bool
) -> Belief:
    keys, (mean, std) = axes.keys(cells.indices), map(np.array, believe(cells, with_std))
    if not len(new := np.flatnonzero(readings.series_of(keys) < 0)):
        return Belief(mean, std)
    (mode, is_unit), own_std = (
        _scaling_mode(readings, kind),
        std[new] if with_std else believe(cells.only(new), True).std,
    )
    id_modes = [n for n in range(len(axes.shape)) if n != axes.time_mode]
    for shared in np.unique(keys[new, mode]):
        if len(peers := readings.ids[readings.ids[:, mode] == shared]) < _FEWEST_PEERS:
            continue
        peers, is_own = peers[:: (len(peers) - 1) // _MOST_PEERS + 1], keys[new, mode] == shared
        crossed = cells.only((own := new[is_own]).repeat(len(peers)))
        crossed.indices[:, id_modes] = np.tile(peers, (len(own), 1))
        means, stds = (column.reshape(len(own), -1) for column in believe(crossed, True))
        spread = np.sqrt(means.var(1, ddof=1) * (1 + 1 / len(peers)) + np.median(stds, 1) ** 2)
        is_vague = is_unit | (own_std[is_own] > _VAGUER * spread)
        mean[own[is_vague]], std[own[is_vague]] = np.median(means, 1)[is_vague], spread[is_vague]
    return Belief(mean, std)

"""Checking how items without entries are best ranked, on items that the regressions on the features leave out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from siita_jax.learners.estimator import Estimator
from siita_jax.learners.observations import Observations
from siita_jax.learners.search import eased
from siita_jax.tasks.events.lookalikes import Lookalikes, Ridge, pairs_of
from siita_jax.tasks.events.queries import Queries

_SHARE, _FEWEST_ITEMS, _MOST_ITEMS, _MOST_USERS = 0.2, 30, 512, 1024
_PENALTIES = (1.0, 4.0)
_CLEARLY_BETTER = 1.05  # The factors were learned with the items that are left out, which flatters them.


def ridge_for(estimator: Estimator, rows: Observations, scorer: Callable[..., Any], effort: float) -> Ridge | None:
    """None, if a regression onto the factors ranks such items better than a full one, or they are too few to tell."""
    axes, random = estimator.axes, np.random.default_rng(estimator.seed)
    if len(axes.shape) - bool(axes.time) != 2 or axes.side[(pair := axes.roles)[1]] is None:
        return None
    had, features = pairs_of(rows, axes.shape, pair), axes.side[pair[1]]
    described = random.permutation(np.flatnonzero((had.sum(0) > 0) & (abs(features).sum(1) > 0)))
    items = described[: min(round(_SHARE * len(described)), _MOST_ITEMS)]
    others = had.multiply(~np.isin(np.arange(had.shape[1]), items)).tocsr()
    users = random.permutation(np.flatnonzero(had[:, items].sum(1) * others.sum(1)))[: eased(_MOST_USERS, effort)]
    if len(items) < _FEWEST_ITEMS or not len(users):
        return None
    wanted, factor = had[users][:, items] > 0, estimator.components(pair[1]).factor * (others.sum(0) > 0)[:, None]
    tastes = others[users] @ factor @ np.linalg.pinv(factor.T @ factor)  # The model's own have seen those items.

    def ndcg(scores: np.ndarray) -> float:
        return Queries(1, [users, items], wanted, wanted.sum(1)).gains(scores.__getitem__)[1]

    full, onto_factors = {}, 0.0
    for penalty in _PENALTIES:
        regression = Lookalikes(Ridge(pair, penalty), others, features)
        full[penalty] = regression.matrix(users, features[items])
        expected = regression.fitted(regression.slopes(factor.T @ regression.design), features[items])
        onto_factors = max(onto_factors, ndcg(tastes @ expected))
    penalty = max(full, key=lambda penalty: ndcg(full[penalty]))
    if onto_factors > _CLEARLY_BETTER * ndcg(full[penalty]):
        return None
    # A fair score is the one that an item is expected to have once it has entries.
    asked = [items if n == pair[1] else users * (n == pair[0]) for n in range(len(axes.shape))]
    scores = scorer(asked, pair[1])(slice(None), slice(None))
    slope, intercept = np.polyfit(full[penalty].ravel().astype(float), scores.ravel(), 1)
    return Ridge(pair, penalty, float(slope), float(intercept)) if slope > 0 else None

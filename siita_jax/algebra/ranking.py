"""The best of many scores, and how well they rank the items that are wanted."""

import numpy as np

_GROUPS_PER_PLACE = 8


def gains(hits: np.ndarray, wanted: np.ndarray, k: int) -> tuple[float, float]:
    """Mean recall and NDCG, from whether each user's top k are hits, and how many items each could have hit."""
    discounts = 1 / np.log2(np.arange(k) + 2)
    ideal = discounts.cumsum()[np.minimum(wanted, k) - 1]
    return float((hits.sum(1) / wanted).mean()), float((hits @ discounts[: hits.shape[1]] / ideal).mean())


def top(scores: np.ndarray, k: int) -> np.ndarray:
    """The columns of each row's highest scores, in order; of equals, the earlier."""
    k = min(k, scores.shape[1])
    # The k-th highest of some groups' maxima is a bar that all of the best pass, and is found far sooner.
    width = scores.shape[1] // _GROUPS_PER_PLACE // k
    peaks = scores[:, : width * _GROUPS_PER_PLACE * k].reshape(len(scores), width, -1).max(1) if width > 1 else scores
    rows, columns = np.divmod(np.flatnonzero(scores >= np.partition(peaks, -k, 1)[:, [-k]]), scores.shape[1])
    order = np.lexsort((-scores[rows, columns], rows))
    return columns[order][np.searchsorted(rows, np.arange(len(scores)))[:, None] + np.arange(k)]

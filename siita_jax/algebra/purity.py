"""Clusters read off a factor, and how well they agree with known categories."""

from typing import Any

import numpy as np
import scipy


def top_rows(factor: np.ndarray, count: int) -> np.ndarray:
    """Each component's `count` largest rows, (rank, count). Of equal rows, the earlier comes first."""
    return np.argsort(-factor, axis=0, kind="stable")[:count].T


def purities(clusters: np.ndarray, membership: Any) -> tuple[np.ndarray, np.ndarray]:
    """Per cluster, the share of its rows in its commonest category, and that category.

    `membership` is non-zero where a row belongs to a category; it may belong to several.
    """
    belongs = scipy.sparse.csr_array(membership) != 0
    counts = np.stack([belongs[rows].sum(axis=0) for rows in clusters])
    return counts.max(axis=1) / clusters.shape[1], counts.argmax(axis=1)

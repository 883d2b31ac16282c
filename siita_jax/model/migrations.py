"""From the arrays of older model files to today's."""

from collections.abc import Callable

import numpy as np

from siita_jax.algebra.gaussian import triangle, unpacking

Read = Callable[[str], np.ndarray]
_ROWS_AT_ONCE = 2**14  # Bounds the memory that their full matrices take.
_WEAKEST_PRIOR = 1e-6  # As a share of the posterior's precision; float32 keeps no more of it.


def _bayesian_rows(old: Read) -> dict[str, np.ndarray]:
    """Format 1 stored each posterior's covariance. The Λ and the prior that are chosen here imply that same one."""
    mean, cross, spread = (old(f"belief/{name}") for name in ("mean", "cross", "spread"))
    size, weight, vote, observed = mean.shape[1], old("weight"), old("vote"), np.flatnonzero(old("noise") > 0)
    rows = {name: np.zeros(mean.shape) for name in ("std", "prior_mean", "prior_std")}
    rows["precision"] = np.zeros(spread.shape)
    for some in np.array_split(observed, len(observed) // _ROWS_AT_ONCE + 1):
        covariance = spread[some][:, unpacking(size)].astype(float)
        covariance[:, 0] = covariance[:, :, 0] = cross[some]
        variance = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300)
        firmness = np.maximum(1 / variance - weight[some], _WEAKEST_PRIOR / variance)
        scales = np.sqrt(variance[:, :, None] * variance[:, None])
        precision = np.linalg.pinv(covariance / scales, hermitian=True) / scales - firmness[:, None] * np.eye(size)
        rows["precision"][some], rows["std"][some] = precision[:, *triangle(size)], np.sqrt(variance)
        rows["prior_mean"][some] = mean[some] - (vote[some] - weight[some].astype(float) * mean[some]) / firmness
        rows["prior_std"][some] = firmness**-0.5
    return rows | {"mean": mean}


def since_format_1(method: str, order: int, read: Read) -> dict[str, np.ndarray]:
    """The arrays of the state that a file of format 1 lacks, or has in another form, by their paths."""
    arrays = {"values/carry": np.zeros(())}
    for mode in range(order if method == "bayesian" else 0):
        rows = _bayesian_rows(lambda name, mode=mode: read(f"rows/{mode}/{name}"))  # type: ignore[misc]
        arrays |= {f"rows/{mode}/{name}": array for name, array in rows.items()}
    return arrays

"""From older model files to today's: their manifests, their arrays, and what they lack."""

from collections.abc import Callable
from typing import Any

import numpy as np

from siita_jax.algebra.gaussian import triangle, unpacking
from siita_jax.learners.temporal.state import NEVER
from siita_jax.model.contents import Contents, Memory

Read = Callable[[str], np.ndarray]
_SINCE_FORMAT_2: dict[str, Any] = {
    **dict.fromkeys(("room", "memory", "weight", "given_kind")),
    **{"covariates": [], "wide": False, "coding": {}, "kind": {}, "seed": 0, "habits": {}},
}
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


def manifest(old: dict[str, Any]) -> dict[str, Any]:
    if old["version"] >= 3:
        return old
    old = _SINCE_FORMAT_2 | old
    memory = old["memory"] or {"limit": old["options"].get("memory"), "pending": 0}
    return old | {
        "check": None,
        "sizes": {"capacity": old["capacity"], "tables": old["room"]},
        "choices": old["coding"] | {"rank_grows": memory.get("rank_grows", False)},
        "kind": old["kind"] | {"offset": old["offset"]},
        "memory": None if memory["limit"] is None else {"limit": memory["limit"], "pending": memory["pending"]},
    }


def arrays(manifest: dict[str, Any], read: Read) -> dict[str, np.ndarray]:
    """The arrays of the state that an older file lacks, or has in another form, by their paths."""
    if manifest["version"] > 1:
        return {}
    arrays = {"values/carry": np.zeros(())}
    for mode in range(len(manifest["modes"]) if manifest["method"] == "bayesian" else 0):
        rows = _bayesian_rows(lambda name, mode=mode: read(f"rows/{mode}/{name}"))  # type: ignore[misc]
        arrays |= {f"rows/{mode}/{name}": array for name, array in rows.items()}
    return arrays


def contents(manifest: dict[str, Any], opened: Contents) -> Contents:
    """A temporal model of format 2 has its rows only in its state. If it has them all, they become the memory."""
    state = opened.estimator.state
    if manifest["version"] != 2 or manifest["method"] != "temporal" or state.sealed != NEVER:
        return opened
    return opened.replace(memory=Memory(manifest["memory"]["limit"], int(state.pending), opened.remembered()))

"""From older model files to today's: their manifests, their arrays, and what they lack."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from siita_jax.algebra.gaussian import triangle, unpacking
from siita_jax.algebra.process import Process
from siita_jax.algebra.smoothness import EXPONENTIAL, GAUSSIAN, Kernel, squared_distances, typical_distance
from siita_jax.learners.estimator import Estimator
from siita_jax.learners.members import named_leaves
from siita_jax.learners.observations import Observations
from siita_jax.learners.recipes import estimator_of
from siita_jax.learners.temporal.coding import Coding
from siita_jax.model.contents import Contents
from siita_jax.model.file.leftovers import DROPPED_PARTS, Leftovers
from siita_jax.tasks.newcomers.geometry import Geometry

Read = Callable[[str], np.ndarray]
_SINCE_FORMAT_2: dict[str, Any] = {
    **dict.fromkeys(("room", "memory", "weight", "given_kind")),
    **{"covariates": [], "wide": False, "coding": {}, "kind": {}, "seed": 0, "habits": {}},
}
_OF_MODES = {
    "time_zone": "UTC",
    "idle": (),
    "slack": 0,
    "anchor": 0,
    "clock_zone": None,
    "holidays": None,
    "offset": None,
}
_ROWS_AT_ONCE = 2**14  # Bounds the memory that their full matrices take.
_WEAKEST_PRIOR = 1e-6  # As a share of the posterior's precision; float32 keeps no more of it.


def _bayesian_rows(old: Read) -> dict[str, np.ndarray]:
    """Format 1 stored each posterior's covariance. The Λ and the prior that are chosen here imply that same one."""
    mean, cross, spread = (old(f"belief/{name}") for name in ("mean", "cross", "spread"))
    size, weight, information, observed = mean.shape[1], old("weight"), old("vote"), np.flatnonzero(old("noise") > 0)
    rows = {name: np.zeros(mean.shape) for name in ("std", "prior_mean", "prior_std")}
    rows["precision"] = np.zeros(spread.shape)
    for some in np.array_split(observed, len(observed) // _ROWS_AT_ONCE + 1):
        covariance = spread[some][:, unpacking(size)].astype(float)
        covariance[:, 0] = covariance[:, :, 0] = cross[some]
        variance = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300)
        prior_precision = np.maximum(1 / variance - weight[some], _WEAKEST_PRIOR / variance)
        scales = np.sqrt(variance[:, :, None] * variance[:, None])
        precision = np.linalg.pinv(covariance / scales, hermitian=True) / scales - prior_precision[:, None] * np.eye(
            size
        )
        rows["precision"][some], rows["std"][some] = precision[:, *triangle(size)], np.sqrt(variance)
        rows["prior_mean"][some] = (
            mean[some] - (information[some] - weight[some].astype(float) * mean[some]) / prior_precision
        )
        rows["prior_std"][some] = prior_precision**-0.5
    return rows | {"mean": mean}


def _as_format_3(old: dict[str, Any]) -> dict[str, Any]:
    old = _SINCE_FORMAT_2 | old
    memory = old["memory"] or {"limit": old["options"].get("memory"), "pending": 0}
    found = {"rank_grows": memory.get("rank_grows", False), "memory": memory["limit"] or 0}
    return old | {
        **{"check": None, "categories": [], "bounds": []},
        "sizes": {"capacity": old["capacity"], "tables": old["room"]},
        "choices": old["coding"] | found,
        "kind": old["kind"] | {"offset": old["offset"]},
        "memory": None if memory["limit"] is None else {"limit": memory["limit"], "pending": memory["pending"]},
    }


def _as_format_4(old: dict[str, Any]) -> dict[str, Any]:
    found, own = old["choices"], dataclasses.fields(estimator_of(old["method"]).choices_type)
    coding = Coding(**{name: found[name] for name in Coding._fields if name in found})
    choices = found | {"coding": coding, "has_history": bool(found.get("pair"))}
    if not found.get("has_own"):  # Such a model gains own parts, without drifting seasons.
        choices["may_drift"] = False
    roles = found.get("pair") or (old["check"] or {}).get("ridge", {}).get("pair", ())
    return old | {
        **{"roles": (None, None), "leftovers": None, "given": None, "track": [], "course": {}},
        "modes": [_OF_MODES | mode for mode in old["modes"]],
        "choices": {field.name: choices[field.name] for field in own if field.name in choices},
        "structure": {"cycles": found.get("periods", ()), "roles": roles},
    }


def _without(saved: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in saved.items() if name not in names}


def _as_format_5(old: dict[str, Any]) -> dict[str, Any]:
    """A scout's rows and a half-life only steered the learning, so no prediction needs them. The filter takes over.

    The simple answers for cells were made from all the remembered rows alike, as they now are when none is pending.
    """
    return old | {
        **{"pair": (), "filter": None, "stack": {}},
        "modes": [mode | {"latest": None, "strays": ()} for mode in old["modes"]],
        "habits": _without(old["habits"], "codes", "encoding"),
        "options": _without(old["options"], "scout"),
        "given": old["given"] and old["given"] | {"options": _without(old["given"]["options"], "scout")},
        "memory": old["memory"]
        and old["memory"] | ({"pending": 0} if old["method"] in ("bayesian", "logistic") else {}),
        "choices": _without(old["choices"], "scouts"),
        "course": _without(old["course"], "half_life", "since_paced"),
        "track": [record | {"first": None, "last": None} for record in old["track"]],
    }


def _as_format_6(old: dict[str, Any]) -> dict[str, Any]:
    """The priors of side tables were a few named kernels. Their widths need the rows: see `_with_processes`."""

    def of_mode(mode: dict[str, Any]) -> dict[str, Any]:
        if basis := mode.get("basis"):
            kernel = Kernel() if basis["form"] == "linear" else Kernel.of_length(basis["form"], basis["length"])
            mode = mode | {"basis": basis | {"kernel": kernel}}
        return mode | {"origin": None}

    placements = (old["check"] or {}).get("placements", ())
    return old | {
        "constants": {},
        "modes": list(map(of_mode, old["modes"])),
        "check": old["check"] and old["check"] | {"placements": [own | {"priors": []} for own in placements]},
        "named_priors": [own["priors"] for own in placements],
    }


def manifest(old: dict[str, Any]) -> dict[str, Any]:
    old = _as_format_3(old) if old["version"] < 3 else old
    old = _as_format_4(old) if old["version"] < 4 else old
    old = _as_format_5(old) if old["version"] < 5 else old
    return _as_format_6(old) if old["version"] < 6 else old


def memory(manifest: dict[str, Any], read: Callable[[str], np.ndarray]) -> Observations:
    """Format 2 has no covariates."""
    indices, values, weights = map(read, ("indices", "values", "weights"))
    return Observations(
        indices, values, weights, read("covariates") if manifest["version"] > 2 else indices[:, :0] * 1.0
    )


def _bayesian_arrays(manifest: dict[str, Any], read: Read, bare: Estimator) -> dict[str, np.ndarray]:
    if manifest["version"] > 1:
        return {}
    arrays: dict[str, np.ndarray] = {}
    for mode in range(len(manifest["modes"])):
        rows = _bayesian_rows(lambda name, mode=mode: read(f"rows/{mode}/{name}"))  # type: ignore[misc]
        arrays |= {f"rows/{mode}/{name}": array for name, array in rows.items()}
    return arrays


def _temporal_arrays(manifest: dict[str, Any], read: Read, bare: Estimator) -> dict[str, np.ndarray]:
    """The posteriors at the readings were kept beside the readings themselves. Format 2 has no own parts."""
    arrays = {
        f"residuals/{name}": read(f"memory/{name}") for name in ("keys", "count", "rows/precision", "rows/residual")
    }
    if manifest["version"] == 3:
        return arrays | {"residuals/rows/adjusted": read("memory/rows/adjusted")}
    blank = named_leaves(bare.blank(manifest["sizes"]).state, bare.members)
    return arrays | {path: array for path, array in blank.items() if "/own/" in path or path.endswith("adjusted")}


def _with_range(read: Read, opened: Contents) -> Contents:
    """The reach of the values was the learner's level, give or take 50 times its scale."""
    origin, level, scale = (float(read(f"values/{name}")) for name in ("origin", "level", "scale"))
    reach = opened.kind.reach or (0 if opened.remembered or np.ptp(opened.value_range) == 0 else 50 * scale)
    return opened.with_estimator(kind=dataclasses.replace(opened.kind, centre=origin + level, reach=reach))


def _with_reach_in_values(opened: Contents) -> Contents:
    """It was in the learner's numbers."""
    kind = opened.kind
    centre, end = (kind.decoded(np.array([kind.centre, kind.centre + kind.reach])) + kind.offset).tolist()
    return opened.with_estimator(kind=dataclasses.replace(kind, centre=centre, reach=end - centre))


def _rows_of_state(read: Read, estimator: Any) -> Observations:
    """The readings that a temporal state held, as the table had them. float32 has kept six digits of each."""
    count, axes, coding, kind = read("memory/count"), estimator.axes, estimator.choices.coding, estimator.kind
    keys, order = read("memory/keys")[:count], np.argsort(axes.time.periods)
    numbers, weights, covariates = (
        read(f"memory/rows/{name}")[:count].astype(float) for name in Observations._fields[1:]
    )
    times = order[np.searchsorted(axes.time.periods, keys[:, -1].astype(np.int64) + coding.origin, sorter=order)]
    is_category = np.array(axes.categorical, bool)
    widths = np.cumsum([(~is_category).sum(), *(len(own) - 1 for own in coding.levels)])
    plain, *indicators, _ = np.split(covariates * coding.spreads + coding.centres, widths, 1)
    covariates = np.zeros((count, len(is_category)))
    covariates[:, ~is_category] = plain
    for place, own, block in zip(np.flatnonzero(is_category), coding.levels, indicators):
        covariates[:, place] = np.take(own, (block > 0.5) @ np.arange(1, len(own)))
    values = kind.decoded(numbers)
    digits = 10.0 ** (5 - np.floor(np.log10(np.where(values == 0, 1, np.abs(values)))))
    indices = np.insert(keys[:, : len(axes.shape) - 1], axes.time.mode, times, 1)
    return Observations(indices, np.round(values * digits) / digits + kind.offset, weights, covariates)


def _with_one_memory(read: Read, opened: Contents) -> Contents:
    """A temporal state had a memory of its own, which outlasted the driver's. It also had parts that are now gone."""
    if opened.remembered is None:
        retired = int(np.ceil(read("series/rows/retired/count").sum()))
        rows = _rows_of_state(read, opened.estimator)
        opened = opened.with_memory(rows=rows, pending=int(read("pending")), retired=retired)
    distances, factors = (tuple(read(f"calibration/{name}").tolist()) for name in ("distances", "factors"))
    found = Leftovers(float(read("dynamics/drift")), float(read("calibration/echo")), distances, factors)
    has_weight = found.drift or found.echo or factors != (1, 1) or not opened.blend.names.isdisjoint(DROPPED_PARTS)
    return opened.replace(leftovers=found if has_weight else None)


def _process(geometry: Geometry, form: str, width: float, own: float) -> Process:
    """A kernel of 1, and the id's `own` share beside it. Lengths were in the typical distance between anchors."""
    squares = squared_distances(points := geometry.points[geometry.anchors], points)
    size, columns = 1 / (1 + own), len(geometry.side.encoders)
    kernel = Kernel(trends=2 / (squares.mean() + 1e-300) * (form == "linear"))
    if form in (EXPONENTIAL, GAUSSIAN):
        kernel = Kernel.of_length(form, width * typical_distance(squares))
    lists = (kernel.scales,) * columns, (size * kernel.trends,) * columns
    found = Process(size * kernel.variance, kernel.power, size * (form == "given"), size * own, 0.0, *lists)
    return Process() if form == "none" else found


def _with_processes(named: list[Any], opened: Contents) -> Contents:
    if not (named and opened.verdict):
        return opened
    known, placements = opened.aids.known, []
    for placement, priors in zip(opened.verdict.placements, named):
        found, mode = [(Process(), 1.0)], opened.schema.modes[placement.mode]
        if known:
            geometry = Geometry(mode, known.counts(placement.mode, len(mode.ids)), placement.anchors)
            found = [(_process(geometry, *prior), share) for prior, share in priors]
        placements.append(placement._replace(priors=found))
    return opened.replace(verdict=opened.verdict._replace(placements=tuple(placements)))


_BY_METHOD = {"bayesian": (_bayesian_arrays, _with_range), "temporal": (_temporal_arrays, _with_one_memory)}


def arrays(manifest: dict[str, Any], read: Read, bare: Estimator) -> dict[str, np.ndarray]:
    """The arrays of the state that an older file lacks, or has in another form, by their paths."""
    own = _BY_METHOD.get(manifest["method"]) if manifest["version"] < 4 else None
    carry = {"values/carry": np.zeros(())} if manifest["version"] == 1 else {}
    return carry | (own[0](manifest, read, bare) if own else {})


def contents(manifest: dict[str, Any], read: Read, opened: Contents) -> Contents:
    if manifest["version"] >= 4:
        opened = _with_reach_in_values(opened) if manifest["version"] == 4 else opened
        return _with_processes(manifest.get("named_priors", []), opened)
    if opened.memory and opened.memory.rows is None:
        opened = opened.with_memory(retired=sum(table["count"] for table in opened.history))
    own = _BY_METHOD.get(manifest["method"])
    return _with_reach_in_values(own[1](read, opened) if own else opened)

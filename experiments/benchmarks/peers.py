"""Accuracy, time and memory beside other libraries, on one split, each in a process of its own."""

import json
import os
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from experiments import report
from experiments.benchmarks.harness import in_process
from experiments.extra_data import orange_juice, untimed_movielens_1m
from siita_jax.datasets.dataset import Dataset
from siita_jax.datasets.public import load_dataset
from siita_jax.datasets.splits import cell_numbers, hold_out
from siita_jax.figures.panels import save
from siita_jax.tables.reading import log

# Per peer, the settings that it is tuned over on a validation split.
RATINGS: dict[str, list[dict[str, Any]]] = {
    "river": [{"rate": 0.01, "l2": 0.0}, {"rate": 0.025, "l2": 0.02}],
    "surprise": [
        {"factors": 100, "rate": 0.005, "l2": 0.02},
        {"factors": 50, "rate": 0.01, "l2": 0.05},
        {"factors": 50, "rate": 0.015, "l2": 0.1},
    ],
    "cmfrec": [{"factors": k, "l2": l2, "side": side} for k, l2 in ((10, 12.0), (40, 15.0)) for side in (True, False)],
    "myfm": [{"iterations": iterations} for iterations in (7, 15, 30, 100)],
}
SALES: dict[str, list[dict[str, Any]]] = {
    "tensorly": [
        {"rank": rank, "iterations": iterations}
        for rank in ([4, 11, 20], [8, 8, 8], [10, 11, 20], [20, 11, 30])
        for iterations in (5, 100)
    ],
    "myfm": [{"iterations": iterations, "side": side} for iterations in (7, 15, 30, 100) for side in (True, False)],
}
NOTE = """\
20% of the cells are held out, on one split. "default" is `Model.fit` at three values of `effort`, and its time includes
reading the table, which no peer's does. `bayesian` and river see each entry once, in time order; the others hold all of
them. Peers get the most accurate of a few settings on a validation split. A "quick" row, hollow in the plot, has the
peer's fastest setting that still beats our lowest effort on that split. A process loads the data, fits once and
predicts; ours have the compilation cache filled."""
QUICK = " (quick)"
EFFORTS = (0.25, 0.5, 1.0)
_SHORT_SECONDS = 3  # A shorter fit is timed again.


def _store(path: Path, data: Dataset, train: np.ndarray, test: np.ndarray) -> str:
    steps = data.steps("streaming" if len(data.shape) > 2 else "batch")[train]
    order = np.argsort(steps, kind="stable")
    side: dict[str, Any] = {
        f"side{n}": scipy.sparse.csr_array(a).toarray() for n, a in enumerate(data.side) if a is not None
    }
    learned: dict[str, Any] = {
        "indices": data.indices[train][order],
        "values": data.values[train][order],
        "steps": steps[order],
    }
    np.savez(path, shape=data.shape, cells=data.indices[test], answers=data.values[test], **learned, **side)
    return str(path)


def stored_split(path: Path, data: Dataset) -> tuple[str, str]:
    """A file for the test, and one for tuning that lacks the test cells."""
    cells = cell_numbers(data.indices)
    test = hold_out(cells, 0.2, (0, 0))
    validation = np.zeros_like(test)
    validation[~test] = hold_out(cells[~test], 0.1, (0, 0, 1))
    tuning = _store(path.with_suffix(".tuning.npz"), data, ~test & ~validation, validation)
    return _store(path, data, ~test, test), tuning


def measure(name: str, path: str, settings: dict[str, Any], fits: int = 1, one_core: bool = False) -> dict[str, Any]:
    function = "experiments.benchmarks.peer_methods:measure"
    return in_process(function, name, path, json.dumps(settings), fits, one_core=one_core) | {"settings": settings}


def _tested(name: str, path: str, settings: dict[str, Any]) -> dict[str, Any]:
    if name in ("default", "bayesian"):
        warm = measure(name, path, settings, fits=3)["fit_seconds"]
        return measure(name, path, settings) | {"fit_seconds": warm}
    result = measure(name, path, settings)
    if result["fit_seconds"] < _SHORT_SECONDS:
        result["fit_seconds"] = measure(name, path, settings, fits=3)["fit_seconds"]
    return result


def _contest(data: Dataset, peers: dict[str, list[dict[str, Any]]], scratch: Path) -> dict[str, dict[str, Any]]:
    testing, tuning = stored_split(scratch / "test.npz", data)
    ours = measure("default", tuning, {"effort": EFFORTS[0]})["rmse"]
    results = {f"default, effort {effort:g}": _tested("default", testing, {"effort": effort}) for effort in EFFORTS}
    if "river" in peers and len(data.shape) > 2:
        results["bayesian"] = _tested("bayesian", testing, {})
    for name, candidates in peers.items():
        log.info("%s: %s", data.name, name)
        tried = [measure(name, tuning, settings) for settings in candidates]
        best = tried[np.nanargmin([trial["rmse"] for trial in tried])]
        quick = min((t for t in tried if t["rmse"] < ours), key=lambda t: t["fit_seconds"], default=best)
        results[name] = _tested(name, testing, best["settings"])
        if quick is not best:
            results[name + QUICK] = _tested(name, testing, quick["settings"])
    return results


def _curve(results: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    return [result for name, result in results.items() if name.startswith("default")]


def _plot(path: Path, contests: dict[str, dict[str, dict[str, Any]]]) -> None:
    figure = Figure((4 * len(contests), 3.6), layout="constrained")
    styles = {"bayesian": "Pk"} | {name: f"{'osD^v'[n]}C{n}" for n, name in enumerate(RATINGS | SALES)}
    drawn: dict[str, Any] = {}
    for axes, (title, results) in zip(figure.subplots(1, len(contests), squeeze=False)[0], contests.items()):
        curve = ([result[key] for result in _curve(results)] for key in ("fit_seconds", "rmse"))
        drawn["default, by effort"] = axes.plot(*curve, "*-k", markersize=12)[0]
        for label, result in list(results.items())[len(EFFORTS) :]:
            name = label.removesuffix(QUICK)
            look = {"markersize": 7, "fillstyle": "full" if name == label else "none"}
            drawn.setdefault(name, *axes.plot(result["fit_seconds"], result["rmse"], styles[name], **look))
        axes.set(title=title, xscale="log", xlabel="warm fit (seconds)", ylabel="test RMSE")
        axes.margins(0.2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_minor_formatter("")
        axes.grid(alpha=0.3)
    figure.legend(drawn.values(), drawn.keys(), loc="outside upper center", ncols=len(drawn))
    save(figure, path)


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    fields = (
        [(load_dataset(), RATINGS)]
        if quick
        else [(load_dataset("ml-100k"), RATINGS), (untimed_movielens_1m(), RATINGS), (orange_juice(), SALES)]
    )
    with mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=str(scratch / "compiled")):
        contests = {data.name: _contest(data, peers, scratch) for data, peers in fields}
    _plot(out / "peers.png", contests)
    rows = [
        [
            title,
            name,
            f"{r['rmse']:.4f}",
            f"{r['fit_seconds']:.2f}",
            f"{r['fit_seconds'] / _curve(results)[-1]['fit_seconds']:.1f}×",
            f"{r['process_seconds']:.1f}",
            f"{r['peak_mb']:.0f}",
            ", ".join(f"{key}={value}" for key, value in r["settings"].items()) or None,
        ]
        for title, results in contests.items()
        for name, r in results.items()
    ]
    winners = [
        f"{name} on {title}, against effort {ours['settings']['effort']:g}"
        for title, results in contests.items()
        for name, r in results.items()
        for ours in _curve(results)
        if not name.startswith(("default", "bayesian")) and all(r[key] < ours[key] for key in ("rmse", "fit_seconds"))
    ]
    header = [
        "Data",
        "Method",
        "Test RMSE",
        "Warm fit, s",
        "÷ the default's",
        "Process, s",
        "Peak MB",
        "Settings picked",
    ]
    verdict = f"Both faster and more accurate than the default: {'; '.join(winners) or 'none'}."
    return [
        "# Beside other libraries",
        NOTE,
        "![Accuracy against time](peers.png)",
        report.table(header, rows),
        verdict,
    ]

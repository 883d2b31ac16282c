"""The default, with no setting but the columns, on every data set: beside a naive answer and a peer."""

import copy
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

import siita_jax as sj
from experiments import report
from experiments.benchmarks import rivals, tasks
from experiments.benchmarks.tasks import Task
from siita_jax.cli.runtime import use_compilation_cache
from siita_jax.evaluation import measures
from siita_jax.model.verbs import scoring
from siita_jax.tables.reading import log, quietly

Rival = tuple[str, Callable[[Task], Any]]
# The published figures are outputs of xinychen/transdim at 99a3127 and xinychen/tensor-learning at 48d6751.
_GAPS = {
    "hangzhou-metro": {
        "random40": "30.03 BTMF",
        "random30": "24.97 LATC",
        "random90": "34.44 LATC",
        "days40": "37.86 TRMF",
    },
    "birmingham-parking": {"random40": "18.19 BTMF", "random60": "25.90 BTMF", "days40": "69.53 BTMF"},
    "electricity": {"random40": "626 LRTC-TNN", "days40": "1024 TNN-DCT"},
    "beijing-air": {"fold0": ""},
}
_NOTE = """\
Each row is `Model.fit` with no setting but the columns, on one split; where no mask is named, a random fifth is
held out. Lower is better for RMSE and MAE, and higher for average precision (AP) and NDCG@10, which ranks all items
but the user's training ones. "Covers" is the share of test values inside the 90% intervals. Our seconds are a warm
fit, and a peer's include its features, its choice of settings on a validation part, and its predictions. LightGBM
gets each series' neighbouring readings, the same time in other periods, and the other series' mean; where days are
missing, it learns from hidden days. myFM has rank 10 and 100 samples, TensorLy's CP the better of two ranks, and ALS is
the `implicit` library's, the best of five settings. The published figures are each the best of several methods, from
the notebooks of `xinychen/transdim` and `xinychen/tensor-learning`, on the same masks."""


class Row(NamedTuple):
    task: Task
    measure: str
    naive: Rival
    peer: Rival
    published: str = ""


def _rows(quick: bool) -> Iterator[Row]:
    def boosted(**how: Any) -> Rival:
        return "LightGBM", functools.partial(rivals.boosted, **how)

    def mean(*by: str) -> Rival:
        return f"mean by {' and '.join(by)}" if by else "mean", functools.partial(rivals.mean, by=by)

    def cp(*ranks: int, iterations: int = 100) -> Rival:
        return "TensorLy's CP", functools.partial(rivals.plain_cp, ranks=ranks, iterations=iterations)

    lines, myfm = ("straight lines", rivals.straight_lines), ("myFM", rivals.factorisation_machine)
    yield Row(tasks.planted(), "RMSE", mean(), cp(5, 10, iterations=20 if quick else 500))
    if quick:
        return
    for name, masks in _GAPS.items():
        for mask, best in masks.items():
            yield Row(tasks.gaps(name, mask), "RMSE", lines, boosted(days=mask.startswith("days")), best)
    yield Row(
        tasks.metro_by_the_hour(),
        "RMSE",
        ("last week", rivals.last_week),
        boosted(horizon=6, rolling=True),
        "33.91 TRMF",
    )
    yield Row(tasks.log_sales(), "RMSE", mean("brand", "week"), myfm)
    yield Row(tasks.units(), "MAE", lines, boosted(logs=True))
    yield Row(tasks.promotions(), "RMSE", mean("store", "brand"), boosted(horizon=12))
    yield Row(tasks.new_stores(False), "RMSE", mean("brand", "week"), myfm)
    yield Row(tasks.new_stores(True), "RMSE", mean("brand", "week"), ("myFM", rivals.machine_for_new_ids))
    for shape, rank, share in (((30, 30, 30), 5, 0.1), ((100, 80, 60), 5, 0.02), ((20, 20, 20, 20), 4, 0.03)):
        yield Row(tasks.thin(shape, rank, share), "RMSE", mean(), cp(rank, 10))
    yield Row(tasks.small("il2", ["ligand", "time", "dose", "cell"], "value"), "RMSE", mean(), cp(5, 10))
    yield Row(tasks.small("lecturers", ["student", "lecturer"], "rating"), "RMSE", mean(), myfm)
    for task in (tasks.plain_ratings(), tasks.ratings("ml-100k"), tasks.ratings("yelp"), *tasks.large_ratings()):
        yield Row(task, "RMSE", mean(), myfm)
    yield Row(tasks.kinship(), "AP", mean("term"), cp(40, 80))
    for task in (tasks.plays(), tasks.clicks()):
        yield Row(task, "NDCG@10", ("popularity", rivals.popularity), ("ALS", rivals.tuned_als))


def _score(row: Row, answers: Any) -> float:
    if row.measure == "NDCG@10":
        best = answers.cast(pl.Int64)
        return scoring.ranked(best, row.task.test.cast(pl.Int64), rivals.K)["ndcg_at_10"]
    truth = row.task.test[str(row.task.value)].to_numpy()
    if row.measure == "AP":
        return measures.of_chances(truth, answers)["average_precision"]
    return measures.of_numbers("real", truth, answers)[row.measure.lower()]


def _answers(task: Task, model: sj.Model) -> tuple[Any, float | None]:
    if task.value is None:
        user, item = task.ids
        return model.recommend(item, task.test.select(user), rivals.K, exclude=task.train).select(
            user, item, "rank"
        ), None
    parts, model = [], copy.copy(model)
    test = task.test.with_row_index().with_columns(stretch=0 if task.stretch is None else task.stretch)
    for rows in test.sort("stretch").partition_by("stretch"):
        parts.append(model.predict(rows, interval=0.9))
        if task.stretch is not None:
            model.update(rows)
    found = pl.concat(parts).sort("index")
    return found["prediction"].to_numpy(), found.select(pl.col(task.value).is_between("low", "high").mean()).item()


def _timed(action: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return action(), time.perf_counter() - began


def _measured(row: Row) -> list[Any]:
    task = row.task
    log.info("%s", task.name)
    with quietly():
        for _ in range(2):
            model, seconds = _timed(lambda: sj.Model.fit(task.train, task.modes, task.value, **task.options))
        answers, coverage = _answers(task, model)
        theirs, their_seconds = _timed(lambda: row.peer[1](task))
        ours, naive, peer = (_score(row, found) for found in (answers, row.naive[1](task), theirs))
    sign, rivalled = 1 if row.measure in ("RMSE", "MAE") else -1, [peer, *map(float, row.published.split()[:1])]
    return [
        task.name,
        model.describe().split()[1],
        row.measure,
        f"{ours:.4g}",
        None if coverage is None or row.measure == "AP" else f"{coverage:.0%}",
        f"{naive:.4g} {row.naive[0]}",
        f"{peer:.4g} {row.peer[0]}",
        row.published or None,
        "lost" if any(sign * other < sign * ours for other in rivalled) else None,
        f"{seconds:.1f}",
        f"{their_seconds:.1f}",
    ]


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    use_compilation_cache()
    header = ["Data", "Chose", "Measure", "Default", "Covers", "Naive", "Peer", "Published", "", "Our s", "Peer's s"]
    return ["# The board", _NOTE, report.table(header, list(map(_measured, _rows(quick))))]

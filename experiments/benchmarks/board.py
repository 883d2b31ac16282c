"""The default, with no setting but the columns, on every data set: beside a naive answer and a peer."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import siita_jax as sj
from experiments import report
from experiments.benchmarks import forecasters, rankers, rivals, side_rivals, tasks
from experiments.benchmarks.harness import timed
from experiments.benchmarks.tasks import Task
from siita_jax.cli.runtime import use_compilation_cache
from siita_jax.tables.reading import log, quietly
from siita_jax.tasks import measures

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
_SEEDS, _GAINS = 3, ("AP", "NDCG@10", "MRR")
_PANELS = {
    "m3_yearly": ("year",),
    "m3_quarterly": ("quarter",),
    **dict.fromkeys(("m3_monthly", "tourism_monthly", "retail", "airline", "car_parts"), ("month",)),
    "chicago": ("day", "28 days"),
    "etth1": ("hour", "24 hours"),
}
_FORECASTERS = tuple((name, functools.partial(forecasters.forecast, method=name)) for name in ("AutoETS", "AutoTheta"))
_NOTE = """\
The board scores the default on a wide range of tables. Each row is `Model.fit` with no setting but the columns, on
one split. [A page](../data.md) describes the tables and their test rows. Where it names none, a random fifth is held
out. Chicago and etth1 are forecast 28 days and 24 hours at a time, with an update after each forecast.

The default's constants are the same for all tables. Most were chosen on validation parts of these tables. We also
looked at the test figures while designing the methods, so those may be slightly optimistic."""
_ACCURACY = """\
"Default" is the score with seed 0, and "Spread" is its range over three seeds. A row is "lost" if any other score in it
is better.

- Lower is better for RMSE, MAE, MAPE (in per cent) and MASE. MASE is each series' mean absolute error, divided by the
  error of repeating the last season in its past.
- Higher is better for average precision (AP), filtered mean reciprocal rank (MRR) and NDCG@10. NDCG@10 leaves out each
  user's training items, except in groceries' next four weeks."""
_PEERS = """\
| Peer | Its settings |
| --- | --- |
| LightGBM, on series | It gets each series' nearest readings, the same time in other periods, and the other \
series' mean. Where days are missing, it learns from hidden days. |
| LightGBM, with side tables | It gets their columns, the covariates and, if that helps, each id's mean. |
| AutoETS, AutoTheta | statsforecast's, on all cores |
| myFM | Rank 10 and 100 samples |
| Surprise, cmfrec | The best of three settings of SVD, and of up to four of ALS. They ignore the time. |
| TensorLy's CP | The better of two ranks |
| EASE, ALS | The best of three penalties, and of five settings of the library `implicit` |
| Published | The best of several methods on the same test rows, as their authors report it. The traffic and \
electricity figures are from `xinychen/transdim` and `xinychen/tensor-learning`. |"""
_DETAILS = """\
"Check" is the model's [own estimate](../check.md) of its score, with the likely range. It is shown where the check has
the same measure. We designed that range while looking at the rows with gaps. "Covers" is the share of the test values
inside their 90% intervals.

Our seconds are those of a warm fit, with its check. A peer's seconds include making its features, choosing its settings
on a validation part, and predicting."""


class Row(NamedTuple):
    task: Task
    measure: str
    naive: Rival = "mean", rivals.mean
    peers: Sequence[Rival] = ()
    published: str = ""


def _rows(quick: bool) -> Iterator[Row]:
    def boosted(**how: Any) -> list[Rival]:
        return [("LightGBM", functools.partial(rivals.boosted, **how))]

    def mean(*by: str) -> Rival:
        return f"mean by {' and '.join(by)}" if by else "mean", functools.partial(rivals.mean, by=by)

    def cp(*ranks: int, iterations: int = 100) -> list[Rival]:
        return [("TensorLy's CP", functools.partial(rivals.plain_cp, ranks=ranks, iterations=iterations))]

    lines, myfm = ("straight lines", rivals.straight_lines), [("myFM", rivals.factorisation_machine)]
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
    for name, (unit, *rolling) in _PANELS.items():
        task = tasks.future(name, unit, *rolling)
        yield Row(
            task,
            "RMSE" if name == "car_parts" else "MASE",
            ("last period", rivals.last_period),
            _FORECASTERS * (not rolling and name != "car_parts"),
        )
    yield Row(
        tasks.future("chicago", "day", "28 days", holidays="US-IL"), "MASE", ("last period", rivals.last_period), ()
    )
    for task in (
        tasks.holes("airline", "month"),
        tasks.holes("visits", "step"),
        tasks.holes("etth1", "hour", "days10"),
    ):
        yield Row(task, "RMSE", lines, ())
    yield Row(tasks.holes("population", "year"), "MAPE", lines, ())
    yield Row(tasks.log_sales(), "RMSE", mean("brand", "week"), myfm)
    yield Row(tasks.units(), "MAE", lines, boosted(logs=True))
    yield Row(tasks.promotions(), "RMSE", mean("store", "brand"), boosted(horizon=12))
    yield Row(tasks.new_stores(False), "RMSE", mean("brand", "week"), myfm)
    yield Row(tasks.new_stores(True), "RMSE", mean("brand", "week"), [("myFM", rivals.machine_for_new_ids)])
    for shape, rank, share in (((30, 30, 30), 5, 0.1), ((100, 80, 60), 5, 0.02), ((20, 20, 20, 20), 4, 0.03)):
        yield Row(tasks.thin(shape, rank, share), "RMSE", mean(), cp(rank, 10))
    yield Row(tasks.small("il2", ["ligand", "time", "dose", "cell"], "value"), "RMSE", mean(), cp(5, 10))
    yield Row(tasks.server_room(), "RMSE", mean("cooling", "power", "place"), published="0.108 SFTL-CP")
    yield Row(tasks.fine_dust(), "RMSE", mean("day"), published="0.288 FunBaT-CP")
    yield Row(tasks.small("lecturers", ["student", "lecturer"], "rating"), "RMSE", mean(), myfm)
    for task in (tasks.plain_ratings(), tasks.ratings("ml-100k"), tasks.ratings("yelp"), *tasks.large_ratings()):
        yield Row(task, "RMSE", mean(), [*myfm, ("Surprise", rivals.funk_svd), ("cmfrec", rivals.collective_als)])
    yield Row(tasks.kinship(), "AP", mean("term"), cp(40, 80))
    for task in (tasks.plays(), tasks.clicks()):
        yield Row(task, "NDCG@10", ("popularity", rankers.popularity), [("ALS", rankers.tuned_als)])
    by_rating = [("our model of ratings", rankers.by_predicted_rating)]
    yield Row(tasks.well_rated(), "NDCG@10", ("popularity", rankers.popularity), by_rating)
    in_time = ("EASE", rankers.ease), ("ALS", rankers.tuned_als)
    yield Row(tasks.baskets(False), "NDCG@10", ("own most frequent", rankers.own_most_frequent), in_time)
    for task in (tasks.baskets(True), tasks.timed_clicks("day"), tasks.timed_clicks("second")):
        yield Row(task, "NDCG@10", ("popular in the last week", rankers.popular_lately), in_time)
    yield Row(
        tasks.hidden_products(), "NDCG@10", ("at random", rankers.at_random), [("ridge on TF-IDF", rankers.by_text)]
    )
    yield Row(tasks.facts(), "MRR", ("counts of pairs", rankers.counts_of_pairs))
    trees = [("LightGBM", side_rivals.boosted)]
    for task, mode in (
        *((tasks.reactions(mask), "additive") for mask in ("new_additives", "random90", "random30")),
        *((tasks.affinities(mask), "target") for mask in ("new_targets", "test")),
        (tasks.new_stations(), "station"),
        (tasks.linked_ratings(), "item"),
    ):
        yield Row(task, "RMSE", side_rivals.neighbours(mode), trees)
    yield Row(tasks.football(), "RMSE", ("elo", lambda task: task.test["elo"].to_numpy()), trees)
    yield Row(tasks.flights(), "RMSE", ("the delay on leaving", lambda task: task.test["dep_delay"].to_numpy()), trees)


def _reciprocal_rank(task: Task, scores: Callable[[pl.DataFrame], np.ndarray]) -> float:
    """Of each test fact's head and tail, among those that make no other true fact. Ties share their ranks."""
    assert task.barred is not None
    ids, ranks = pl.concat([task.barred["head"], task.barred["tail"]]).unique(), []
    for end in ("head", "tail"):
        cells = task.test.rename({end: "wanted"}).with_row_index().join(ids.to_frame(end), how="cross")
        cells = cells.with_columns(score=scores(cells.select(task.ids)))
        cells = cells.with_columns(own=pl.col("score").filter(pl.col(end) == pl.col("wanted")).first().over("index"))
        ahead = (pl.col("score") > pl.col("own")).sum() + (pl.col("score") == pl.col("own")).sum() / 2
        found = cells.join(task.barred, on=task.ids, how="anti").group_by("index").agg(rank=1 + ahead)["rank"]
        ranks += [*found, *[1] * (len(task.test) - len(found))]
    return float(np.mean(1 / np.array(ranks)))


def _mase(task: Task, answers: np.ndarray) -> float:
    ids, season = task.ids[:-1], rivals.season(task)
    scales = task.train.sort("time").group_by(ids).agg(scale=pl.col("value").diff(season).abs().mean())
    errors = task.test.with_columns(error=(pl.col("value") - answers).abs()).group_by(ids).agg(pl.col("error").mean())
    return float(errors.join(scales, on=ids).select((pl.col("error") / pl.col("scale")).mean()).item())


def _score(row: Row, answers: Any) -> float:
    if row.measure == "NDCG@10":
        return rankers.ranked(answers.cast(pl.Int64), row.task.test[:, :2].cast(pl.Int64), rivals.K)["ndcg_at_10"]
    if row.measure == "MRR":
        return _reciprocal_rank(row.task, answers)
    if row.measure == "MASE":
        return _mase(row.task, answers)
    truth = row.task.test[str(row.task.value)].to_numpy()
    if row.measure == "MAPE":
        return float(100 * np.abs(answers / truth - 1).mean())
    if row.measure == "AP":
        return measures.of_chances(truth, answers)["average_precision"]
    return measures.of_numbers("real", truth, answers)[row.measure.lower()]


def _answers(task: Task, model: sj.Model) -> tuple[Any, float | None]:
    if task.value is None and task.barred is not None and task.barred.width > 2:
        return lambda cells: model.predict(cells)["prediction"].to_numpy(), None
    if task.value is None:
        user, item = task.ids[:2]
        others = [] if task.candidates is None else model.ids(item)
        best = model.recommend(item, task.test.select(user), rivals.K, exclude=task.barred, without=others)
        return best.select(user, item, "rank"), None
    parts, model = [], copy.copy(model)
    test = task.test.with_row_index().with_columns(stretch=0 if task.stretch is None else task.stretch)
    for rows in test.sort("stretch").partition_by("stretch"):
        parts.append(model.predict(rows, interval=0.9))
        if task.stretch is not None:
            model.update(rows)
    found = pl.concat(parts).sort("index")
    return found["prediction"].to_numpy(), found.select(pl.col(task.value).is_between("low", "high").mean()).item()


def warm_fit(row: Row, **options: Any) -> tuple[float, float]:
    """The score, and the shorter time of two fits."""
    task = row.task
    with quietly():
        fit = functools.partial(sj.Model.fit, task.train, task.modes, task.value, **task.options, **options)
        (_, first), (model, second) = timed(fit), timed(fit)
        return _score(row, _answers(task, model)[0]), min(first, second)


def _checked(model: sj.Model, row: Row) -> str | None:
    """The check's figure for the same kind of task, if it has the board's measure."""
    train, test, last = row.task.train, row.task.test, row.task.ids[-1]
    has_forecasts = any("forecast" in score["task"] for score in model.check)
    new = [
        mode
        for mode in row.task.ids[: -1 if has_forecasts else None]
        if not test[mode].is_in(train[mode].implode()).any()
    ]
    is_ahead = has_forecasts and (row.task.name in _PANELS or test[last].gt(train[last].max()).all())
    alike = [s for s in model.check if s["measure"] == row.measure and ("forecast" in s["task"]) == is_ahead]
    if new := [mode for mode in new if train[mode].dtype != pl.Date]:
        alike = [score for score in model.check if f'"{new[0]}" ids' in score["task"]]
    if not alike:
        return None
    score = alike[0]
    return f"{score['model']:.4g}" + (" ({:.4g} to {:.4g})".format(*score["likely"]) if score["likely"] else "")


def _measured(row: Row, seeds: int) -> dict[str, Any]:
    task = row.task
    ours: list[float] = []
    log.info("%s", task.name)
    with quietly():
        for seed in reversed(range(seeds)):
            fit = functools.partial(sj.Model.fit, task.train, task.modes, task.value, seed=seed, **task.options)
            model, seconds = timed(fit)
            answers, coverage = _answers(task, model)
            ours.insert(0, _score(row, answers))
        runs = [timed(functools.partial(peer, task)) for _, peer in row.peers]
        naive, peers = _score(row, row.naive[1](task)), [_score(row, found) for found, _ in runs]
    sign, rivalled = -1 if row.measure in _GAINS else 1, [naive, *peers, *map(float, row.published.split()[:1])]
    return {
        "Data": task.name,
        "Method": model.describe().split()[1],
        "Measure": row.measure,
        "Default": f"{ours[0]:.4g}",
        "Spread": f"{np.ptp(ours) / ours[0]:.1%}",
        "Check": _checked(model, row),
        "Covers": None if coverage is None or row.measure == "AP" else f"{coverage:.0%}",
        "Naive": f"{naive:.4g} {row.naive[0]}",
        "Peers": "; ".join(f"{score:.4g} {name}" for score, (name, _) in zip(peers, row.peers)) or None,
        "Published": row.published or None,
        "": "lost" if any(sign * other < sign * ours[0] for other in rivalled) else "",
        "Our seconds": f"{seconds:.1f}",
        "Peers' seconds": "; ".join(f"{seconds:.1f}" for _, seconds in runs) or None,
    }


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    use_compilation_cache()
    rows = [_measured(row, _SEEDS) for row in _rows(quick)]

    def table(*header: str) -> str:
        return report.table(header, ([row[name] for name in header] for row in rows))

    lost = f"The default loses {sum(bool(row['']) for row in rows)} of these {len(rows)} rows."
    accuracy = table("Data", "Measure", "Default", "Spread", "Naive", "Peers", "Published", "")
    details = table("Data", "Method", "Check", "Covers", "Our seconds", "Peers' seconds")
    sections = "## Accuracy", _ACCURACY, lost, accuracy, "## The peers", _PEERS, "## Checks, intervals and times"
    return ["# The board", _NOTE, *sections, _DETAILS, details]

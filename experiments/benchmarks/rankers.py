"""The board's naive answers and peers for events. Each maps a task to its test users' top tens."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse

import siita_jax as sj
from experiments.benchmarks.rivals import K, validation
from experiments.benchmarks.tasks import Task, film_ratings
from siita_jax.algebra import ranking

_ALS = [(32, 10, 5), (32, 30, 10), (64, 10, 5), (64, 30, 5), (64, 60, 15)]  # Factors, penalty and confidence.
_PENALTIES = [(100,), (300,), (1000,)]


def ranked(best: pl.DataFrame, test: pl.DataFrame, k: int) -> dict[str, float]:
    """Recall and NDCG at k, from (user, item, rank) rows and the (user, item) pairs that are wanted."""
    best, test = (frame.rename(dict(zip(frame.columns, ("user", "item", "rank")))) for frame in (best, test.unique()))
    wanted = test.group_by("user").len().with_row_index()
    found = best.join(test, on=["user", "item"]).join(wanted, on="user")
    hits = np.zeros((len(wanted), k))
    hits[found["index"], found["rank"] - 1] = 1
    return dict(zip((f"recall_at_{k}", f"ndcg_at_{k}"), ranking.gains(hits, wanted["len"].to_numpy().astype(int), k)))


class _Matrices:
    """A task's pairs as users × items."""

    def __init__(self, task: Task) -> None:
        self.task, both = task, pl.concat([task.train, task.test])
        self.users, self.items = (np.unique(both[:, n].to_numpy()) for n in (0, 1))
        self.counts = self.of(task.train)
        self.had, self.asked = self.counts.sign(), np.flatnonzero(self.of(task.test).sum(1))

    def of(self, rows: pl.DataFrame) -> Any:
        places = tuple(np.searchsorted(ids, rows[:, n].to_numpy()) for n, ids in enumerate((self.users, self.items)))
        return scipy.sparse.csr_array((np.ones(len(rows), np.float32), places), (len(self.users), len(self.items)))

    def best(self, scores: np.ndarray) -> pl.DataFrame:
        """From the scores of the `asked` users, or one row for all."""
        scores = scores + np.zeros((len(self.asked), 1), np.float32)
        if self.task.barred is not None:
            scores[self.had[self.asked].nonzero()] = -np.inf
        if self.task.candidates is not None:
            scores[:, ~np.isin(self.items, self.task.candidates.to_numpy())] = -np.inf
        users, items = self.users[self.asked].repeat(K), self.items[ranking.top(scores, K).ravel()]
        return pl.DataFrame({"user": users, "item": items, "rank": np.tile(np.arange(K) + 1, len(self.asked))})


def _tuned(task: Task, ranker: Callable[..., pl.DataFrame], settings: list[Any]) -> pl.DataFrame:
    """With the setting that does best on a tenth of the training rows: the latest, if they have times."""
    trial = validation(task)
    if len(task.ids) > 2:
        rows = task.train.sort(task.ids[2], maintain_order=True)
        trial = task._replace(train=rows[: -len(rows) // 10], test=rows[-len(rows) // 10 :])
    if task.barred is not None:
        trial = trial._replace(test=trial.test.join(trial.train, on=task.ids[:2], how="anti"))
    data, wanted = _Matrices(trial), trial.test[:, :2].cast(pl.Int64)
    best = max(settings, key=lambda s: ranked(ranker(data, *s).cast(pl.Int64), wanted, K)[f"ndcg_at_{K}"])
    return ranker(_Matrices(task), *best)


def at_random(task: Task) -> pl.DataFrame:
    data = _Matrices(task)
    return data.best(np.random.default_rng(0).random((len(data.asked), len(data.items))))


def popularity(task: Task) -> pl.DataFrame:
    return (data := _Matrices(task)).best(data.had.sum(0))


def popular_lately(task: Task) -> pl.DataFrame:
    time, data = pl.col(task.ids[2]), _Matrices(task)
    return data.best(data.of(task.train.filter(time > time.max() - pl.duration(days=7))).sum(0))


def own_most_frequent(task: Task) -> pl.DataFrame:
    data = _Matrices(task)
    return data.best(data.counts[data.asked].toarray() + data.counts.sum(0) / data.counts.sum())


def _als(data: _Matrices, factors: int, penalty: float, confidence: float) -> pl.DataFrame:
    import threadpoolctl
    from implicit.als import AlternatingLeastSquares

    with threadpoolctl.threadpool_limits(1, "blas"):  # As the library asks; it runs its own threads.
        model = AlternatingLeastSquares(factors, penalty, confidence, random_state=0)
        model.fit(
            scipy.sparse.csr_matrix(data.counts.log1p().toarray() / np.log(2), dtype=np.float32), show_progress=False
        )
    return data.best(model.user_factors[data.asked] @ model.item_factors.T)


def _ease(data: _Matrices, penalty: float) -> pl.DataFrame:
    """Steck (2019): each item regressed on the others."""
    had = data.had.toarray()
    inverse = np.linalg.inv(had.T @ had + penalty * np.eye(had.shape[1], dtype=np.float32))
    return data.best(had[data.asked] - had[data.asked] @ (inverse / inverse.diagonal()))


tuned_als = functools.partial(_tuned, ranker=_als, settings=_ALS)
ease = functools.partial(_tuned, ranker=_ease, settings=_PENALTIES)


def by_predicted_rating(task: Task) -> pl.DataFrame:
    """Our own model of the same rows' ratings."""
    model = sj.Model.fit(task.train.join(film_ratings(), on=task.ids, maintain_order="left"), task.modes, "rating")
    return model.recommend("movie", task.test.select("user"), K, new_only=True).select(*task.ids, "rank")


def by_text(task: Task) -> pl.DataFrame:
    """A ridge regression from an item's words to who has had it."""
    data, texts = _Matrices(task), task.options["side"][task.ids[1]]
    rows = pl.DataFrame({task.ids[1]: data.items}).join(texts, on=task.ids[1], maintain_order="left").with_row_index()
    rows = rows.select("index", word=pl.col("text").str.to_lowercase().str.extract_all(r"\w+")).explode("word").unique()
    words = scipy.sparse.csr_array(
        (np.ones(len(rows)), tuple(rows.with_columns(pl.col("word").rank("dense") - 1).to_numpy().T))
    ).toarray()
    words = words * np.log(len(words) / words.sum(0))
    words, known = words / np.linalg.norm(words, axis=1, keepdims=True), data.had.sum(0) > 0
    mixtures = np.linalg.solve(words[known] @ words[known].T + np.eye(known.sum()), words[known] @ words.T)
    return data.best(data.had[data.asked][:, known] @ mixtures)


def counts_of_pairs(task: Task) -> Callable[[pl.DataFrame], np.ndarray]:
    """For facts: a function from cells to their scores."""

    def scores(cells: pl.DataFrame) -> np.ndarray:
        pairs = [[name for name in task.ids if name != left_out] for left_out in task.ids]
        counts = (
            cells.join(task.train.group_by(p).len(), on=p, how="left", maintain_order="left")["len"] for p in pairs
        )
        return np.sum([np.log(count.fill_null(0).to_numpy() + 0.1) for count in counts], 0)

    return scores

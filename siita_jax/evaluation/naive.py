"""The plain answers for series that a model has to beat, and gaps to test them on."""

import numpy as np
import polars as pl

_HIDDEN_SHARE = 0.1  # Enough to measure, and little enough to leave the task as it was.
_PLACES_TRIED = 30  # For each hidden gap; in a table full of holes, most places have nothing to hide.


def _sorted(series: np.ndarray, steps: np.ndarray, known: np.ndarray) -> pl.DataFrame:
    columns = {"series": series, "step": steps, "known": known}
    return pl.DataFrame(columns, nan_to_null=True).with_row_index("row").sort("series", "step", "row")


def _in_first_order(frame: pl.DataFrame, answer: pl.Expr) -> np.ndarray:
    answer = answer.fill_null(pl.col("known").mean().over("series")).fill_null(pl.col("known").mean())
    return frame.with_columns(answer=answer).sort("row")["answer"].to_numpy()


def straight_lines(series: np.ndarray, steps: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`known` with its NaNs on lines between their series' readings, and level beyond the first and last."""
    line = pl.col("known").interpolate_by("step").fill_nan(None).forward_fill().backward_fill()
    return _in_first_order(_sorted(series, steps, known), line.over("series"))


def last_period(series: np.ndarray, steps: np.ndarray, known: np.ndarray, period: float) -> np.ndarray:
    """`known` with each NaN as the latest reading at the same point of the period, or else as the latest of all."""
    latest = pl.col("known").forward_fill()
    same_phase = latest.over("series", pl.col("step") % round(period))
    return _in_first_order(_sorted(series, steps, known), same_phase.fill_null(latest.over("series")))


def runs_of(marked: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For cells in order of series and time: the first position and the length of each run of marked ones."""
    continues = np.concatenate([[False], marked[1:] & marked[:-1] & (series[1:] == series[:-1])])
    firsts = np.flatnonzero(marked & ~continues)
    return firsts, np.flatnonzero(marked & ~np.append(continues[1:], False)) - firsts + 1


def hidden_runs(series: np.ndarray, given: np.ndarray, lengths: np.ndarray, seed: int) -> np.ndarray:
    """Which cells, in order of series and time, to hide: a tenth of the given ones, in runs with these lengths.

    Each run goes where it meets the fewest holes, so that it makes a gap of its own length.
    """
    random, sizes = np.random.default_rng(seed), np.bincount(series)
    lengths = np.minimum(lengths, max(int(np.median(sizes)) // 4, 1))
    lengths = random.choice(lengths, max(int(_HIDDEN_SHARE * given.sum() / lengths.mean()), 1))[:, None]
    firsts = random.integers(0, len(series) - lengths + 1, (len(lengths), _PLACES_TRIED))
    before, after = np.maximum(firsts - 1, 0), np.minimum(firsts + lengths, len(series) - 1)
    holes = np.concatenate([[0], np.cumsum(~given)])
    faults = holes[after + 1] - holes[before] + len(series) * (series[before] != series[after])
    firsts = np.take_along_axis(firsts, faults.argmin(1)[:, None], 1)
    edges = np.bincount(firsts.ravel(), minlength=len(series) + 1) - np.bincount(
        (firsts + lengths).ravel(), minlength=len(series) + 1
    )
    return (np.cumsum(edges)[:-1] > 0) & given

"""How well the default fills and forecasts a table of series, beside the plain answers."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from siita_jax.algebra import periodicity
from siita_jax.backend.keys import in_order
from siita_jax.errors import InputError
from siita_jax.evaluation import simple
from siita_jax.model.model import Model
from siita_jax.tables.entries.panels import Cells
from siita_jax.tables.typed import units
from siita_jax.tables.typed.covariates import CATEGORY

Fit = Callable[[Cells], Model]
INTERVAL = 0.9
_FEWEST_GIVEN = 20  # With fewer readings, a score would be noise.
_ORIGINS = 7  # Forecasts; each costs an update.
_FORECAST_SHARE = 0.25  # Of the times, at most, so that most are left to learn from.


class Score(NamedTuple):
    name: str
    rmse: float
    mae: float
    coverage: float | None
    mase: float | None


class Scores(NamedTuple):
    cells: int
    methods: list[Score]


def fitter(meanings: Mapping[str, Any] | None = None, **options: Any) -> Fit:
    """`Model.fit` with these options, for cells that are already read. `meanings` are keys of its `reading`."""

    def fit(cells: Cells) -> Model:
        schema = cells.schema
        modes = [f"{mode.name}:{mode.unit}" if mode.unit else mode.name for mode in schema.modes]
        covariates = [name + CATEGORY * (name in schema.categories) for name in schema.covariates]
        return Model.fit(
            **cells.as_table(**meanings or {}), modes=modes, value=schema.value, covariates=covariates, **options
        )

    return fit


def predicted(model: Model, cells: Cells, interval: float | None) -> dict[str, np.ndarray]:
    table = cells.as_table()
    frame = model.predict(table["data"], interval=interval, reading=table["reading"])
    added = frame[:, table["data"].width :]
    return {name.rstrip("_"): added[name].to_numpy() for name in added.columns if added[name].dtype.is_float()}


def usual_periods(cells: Cells) -> tuple[float, ...]:
    given = cells.only(~np.isnan(cells.values))
    keys, time = np.column_stack([given.series, given.periods]), cells.schema.modes[cells.schema.time or 0]
    order = in_order(keys)
    return periodicity.periods_of(keys[order], given.values[order], units.length(str(time.unit)), bool(time.calendar))


def _naive_errors(cells: Cells, known: np.ndarray, periods: tuple[float, ...]) -> np.ndarray:
    """For each cell, the mean error of repeating the shortest period, or else the last value, in its series' past."""
    series, lag = cells.series, round(min(periods, default=0))
    places = (series * (np.ptp(cells.periods) + lag + 1) + cells.periods)[known]
    order = np.argsort(places)
    places, own, values = places[order], series[known][order], cells.values[known][order]
    before = np.searchsorted(places, places - lag) if lag else np.arange(len(places)) - 1
    is_pair = places[before] == places - lag if lag else (own[before] == own) & (before >= 0)
    errors, pairs = (np.bincount(own, is_pair * w, series.max() + 1) for w in (np.abs(values - values[before]), 1))
    return (errors / np.maximum(pairs, 1))[series]


def _scores(cells: Cells, scales: np.ndarray, answers: dict[str, np.ndarray], plain: dict[str, np.ndarray]) -> Scores:
    truth, varies = cells.values, scales > 0
    coverage, series = float(np.mean((answers["low"] <= truth) & (truth <= answers["high"]))), cells.series[varies]

    def score(name: str, errors: np.ndarray) -> Score:
        mase = (
            np.average(errors[varies] / scales[varies], weights=1 / np.bincount(series)[series])
            if len(series)
            else None
        )
        rmse, is_ours = float(np.sqrt(np.mean(errors**2))), name == "siita"
        return Score(name, rmse, float(errors.mean()), coverage if is_ours else None, mase and float(mase))

    found = {"siita": answers["prediction"], **plain}
    return Scores(len(truth), [score(name, np.abs(values - truth)) for name, values in found.items()])


def _plain(cells: Cells, known: np.ndarray, periods: tuple[float, ...]) -> dict[str, np.ndarray]:
    keys, is_known = np.column_stack([cells.series, cells.periods]), ~np.isnan(known)
    answers = simple.Neighbours(keys[is_known], known[is_known], periods[-1:])
    names = {"straight lines": simple.LINES} | ({"last period": simple.LAST_PERIOD} if periods else {})
    return {shown: answers.predict(name, keys) for shown, name in names.items()}


def _hidden_runs(series: np.ndarray, given: np.ndarray, run: int, seed: int) -> np.ndarray:
    """For cells in order of series and time: a tenth of the given ones, in runs that do not touch."""
    run = min(run, max(int(np.median(np.bincount(series))) // 4, 1))
    runs = len(series) // (2 * run)
    chosen = np.random.default_rng(seed).permutation(runs)[: max(runs // 5, 1)]
    return np.isin(np.arange(len(series)) // run, 2 * chosen + 1) & given


def on_gaps(cells: Cells, fit: Fit, run: int, seed: int) -> Scores | None:
    """Hide runs of `run` cells. None if there is too little."""
    cells = cells.only(in_order(np.column_stack([cells.series, cells.periods])))
    series, given = cells.series, ~np.isnan(cells.values)
    if given.sum() < _FEWEST_GIVEN:
        return None
    hidden = _hidden_runs(series, given, run, seed)
    if not hidden.any():
        return None
    answers = predicted(fit(cells.only(given & ~hidden)), cells.only(hidden), INTERVAL)
    periods = usual_periods(cells)
    plain = {name: v[hidden] for name, v in _plain(cells, np.where(hidden, np.nan, cells.values), periods).items()}
    return _scores(cells.only(hidden), _naive_errors(cells, given & ~hidden, periods)[hidden], answers, plain)


def on_forecasts(cells: Cells, fit: Fit, horizon: int) -> Scores:
    """Forecast the last times `horizon` at a time, and learn each stretch before the next."""
    cells = cells.only(~np.isnan(cells.values))
    times, place = np.unique(cells.periods, return_inverse=True)
    if len(times) < 2 * horizon:
        raise InputError(f"The table has {len(times):,} times; forecasts of {horizon:,} need at least twice as many.")
    origins = int(np.clip(_FORECAST_SHARE * len(times) // horizon, 1, _ORIGINS))
    stretch = (place - len(times)) // horizon + origins
    model, periods = fit(cells.only(stretch < 0)), usual_periods(cells.only(stretch < 0))
    asked, answers, plains = [], [], []
    for number in range(origins):
        now, so_far = cells.only(stretch == number), stretch <= number
        answers.append(predicted(model, now, INTERVAL))
        plain = _plain(cells.only(so_far), np.where(stretch < number, cells.values, np.nan)[so_far], periods)
        plains.append({name: values[stretch[so_far] == number] for name, values in plain.items()})
        asked.append(np.flatnonzero(stretch == number))
        if number + 1 < origins:
            model.update(**now.as_table())
    joined = ({name: np.concatenate([p[name] for p in parts]) for name in parts[0]} for parts in (answers, plains))
    rows = np.concatenate(asked)
    return _scores(cells.only(rows), _naive_errors(cells, stretch < 0, periods)[rows], *joined)

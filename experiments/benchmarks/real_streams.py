"""Real streams, with each period predicted before it is learned; and what one small step costs."""

import functools
import pickle
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any

import jax
import numpy as np
import polars as pl

import siita_jax as sj
from experiments import report
from experiments.benchmarks import peer_methods, stream_peers
from experiments.benchmarks.harness import best_seconds, timed
from experiments.benchmarks.stream_peers import Stream
from experiments.extra_data import folder
from siita_jax.tables.reading import log, quietly

_SPANS = {"day": "1d", "week": "1w", "month": "1mo"}
_PEERS = {"Elo": stream_peers.elo, "river": stream_peers.river, "kickscore": stream_peers.kickscore}
_STEP, _SMALL_UPDATE, _ROUNDS = 256, 10, 7
_NOTE = """\
`Model.fit` gets the first part of each table, with no setting but the columns. [A backtest](../streams.md#backtest)
then predicts each later period before the model learns it. [A page](../data.md) describes the tables.

- "Covers" is the share of the values that lay inside their 90% intervals.
- "Simple" is the best of the simple answers that a backtest scores.
- The peers are scored in the same way. Their step sizes are the best of a grid on the first part.
- For matches, Elo has one rating for each id, and learns the home advantage. Elsewhere it has a rating for each id of
  each mode.
- River's `BiasedMF` has ten components.
- kickscore is made for matches. It gives each id a constant and a Matérn ½ process, the best of eight by its own
  marginal likelihood.
- A row is "lost" if any other figure in it is better than the default's.

Each figure is from one seed. We looked at them while designing the filter, so they may be slightly optimistic."""
_SPEED_NOTE = f"""\
The model has learned the first 80% of MovieLens 100K, and gets its rows as a dict of columns. Each time is the median
of {_ROUNDS} rounds. River's `BiasedMF` learns the same ratings in each round, as a yardstick."""
_GROWTH_NOTE = """\
The next table follows a long stream of 300 × 200 generated cells. It comes in updates of 1,000 rows, to a model with a
memory of {memory:,} rows. The times include the refits. The model grows only by its track of updates and by its hashes
of rows, which stop at 262,144."""


def _stream(name: str, table: pl.DataFrame, unit: str, **more: Any) -> Stream:
    table = table.with_columns(period=pl.col("time").dt.truncate(_SPANS[unit]))
    return Stream(name, table, table.columns[: table.columns.index("time")], unit, **more)


def _ratings() -> pl.DataFrame:
    names = ["user", "item", "value", "time"]
    table = pl.read_csv(folder("ml-100k") / "u.data", separator="\t", has_header=False, new_columns=names)
    table = table.select("user", "item", time=pl.from_epoch("time"), value="value").sort("time", maintain_order=True)
    return table.with_columns(live=(pl.col("time") >= datetime(1997, 11, 10)).cast(int))


def _league() -> pl.DataFrame:
    """Generated, for a quick run."""
    random = np.random.default_rng(0)
    week, home = np.arange(1200) // 100, random.integers(20, size=1200)
    away, skill = (home + random.integers(1, 20, 1200)) % 20, random.normal(size=20)
    times = (np.datetime64("2024-01-01") + 7 * week).astype("M8[ms]")
    margins = skill[home] - skill[away] + random.normal(size=1200)
    return pl.DataFrame({"home": home, "away": away, "time": times, "value": margins, "live": 1 * (week >= 9)})


def _streams(quick: bool) -> Iterator[Stream]:
    if quick:
        yield _stream("a generated league", _league(), "week")
        return
    read = functools.partial(pl.read_csv, try_parse_dates=True)
    files = folder("streams")
    yield _stream("football", read(files / "football.csv.gz"), "month", covariates=("neutral",), is_of_matches=True)
    yield _stream("tennis", read(files / "tennis.csv.gz"), "week", is_of_matches=True)
    for name, unit in (("bitcoin", "week"), ("students", "day"), ("flu", "week")):
        yield _stream(name, read(files / f"{name}.csv.gz"), unit)
    yield _stream("ml-100k", _ratings(), "day")


def _row(stream: Stream, quick: bool) -> list[Any]:
    log.info("%s", stream.name)
    table, modes = stream.table, [*stream.ids, f"time:{stream.unit}"]
    with quietly():
        ours = sj.backtest(table, modes, "value", start=table.filter(live=1)["time"][0], covariates=stream.covariates)
    (_, model), *simple = ours.scores.items()
    name, plain = min(simple, key=lambda pair: pair[1])
    peers = [
        peer(stream) if stream.ids[1:] and (title == "Elo" or not quick) else None for title, peer in _PEERS.items()
    ]
    return [
        f"{stream.name}, by {stream.unit}",
        ours.measure,
        f"{model:.4g}",
        None if ours.coverage is None else f"{ours.coverage:.0%}",
        f"{plain:.4g} {name}",
        *(error and f"{error:.4g}" for error in peers),
        "lost" if min(filter(None, [plain, *peers])) < model else None,
    ]


def _speeds(table: pl.DataFrame) -> list[list[str]]:
    ids, first = table.columns[:2], len(table) * 4 // 5
    indices, values = table.select(pl.col(ids).rank("dense") - 1).to_numpy().astype(int), table["value"].to_numpy()
    problem = peer_methods.Problem([], indices, values, [])
    river, _ = peer_methods.river(problem, 0.025, 0.0)
    learner = sj.dynamic_siita()
    start = learner.init(jax.random.key(0), indices.max(0) + 1)
    steps = [sj.Entries(indices[n : n + _STEP], values[n : n + _STEP]) for n in range(0, len(values), _STEP)]
    model = sj.Model.fit(table[:first], [*ids, "time:day"], "value")
    later = (
        rows.to_dict(as_series=False) for rows in table[first:].select(*ids, "time", "value").iter_slices(_SMALL_UPDATE)
    )
    cell = table[first - 1].select(*ids, "time").to_dict(as_series=False)

    def median(action: Callable[[], Any]) -> float:
        return float(np.median([timed(action)[1] for _ in range(15)]))

    def one_round() -> list[float]:
        loop = best_seconds(lambda: functools.reduce(lambda now, step: learner.step(now, step)[0], steps, start), 1)
        own = median(lambda: model.predict(cell)), median(lambda: model.update(next(later)))
        return [timed(river)[1], loop, *own]

    whole, loop, one, small = np.median([one_round() for _ in range(_ROUNDS)], 0)
    thousand = 1000 * whole / len(values)
    return [
        [
            f"A loop of the filter's step, {_STEP} entries each",
            f"{1e6 * loop / len(values):.1f} µs an entry",
            f"{whole / loop:.2f} times its speed",
        ],
        *(
            [name, f"{1000 * seconds:.1f} ms", f"{seconds / thousand:.2f} of its time for 1,000 ratings"]
            for name, seconds in (("Predicting one row", one), (f"An update of {_SMALL_UPDATE} rows", small))
        ),
    ]


def _growth(table: pl.DataFrame, memory: int) -> list[list[str]]:
    model, rows = sj.Model.fit(table[:memory], table.columns[:2], "value", memory=memory), []
    for part in table[memory:].iter_slices(-(-(len(table) - memory) // 3)):
        seconds = [timed(functools.partial(model.update, own))[1] for own in part.iter_slices(1000)]
        learned = model.describe().split("learned: ")[1].split()[0]
        rows.append([learned, f"{1000 * np.mean(seconds):.0f}", f"{len(pickle.dumps(model)) / 1e6:.1f}"])
    return rows


def blocks(generated: pl.DataFrame, quick: bool) -> list[str]:
    header = ["Stream", "Measure", "Default", "Covers", "Simple", *_PEERS, ""]
    found = ["## Real streams", _NOTE, report.table(header, [_row(stream, quick) for stream in _streams(quick)])]
    if quick:
        return found
    memory = 2**15
    with quietly():
        speeds, growth = _speeds(_ratings()), _growth(generated, memory)
    return [
        *found,
        "## One small step",
        _SPEED_NOTE,
        report.table(["On ml-100k", "Time", "Beside river"], speeds),
        _GROWTH_NOTE.format(memory=memory),
        report.table(["Rows learned", "An update, ms", "The model, MB"], growth),
    ]

"""Learning from a stream: real ones beside their peers, and generated ones against the step's size and the memory."""

import importlib.util
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

import siita_jax as sj
from experiments import report
from experiments.benchmarks import peer_methods, real_streams
from siita_jax.cli.runtime import use_compilation_cache
from siita_jax.figures.panels import Panel, draw_panels
from siita_jax.model import track
from siita_jax.tables.reading import log, quietly

_PLANTED = (((200, 150, 100), 5), ((2000, 1000), 8))
_STEPS, _MEMORIES, _REPLAY_STEP = (64, 256, 1024, 4096, 16384), (4, 16, 32, 64), 256
_MODEL_STEP = 1024
_ENTRIES, _HELD, _RIVER_RATES = 200_000, 10_000, (0.01, 0.025, 0.05, 0.1)
_NOTE = f"""\
Each tensor has standard normal factors and noise of 0.1, so an RMSE near 0.1 means that it was recovered. Its
{_ENTRIES:,} entries come in random order, and {_HELD:,} more are the test. Each figure is from one seed.

- "One pass" is `bayesian_siita`. It keeps no entries, and needs large steps.
- "The filter" is `dynamic_siita`. It keeps none either, and the size of a step hardly matters to it.
- "With replay" is `bayesian_siita` inside `with_replay`, in steps of {_REPLAY_STEP} entries.
- "Model" gets updates of {_MODEL_STEP:,} rows.
- A memory of "4 a row" holds four times as many entries as the modes have rows.
- "One fit" is `Model.fit` on all the entries.
- River's `BiasedMF` has the best of {len(_RIVER_RATES)} rates on a validation part. It takes only a matrix.
- POST has its defaults and the true rank."""
_DRIFT_NOTE = """\
The last stream drifts. Over {count:,} entries, the factors of 300 users slowly turn by 1.5 radians. There are 200
items, the rank is 4, and the noise is 0.1. `Model` predicts each 1,000 rows before it learns them. Its RMSE on the last
quarter is {error:.3f}."""


class Planted(NamedTuple):
    shape: tuple[int, ...]
    indices: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, ...], rank: int, count: int) -> "Planted":
        random = np.random.default_rng(7)
        indices = np.column_stack([random.integers(rows, size=count) for rows in shape])
        terms = np.prod([random.standard_normal((rows, rank))[index] for rows, index in zip(shape, indices.T)], 0)
        return cls(shape, indices, terms.sum(1) + 0.1 * random.standard_normal(count))

    def split(self) -> tuple["Planted", "Planted"]:
        return Planted(self.shape, self.indices[:-_HELD], self.values[:-_HELD]), Planted(
            self.shape, self.indices[-_HELD:], self.values[-_HELD:]
        )

    def error(self, predictions: Any) -> float:
        return float(np.sqrt(np.mean((np.asarray(predictions) - self.values) ** 2)))


def _streamed(learner: sj.Learner, train: Planted, test: Planted, step: int) -> float:
    stream = sj.Stream.from_labels(sj.Entries(train.indices, train.values), np.arange(len(train.values)) // step)
    state, _ = sj.run_stream(learner, learner.init(jax.random.key(0), train.shape), stream)
    return test.error(learner.predict(state, test.indices))


def _by_model(train: Planted, test: Planted, first: int | None = None, **options: Any) -> float:
    """One fit of the `first` rows, or of all, and updates with the others."""
    known, asked = pl.DataFrame(train.indices, orient="row"), pl.DataFrame(test.indices, orient="row")
    with quietly():
        table = known.with_columns(value=train.values)
        model = sj.Model.fit(table[:first], known.columns, "value", **options)
        for rows in table[first or len(table) :].iter_slices(_MODEL_STEP):
            model.update(rows)
    return test.error(model.predict(asked)["prediction"])


def _drifting(count: int) -> pl.DataFrame:
    random, angle = np.random.default_rng(7), np.linspace(0, 1.5, count)[:, None]
    users, items = random.integers(0, (300, 200), (count, 2)).T
    early, late, tastes = (random.standard_normal((rows, 4)) for rows in (300, 300, 200))
    values = ((np.cos(angle) * early[users] + np.sin(angle) * late[users]) * tastes[items]).sum(1)
    return pl.DataFrame({"user": users, "item": items, "value": values + 0.1 * random.standard_normal(count)})


def _followed(table: pl.DataFrame) -> float:
    with quietly():
        model = sj.Model.fit(table[: len(table) // 30], ["user", "item"], "value")
        for rows in table[len(table) // 30 :].iter_slices(1000):
            model.update(rows)
    return track.pooled(model.track[-len(table) // 4000 :], "model")


def _river(train: Planted, test: Planted) -> float | None:
    def error(rate: float, known: Planted, asked: Planted) -> float:
        problem: Any = SimpleNamespace(**known._asdict())
        fit, predict = peer_methods.river(problem, rate, 0.0)
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(asked.error(predict(fit(), asked.indices)), nan=np.inf))

    if len(train.shape) > 2 or importlib.util.find_spec("river") is None:
        return None
    return error(min(_RIVER_RATES, key=lambda rate: error(rate, *train.split())), train, test)


def run(out: Path, scratch: Path, quick: bool) -> list[str]:
    use_compilation_cache()
    planted, count = ((((60, 40), 2),), 2 * _HELD) if quick else (_PLANTED, _ENTRIES)
    steps, memories = (_STEPS[1:2], _MEMORIES[:1]) if quick else (_STEPS, _MEMORIES)
    learner, panels, rows = sj.bayesian_siita(time_mode=None), [], []
    for shape, rank in planted:
        log.info("%s", name := f"{' × '.join(map(str, shape))}, rank {rank}")
        train, test = Planted.of(shape, rank, count + _HELD).split()
        beside = {
            f"the filter, steps of {_REPLAY_STEP}": _streamed(sj.dynamic_siita(), train, test, _REPLAY_STEP),
            "one fit": _by_model(train, test),
            f"POST, steps of {_REPLAY_STEP}": _streamed(sj.post(rank), train, test, _REPLAY_STEP),
            "river": _river(train, test),
            "the mean": test.error(0),
        }
        by_step = [_streamed(learner, train, test, step) for step in steps]
        by_memory = [_streamed(sj.with_replay(learner, n * sum(shape)), train, test, _REPLAY_STEP) for n in memories]
        by_model = [_by_model(train, test, _MODEL_STEP, memory=n * sum(shape)) for n in memories]
        for label, lines, x in (
            ("entries a step", {"one pass": by_step}, steps),
            ("entries remembered for each row", {"with replay": by_memory, "Model": by_model}, memories),
        ):
            flat = {other: [error] * len(x) for other, error in beside.items() if error is not None}
            panels.append(Panel(name, label, "RMSE", lines | flat, x, log=True, log_x=True))
        rows.append([*by_step, *by_memory, *by_model, *beside.values()])
    out.mkdir(parents=True, exist_ok=True)
    draw_panels(out / "streams.png", panels)
    labels = [f"one pass, steps of {n:,}" for n in steps]
    labels += [f"{name} {n} a row" for name in ("with replay of", "Model, with a memory of") for n in memories] + [
        *beside
    ]
    cells = [[label, *("" if e is None else f"{e:.3f}" for e in own)] for label, own in zip(labels, zip(*rows))]
    picture = "![The error against the step's size and the memory](streams.png)"
    drifting = _drifting(12_000 if quick else 300_000)
    return [
        "# Learning from a stream",
        *real_streams.blocks(drifting, quick),
        "## Generated streams",
        _NOTE,
        picture,
        report.table(["RMSE", *(panel.title for panel in panels[::2])], cells),
        _DRIFT_NOTE.format(count=len(drifting), error=_followed(drifting)),
    ]

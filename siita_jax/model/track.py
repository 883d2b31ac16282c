"""How each update was predicted before it was learned, and what follows from that. It needs no JAX."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from siita_jax.tasks.verdict import Foresight

Record = Mapping[str, Any]
_MOST_RECORDS, _SUMMARISED = 1000, 20
_LARGEST_SURPRISE, _TOLERATED = 3, 1.5  # In standard deviations; and their mean square, which should be 1.
_TOLERATED_SHORTFALL = 0.04
_ALARM = (100, 20)  # The excess of each of those, summed over independent rows, that raises an alarm.
_CALMING = 0.97  # Each alarm doubles the evidence that the next needs, and each update takes this share back.
_WIDTH_SPAN, _NARROWEST, _WIDEST = 100, 0.25, 30  # Independent rows over which the intervals' width follows the errors.


class Course(NamedTuple):
    """What the updates so far have shown. `surprise` and `shortfall` are CUSUM statistics, near 0 until a change."""

    width: float = 1.0  # What the standard deviations are multiplied by.
    surprise: float = 0.0
    shortfall: float = 0.0
    patience: float = 1.0
    simple_losses: Mapping[str, float] = {}  # Recent sums. The least is the next update's simple answer.

    @property
    def alarm(self) -> str | None:
        if self.surprise > self.patience * _ALARM[0]:
            return "the errors are larger than the check expected"
        return "the simple answer has been better" if self.shortfall > self.patience * _ALARM[1] else None

    def reported(self) -> "Course":
        return self._replace(surprise=0.0, shortfall=0.0, patience=2 * self.patience) if self.alarm else self

    def after(self, found: "Foresight") -> "Course":
        shortfall = max(self.shortfall + found.worth * (found.shortfall - _TOLERATED_SHORTFALL), 0)
        losses = {
            n: _CALMING * self.simple_losses.get(n, 0) + found.worth * own for n, own in found.simple_losses.items()
        }
        course = self._replace(shortfall=shortfall, patience=max(_CALMING * self.patience, 1), simple_losses=losses)
        if not len(sizes := np.abs(found.surprises)):
            return course
        squares = float(np.mean(np.minimum(self.width * sizes, _LARGEST_SURPRISE) ** 2))
        course = course._replace(surprise=max(self.surprise + found.worth * (squares - _TOLERATED), 0))
        if found.score.coverage is None:
            return course
        # Too few rows for a quantile move the width by their share of misses, as in adaptive conformal inference.
        wanted = (
            np.quantile(sizes, 0.9) / NormalDist().inv_cdf(0.95)
            if len(sizes) >= 20
            else np.exp(2.5 * (0.9 - found.score.coverage))
        )
        width = self.width * np.clip(wanted, 1 / _WIDEST, _WIDEST) ** (found.worth / (found.worth + _WIDTH_SPAN))
        return course._replace(width=float(np.clip(width, _NARROWEST, _WIDEST)))


def unlike(found: "Foresight") -> str | None:
    """How a table differs from what the model expects, if that is beyond doubt."""
    if (
        not len(found.surprises)
        or (typical := np.median(np.abs(found.surprises))) < 2 + 6 / len(found.surprises) ** 0.5
    ):
        return None
    if 0 < found.ratio < 1 / 2 or found.ratio > 2:
        ratio = float(f"{found.ratio:.2g}")
        return f"its values are about {ratio:,g} times those predicted, as they would be in another unit"
    above = float(np.mean(found.surprises > 0))
    side = "above" if above > 0.9 else "below" if above < 0.1 else "from"
    return f"a typical value lies {typical:,.3g} standard deviations {side} its prediction"


def recorded(
    track: Sequence[Record],
    table: str,
    rows: int,
    times: Sequence[str | None],
    found: "Foresight | None",
    alarm: str | None,
) -> tuple[Record, ...]:
    scores = {
        name: found and getattr(found.score, name)
        for name in ("measure", "model", "simple", "simple_answer", "coverage")
    }
    record = {"date": datetime.now(UTC).isoformat(timespec="seconds"), "table": table, "rows": rows}
    record |= {"first": times[0], "last": times[1], **scores}
    return (*track, record | {"alarm": alarm})[-_MOST_RECORDS:]


def pooled(records: Sequence[Record], field: str) -> float:
    """As if over all their rows at once."""
    power = 2 if field != "coverage" and records[0]["measure"] == "RMSE" else 1
    figures, rows = np.transpose([(r[field], r["rows"]) for r in records if r[field] is not None])
    return float(np.average(figures**power, weights=rows) ** (1 / power))


def when(record: Record) -> str:
    """By the table's own time, if it has one."""
    return record["last"] or record["date"]


def summary(track: Sequence[Record]) -> list[str]:
    if not track:
        return []
    lines, alarms = [f"track: {len(track):,} updates, to {when(track[-1])}"], [r for r in track if r["alarm"]]
    if latest := [record for record in track[-_SUMMARISED:] if record["measure"] == track[-1]["measure"] is not None]:
        rows, measure = sum(record["rows"] for record in latest), latest[0]["measure"]
        lines.append(f"  the last {len(latest)}, with {rows:,} rows: the {measure} is {pooled(latest, 'model'):.4g}")
        lines[-1] += f", against {pooled(latest, 'simple'):.4g} for the simple answer"
        if any(record["coverage"] is not None for record in latest):
            lines[-1] += f"; 90% intervals held {pooled(latest, 'coverage'):.0%}"
    if alarms:
        lines.append(f"  alarms: {len(alarms):,}; at {when(alarms[-1])}, {alarms[-1]['alarm']}")
    return lines

"""What the check found, as a model keeps it and as a user reads it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from siita_jax.algebra.process import Process
from siita_jax.tasks.blend import Blend, Knot
from siita_jax.tasks.events.lookalikes import Ridge
from siita_jax.tasks.newcomers.placing import Placement
from siita_jax.tasks.splits import Pattern

_CLEAR_GAIN = 0.01  # A smaller one is no more than the simple answer.


def _rounded(number: float) -> str:
    return f"{float(f'{number:.3g}'):g}"


class Score(NamedTuple):
    """The model beside the best simple answer, on some held-out `rows`.

    With series in different units, `scaled` has both errors again, in each series' own standard deviations.
    `standard_error` is that of the model's score, as a share of it. On other rows it is `likely` in a range.
    """

    task: str
    rows: int
    measure: str
    model: float
    simple: float
    simple_answer: str
    coverage: float | None = None
    scaled: tuple[float, float] | None = None
    standard_error: float | None = None
    likely: tuple[float, float] | None = None

    @property
    def found_more(self) -> bool:
        model, simple = self.scaled or (self.model, self.simple)
        return model > simple * (1 + _CLEAR_GAIN) if "NDCG" in self.measure else model < simple * (1 - _CLEAR_GAIN)

    def __str__(self) -> str:
        model, simple = self.scaled or (self.model, self.simple)
        units = f" (likely {_rounded(self.likely[0])} to {_rounded(self.likely[1])})" if self.likely else ""
        if self.scaled:
            units = f" of each series' standard deviation, or {self.model:.4g} in the table's units{units}"
        found = "" if self.found_more else ", so the model has found no more than that"
        held = "" if self.coverage is None else f"; 90% intervals hold {self.coverage:.0%}"
        return (
            f"on {self.rows:,} {self.task}, the {self.measure} is {model:.4g}{units}, "
            f"against {simple:.4g} for {self.simple_answer}{found}{held}"
        )


class Foresight(NamedTuple):
    """How some rows were predicted before they were learned. They count as `worth` independent ones.

    `surprises` are their errors in standard deviations, and `shortfall` the mean loss of the model less that of the
    simple answer. `ratio` is that of the values to the predictions, by their medians. Every simple answer has one of
    the `simple_losses`.
    """

    score: Score
    worth: float
    shortfall: float
    surprises: np.ndarray = np.zeros(0)
    ratio: float = 1.0
    simple_losses: Mapping[str, float] = {}


class Verdict(NamedTuple):
    """`rows` is the size of the table that was checked. One too small to check has no scores.

    With a `ridge`, items that have no entries are ranked by their lookalikes.
    """

    rows: int
    scores: tuple[Score, ...] = ()
    blend: Blend = Blend()
    ridge: Ridge | None = None
    placements: tuple[Placement, ...] = ()  # The last scores are theirs.
    relative_error: float | None = None  # For cells, the mean squared error over that of an offset for each id.
    error: float = 0.0  # On a scale that no transform changes. It only chooses among those, and is not saved.

    def __str__(self) -> str:
        if not self.scores:
            return f"{self.rows:,} rows are too few to check, so the model keeps its cautious settings."
        own = len(self.scores) - len(self.placements)
        first, *others = map(str, self.scores[:own])
        lines = [first, *(line[0].upper() + line[1:] for line in others), *(f"New ids: {s}" for s in self.scores[own:])]
        return ".\n  ".join(lines) + "."

    def as_json(self) -> dict[str, Any]:
        scores = [score._asdict() for score in self.scores]
        knots = [knot._asdict() for knot in self.blend.knots]
        ridge = {"ridge": self.ridge._asdict()} if self.ridge else {}
        found = {"rows": self.rows, "scores": scores, "knots": knots, **self.blend.pattern._asdict(), **ridge}
        return found | {"placements": [own._asdict() for own in self.placements], "relative_error": self.relative_error}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Verdict":
        blend = Blend(
            tuple(Knot(**knot) for knot in saved["knots"]), Pattern(saved["is_ragged"], saved.get("together"))
        )
        ridge = Ridge(**saved["ridge"]) if "ridge" in saved else None
        placements = tuple(
            Placement(**own | {"priors": [(Process(*prior), share) for prior, share in own["priors"]]})
            for own in saved.get("placements", ())
        )
        scores = tuple(Score(**score) for score in saved["scores"])
        scores = tuple(own._replace(likely=own.likely and (own.likely[0], own.likely[1])) for own in scores)
        return cls(saved["rows"], scores, blend, ridge, placements, saved.get("relative_error"))

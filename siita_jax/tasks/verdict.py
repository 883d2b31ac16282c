"""What the check found, as a model keeps it and as a user reads it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from siita_jax.algebra.process import Process
from siita_jax.tasks.blend import Blend, Knot
from siita_jax.tasks.events.lookalikes import Ridge
from siita_jax.tasks.newcomers.placing import Placement

_ROUGH = 0.075  # With a larger standard error, a score may well be off by 15%.
_CLEAR_GAIN = 0.01  # A smaller one is no more than the simple answer.


class Score(NamedTuple):
    """The model beside the best simple answer, on some held-out `rows`.

    With series in different units, `scaled` has both errors again, in each series' own standard deviations.
    `standard_error` is that of the model's score, as a share of it.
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

    @property
    def found_more(self) -> bool:
        model, simple = self.scaled or (self.model, self.simple)
        return model > simple * (1 + _CLEAR_GAIN) if "NDCG" in self.measure else model < simple * (1 - _CLEAR_GAIN)

    def __str__(self) -> str:
        model, simple = self.scaled or (self.model, self.simple)
        units = f" of each series' standard deviation ({self.model:.4g} in the table's units)" * bool(self.scaled)
        if not self.scaled and (self.standard_error or 0) > _ROUGH:
            units = f" (give or take {self.standard_error:.0%})"
        held = "" if self.coverage is None else f", and 90% intervals hold {self.coverage:.0%}"
        found = "" if self.found_more else ", so the model has found no more than that"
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
            return f"{self.rows:,} rows are too few to check, so the choices are the cautious ones."
        own = len(self.scores) - len(self.placements)
        return "\n  ".join(
            ["; ".join(map(str, self.scores[:own])) + ".", *(f"New ids: {s}." for s in self.scores[own:])]
        )

    def as_json(self) -> dict[str, Any]:
        scores = [score._asdict() for score in self.scores]
        knots = [knot._asdict() for knot in self.blend.knots]
        ridge = {"ridge": self.ridge._asdict()} if self.ridge else {}
        found = {"rows": self.rows, "scores": scores, "knots": knots, "is_ragged": self.blend.is_ragged, **ridge}
        return found | {"placements": [own._asdict() for own in self.placements], "relative_error": self.relative_error}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Verdict":
        blend = Blend(tuple(Knot(**knot) for knot in saved["knots"]), saved["is_ragged"])
        ridge = Ridge(**saved["ridge"]) if "ridge" in saved else None
        placements = tuple(
            Placement(**own | {"priors": [(Process(*prior), share) for prior, share in own["priors"]]})
            for own in saved.get("placements", ())
        )
        scores = tuple(Score(**score) for score in saved["scores"])
        return cls(saved["rows"], scores, blend, ridge, placements, saved.get("relative_error"))

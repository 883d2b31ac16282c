"""What a side table is worth: each held-out row is predicted as if its id had no entries.

Each id is left out of its own answer in turn, which needs no further fit.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy

from siita_jax.algebra.smoothness import Basis, Kernel
from siita_jax.backend.keys import groups
from siita_jax.learners.estimator import MODEL, Belief
from siita_jax.learners.observations import Observations
from siita_jax.learners.offsets import OFFSETS, Offsets
from siita_jax.learners.search import eased
from siita_jax.tables.modes.schema import Mode, Schema
from siita_jax.tasks import blend
from siita_jax.tasks.known import Known
from siita_jax.tasks.newcomers.geometry import FEW_ANCHORS, MANY_ANCHORS, Geometry
from siita_jax.tasks.newcomers.placing import (
    AVERAGE,
    KRIGING,
    NEIGHBOURS,
    Believe,
    Panel,
    Placement,
    answer,
    contexts_of,
)

_FEWEST_IDS, _FEWEST_ROWS = 3, 8
_LEAST_CELLS, _CELLS_PER_ROW, _MOST_CELLS = 2**17, 4, 2**20  # Of a panel, so that its cost follows the fit's.
_DENSE = 0.1  # A share of the cells.
_MOST_ASKED = 2**13
_EVIDENT = 0.95  # The probability that features matter.
UNUSED = Basis(Kernel(), scipy.sparse.csr_array((0, 1)), np.zeros((0, 0)))


def described_modes(schema: Schema) -> list[int]:
    """Those whose new ids are kriged from whole known ids. A lone mode's are kriged from the nearest rows."""
    return [n for n, mode in enumerate(schema.modes) if mode.side and n != schema.time and len(schema.modes) > 1]


def _is_dense(rows: Observations, mode: int) -> bool:
    """Whether the ids have their values in the same cells."""
    contexts = groups(np.delete(rows.indices, mode, 1)).max() + 1
    return bool(rows.size > _DENSE * contexts * np.count_nonzero(np.bincount(rows.indices[:, mode])))


class Asked:
    """Some held-out rows of one mode. Contexts in different units count alike."""

    def __init__(
        self, geometry: Geometry, mode: int, held: Observations, believe: Believe, known: Known, effort: float
    ) -> None:
        contexts, cells = contexts_of(held, mode), np.clip(_CELLS_PER_ROW * known.rows.size, _LEAST_CELLS, _MOST_CELLS)
        random, cells = np.random.default_rng(0), eased(cells, effort)
        chosen = np.flatnonzero(random.permutation(contexts.max() + 1)[contexts] < cells // len(geometry.anchors))
        self.places = np.sort(random.permutation(chosen)[: eased(_MOST_ASKED, effort)])
        self.rows, self.panel = (rows := held.only(self.places)), Panel(geometry, mode, rows, believe, known)
        self.ids = np.unique(rows.indices[:, mode], return_inverse=True)[1]
        self.weights = rows.weights / self.panel.spread**2


def bases(schema: Schema, rows: Observations, effort: float | None) -> list[Basis | None]:
    """Each mode's prior for a learner, fitted to what offsets leave of the values; or unfitted, without an `effort`."""
    offsets, known = functools.cache(lambda: Offsets(rows)), Known(lambda: rows)

    def believe(cells: Observations, with_std: bool) -> Belief:
        return Belief(offsets().predictions([OFFSETS], cells.indices)[OFFSETS], np.zeros(cells.size))

    def of(number: int, mode: Mode) -> Basis | None:
        if mode.attributes is None or number == schema.time:
            return None
        geometry = Geometry(mode, known.counts(number, len(mode.ids)))
        if effort is None or mode.attributes.relation or len(geometry.known) < _FEWEST_IDS:
            return geometry.basis(None)
        own = rows.only(np.isin(rows.indices[:, number], geometry.anchors))
        prior, probability = Asked(geometry, number, own, believe, known, effort).panel.priors()[0]
        # Where ids share few cells, only the learner can see what their features explain.
        return UNUSED if probability < _EVIDENT and _is_dense(rows, number) else geometry.basis(prior)

    return list(itertools.starmap(of, enumerate(schema.modes)))


class Surveyed(NamedTuple):
    """For the held-out rows at these `places`: the placed answers, and the simple ones."""

    placement: Placement
    places: np.ndarray
    ids: np.ndarray
    belief: Belief
    simple: dict[str, np.ndarray]


def surveyed(
    schema: Schema, mode: int, held: Observations, believe: Believe, known: Known, is_chance: bool, effort: float
) -> Surveyed | None:
    """None, if there are too few ids or rows to tell."""
    anchors = MANY_ANCHORS if _is_dense(known.rows, mode) else FEW_ANCHORS  # Elsewhere the learner's prior does more.
    geometry = Geometry(schema.modes[mode], known.counts(mode, schema.shape[mode]), anchors)
    if len(geometry.known) < _FEWEST_IDS or held.size < _FEWEST_ROWS:
        return None
    if len((asked := Asked(geometry, mode, held, believe, known, effort)).places) < _FEWEST_ROWS:
        return None
    panel, rows = asked.panel, asked.rows
    means, residuals = kriged = panel.kriged(priors := panel.priors())[0]
    gain, size = (asked.weights * residuals) @ np.transpose([rows.values - means, residuals])
    trust = float(np.clip(gain / (size + 1e-300), 0, 1))
    answers = {AVERAGE: panel.average, NEIGHBOURS: panel.neighbours, KRIGING: kriged}
    answers = {name: [1, trust] @ both for name, both in answers.items()}
    own = believe(rows, True)
    if known.is_new(mode, rows.indices[:, mode]).all():  # Only then has the model's own prior been put to the test.
        answers[MODEL] = own.mean
    errors = {name: (found - rows.values) * np.sqrt(asked.weights) for name, found in answers.items()}
    cases = int(asked.ids.max()) + 1
    # The other answers that use the features, and the average id's shrinkage, count as far as the features do or not.
    belief = 1.0 if MODEL in answers else 1 - priors[-1][1]
    weights = {name: belief * weight for name, weight in blend.weights_of(errors, cases, KRIGING).items()}
    weights[KRIGING] = weights.get(KRIGING, 0) + 1 - belief
    share, level = panel.shrinkage()
    placement = Placement(mode, anchors, priors, trust, weights, 1.0, ((1 - belief) * share, level))
    mean, std = answer(panel, placement, own, True, is_chance)
    std = std * blend.noise_of(rows.weights, mean - rows.values, std)
    width = blend.width_for(np.abs(mean - rows.values) / np.maximum(std, 1e-30), cases) if std.any() else 1.0
    simple = {AVERAGE: panel.average.sum(0), NEIGHBOURS: panel.neighbours.sum(0)}
    return Surveyed(placement._replace(width=width), asked.places, asked.ids, Belief(mean, width * std), simple)

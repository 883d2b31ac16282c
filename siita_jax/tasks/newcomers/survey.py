"""What a side table is worth: each held-out row is predicted as if its id had no entries.

Where a mode's ids are many, some are held out of the fit. Where they are few, each is left out of its own answer in
turn, which needs no fit.
"""

from typing import NamedTuple

import numpy as np
import scipy

from siita_jax.algebra.smoothness import GAUSSIAN, LINEAR, Basis
from siita_jax.backend.keys import groups
from siita_jax.learners.estimator import MODEL, Belief
from siita_jax.learners.observations import Observations
from siita_jax.learners.offsets import OFFSETS, Offsets
from siita_jax.learners.search import eased
from siita_jax.tables.modes.schema import Schema
from siita_jax.tasks import blend
from siita_jax.tasks.known import Known
from siita_jax.tasks.newcomers.geometry import FEW_ANCHORS, GIVEN, MANY_ANCHORS, NONE, Geometry, Prior
from siita_jax.tasks.newcomers.placing import (
    AVERAGE,
    KRIGING,
    NEIGHBOURS,
    Believe,
    Mixture,
    Panel,
    Placement,
    answer,
    contexts_of,
)
from siita_jax.tasks.splits import IDS, Split, chances

_MANY_IDS, _HELD_SHARE, _MOST_HELD_IDS = 500, 0.08, 400
_FEWEST_IDS, _FEWEST_ROWS = 3, 8
_LEAST_CELLS, _CELLS_PER_ROW, _MOST_CELLS = 2**17, 4, 2**20  # Of a panel, so that its cost follows the fit's.
_DENSE, _WELL_OBSERVED = 0.1, 64  # A share of the cells; and entries per id, with which a prior hardly matters.
_FEW_IDS = 30
_BY_CHANCE, _LIKELY = 0.5, 1.5  # In standard errors: what useless features seem to gain, and a likely excess.
_MOST_ASKED = 2**13
_OWN_SHARES, _TRUSTS = (0.003, 0.03, 0.1, 1.0, 3.0), (0.0, 0.5, 1.0)
_DOUBTFUL_SHARES, _NONE_ODDS, _LEAST_SHARE = (0.2, 1.0), 0.15, 0.02
_MOST_COST = 0.2  # A share of the ids' variance, over their number: among more ids, a real pattern would have shown.
_AVERAGED = 3  # Of the best priors.
_NEGLIGIBLE = 0.001  # A share of the squared error, which is added to each standard error.
_CAUTION = 0.5  # A gain counts less this many of its standard errors.
_CLEAR, _CLEARLY_SMOOTHER = 3.0, 1.0  # In standard errors.


def described_modes(schema: Schema) -> list[int]:
    return [n for n, mode in enumerate(schema.modes) if mode.side and n != schema.time]


def with_held_ids(split: Split, schema: Schema, rows: Observations, seed: int) -> Split:
    part = split.part.copy()
    for mode in described_modes(schema):
        if (count := len(np.unique(ids := rows.indices[:, mode]))) >= _MANY_IDS:
            is_held = chances([ids, np.full(rows.size, mode)], seed) < min(_HELD_SHARE, _MOST_HELD_IDS / count)
            part[is_held] = IDS if is_held.mean() < 2 * _HELD_SHARE else part[is_held]
    return split._replace(part=part)


def _anchors(rows: Observations, mode: int) -> int:
    """Many pay only where the ids have their values in the same cells. Elsewhere the learner's prior does that job."""
    contexts = groups(np.delete(rows.indices, mode, 1)).max() + 1
    return (
        MANY_ANCHORS
        if rows.size > _DENSE * contexts * np.count_nonzero(np.bincount(rows.indices[:, mode]))
        else FEW_ANCHORS
    )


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

    def gain(self, answers: np.ndarray, rival: np.ndarray) -> tuple[float, float]:
        """The fall in the squared error, and its standard error. The rows of one id are not independent."""
        terms = self.weights * ((rival - self.rows.values) ** 2 - (answers - self.rows.values) ** 2)
        least = _NEGLIGIBLE * float(self.weights @ (rival - self.rows.values) ** 2) + 1e-300
        by_id = np.bincount(self.ids, terms - terms.mean())
        return float(terms.sum()), float(np.sqrt(by_id @ by_id * len(by_id) / max(len(by_id) - 1, 1))) + least


class Found(NamedTuple):
    """A prior's answers; and their gain on the average id's, less some caution and in standard errors."""

    prior: Prior
    trust: float
    answers: np.ndarray
    merit: float
    certainty: float


def _searched(asked: Asked) -> list[Found]:
    """Each kernel at the usual own share, and then the best one and the linear one at the others. The best is first."""
    averages = [[1, trust] @ asked.panel.average for trust in _TRUSTS]
    average = max(averages, key=lambda answers: asked.gain(answers, averages[0])[0])

    def tried(prior: Prior) -> Found:
        kriged = asked.panel.kriged([(prior, 1.0)])[0]
        gains = {trust: asked.gain([1, trust] @ kriged, average) for trust in _TRUSTS}
        trust, (gain, error) = max(gains.items(), key=lambda pair: pair[1][0] - _CAUTION * pair[1][1])
        return Found(prior, trust, [1, trust] @ kriged, gain - _CAUTION * error, gain / error)

    linear, *kernels = map(tried, asked.panel.geometry.priors)
    best = max(kernels, key=lambda found: found.merit)
    others = [tried(found.prior._replace(own=own)) for found in (linear, best) for own in _OWN_SHARES]
    return sorted([tried(Prior()), linear, *kernels, *others], key=lambda found: -found.merit)


def _by_evidence(panel: Panel) -> Mixture:
    """Where the held-out errors cannot tell, as among a dozen ids, each prior counts by its posterior probability.

    Uneven weights cost something if the features are useless after all, so they are evened until that is little.
    """
    geometry, patterns = panel.geometry, panel.patterns()
    priors = [Prior(), *(prior._replace(own=own) for prior in geometry.priors for own in _DOUBTFUL_SHARES)]
    odds = np.array([geometry.log_evidence(prior, patterns) for prior in priors])
    odds[0] += np.log(_NONE_ODDS * (len(priors) - 1))
    shares = (shares := scipy.special.softmax(odds)) * (shares > _LEAST_SHARE)
    shares, count = shares / shares.sum(), len(geometry.anchors)
    weights = sum(share * geometry.weights(prior, geometry.anchors)[0] for prior, share in zip(priors, shares) if share)
    cost = np.square(weights).sum() / count - 1 / (count - 1)
    shares *= np.sqrt(_MOST_COST / max(cost * count, _MOST_COST))
    shares[0] += 1 - shares.sum()
    return [(prior, float(share)) for prior, share in zip(priors, shares) if share > 0]


def usual_prior(geometry: Geometry) -> Prior:
    side = geometry.side
    return Prior((GIVEN if side.relation else GAUSSIAN) if side.is_smooth else LINEAR, 0.5)


def usual_bases(schema: Schema, rows: Observations) -> list[Basis | None]:
    """Where nothing can be measured: a kernel for places and similarities, and else the features as they are."""
    found: list[Basis | None] = [None] * len(schema.modes)
    for mode in described_modes(schema):
        geometry = Geometry(schema.modes[mode], np.bincount(rows.indices[:, mode]))
        found[mode] = geometry.basis(usual_prior(geometry))
    return found


def _looked_at(geometry: Geometry, mode: int, believe: Believe, known: Known, effort: float) -> tuple[Prior, float]:
    """The prior for a learner, and how certain its gain is."""
    if len(geometry.known) < _FEWEST_IDS or not len(
        (asked := Asked(geometry, mode, known.rows, believe, known, effort)).places
    ):
        return usual_prior(geometry), 0.0
    found = _searched(asked)
    best, linear = found[0], next(own for own in found if own.prior.form == LINEAR)
    if best.prior.form == NONE:
        return usual_prior(geometry), 0.0
    gain, error = asked.gain(best.answers, linear.answers)
    return best.prior if geometry.side.is_smooth or gain > _CLEARLY_SMOOTHER * error else linear.prior, best.certainty


def bases(schema: Schema, train: Observations, effort: float) -> list[list[Basis | None]]:
    """The ways to give the side tables to a learner that are worth a fit, from a look at the ids with only offsets.

    Offsets cannot show features that only explain interactions, so a doubtful table is tried both with and without.
    """
    offsets, known, modes = Offsets(train), Known(lambda: train), described_modes(schema)

    def believe(cells: Observations, with_std: bool) -> Belief:
        return Belief(offsets.predictions([OFFSETS], cells.indices)[OFFSETS], np.zeros(cells.size))

    counts = {n: known.counts(n, schema.shape[n]) for n in modes}
    geometries = {n: Geometry(schema.modes[n], counts[n], _anchors(train, n)) for n in modes}
    looks = {n: _looked_at(geometries[n], n, believe, known, effort) for n in modes}
    # A few ids can prove little, so such modes pool their evidence.
    few = {n: looks[n][1] - _BY_CHANCE for n in modes if len(geometries[n].known) < _FEW_IDS}
    are_likely = sum(few.values()) > _LIKELY * np.sqrt(len(few))
    hopeful: list[Basis | None] = [None] * len(schema.modes)
    sure = list(hopeful)
    for n, geometry in geometries.items():
        prior, certainty = looks[n]
        is_sure = certainty > _CLEAR or (are_likely and n in few)
        may_matter = (
            len(geometry.known) >= _MANY_IDS / 2 or np.quantile(counts[n][geometry.known], 0.25) < _WELL_OBSERVED
        )
        hopeful[n] = geometry.basis(prior if is_sure else usual_prior(geometry) if may_matter else Prior())
        sure[n] = hopeful[n] if is_sure or not may_matter else geometry.basis(Prior())
    return [hopeful] if all(a is b for a, b in zip(hopeful, sure)) else [sure, hopeful]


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
    geometry = Geometry(
        schema.modes[mode], known.counts(mode, schema.shape[mode]), anchors := _anchors(known.rows, mode)
    )
    if len(geometry.known) < _FEWEST_IDS or held.size < _FEWEST_ROWS:
        return None
    if len((asked := Asked(geometry, mode, held, believe, known, effort)).places) < _FEWEST_ROWS:
        return None
    found, panel, rows = _searched(asked), asked.panel, asked.rows
    best, is_clear = found[0], found[0].certainty > _CLEAR
    priors = [(f.prior, 1 / _AVERAGED) for f in found[:_AVERAGED]] if is_clear else _by_evidence(panel)
    kriged = [1, best.trust] @ panel.kriged(priors)[0]
    answers = {
        AVERAGE: [1, best.trust] @ panel.average,
        NEIGHBOURS: [1, best.trust] @ panel.neighbours,
        KRIGING: kriged,
    }
    own = believe(rows, True)
    if known.is_new(mode, rows.indices[:, mode]).all():  # Only then has the model's own prior been put to the test.
        answers[MODEL] = own.mean
    errors = {name: (found - rows.values) * np.sqrt(asked.weights) for name, found in answers.items()}
    cases = int(asked.ids.max()) + 1
    if is_clear or MODEL in answers:
        weights, shrinkage = blend.weights_of(errors, cases, KRIGING), (0.0, 0.0)
    else:
        weights, shrinkage = {KRIGING: 1.0}, panel.shrinkage()
    placement = Placement(mode, anchors, priors, best.trust, weights, 1.0, shrinkage)
    mean, std = answer(panel, placement, own, True, is_chance)
    width = blend.width_for(np.abs(mean - rows.values) / np.maximum(std, 1e-30), cases) if std.any() else 1.0
    simple = {AVERAGE: panel.average.sum(0), NEIGHBOURS: panel.neighbours.sum(0)}
    return Surveyed(placement._replace(width=width), asked.places, asked.ids, Belief(mean, width * std), simple)

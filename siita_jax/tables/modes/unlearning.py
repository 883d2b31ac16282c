"""A side table without an id. Its categories go too, and so does its share in each column's mean and spread.

The others' standard scores would otherwise add up to minus its own.
"""

import dataclasses

import numpy as np
import polars as pl
import scipy

from siita_jax.tables.modes import places
from siita_jax.tables.modes.encoders import CLIP, Encoder
from siita_jax.tables.modes.side_table import MATRIX, SideTable, named_after


def _of_numbers(encoder: Encoder, stored: np.ndarray, non_negative: bool) -> tuple[Encoder, np.ndarray]:
    """A blank is stored as the mean."""

    def shift(own: Encoder) -> float:
        return max((own.lowest - own.mean) / own.std, -CLIP) * non_negative

    is_given = (scores := stored + shift(encoder)) != 0
    numbers = encoder.mean + encoder.std * scores if is_given.any() else 0 * scores
    known = numbers[is_given] if is_given.any() else np.zeros(1)
    std = float(known.std()) if known.std() > 1e-9 * encoder.std else 1.0
    new = dataclasses.replace(encoder, mean=float(known.mean()), std=std, lowest=float(known.min()))
    scores = is_given * ((numbers - new.mean) / new.std).clip(-CLIP, CLIP)
    return new, np.maximum(scores - shift(new), 0) if non_negative else scores


def _of_places(encoder: Encoder, stored: np.ndarray, non_negative: bool) -> tuple[Encoder, np.ndarray]:
    """The unit stays, since it tells only how far the id was from the middle, and kernels are measured in it."""
    points, is_given = stored - places.SHIFT * non_negative, stored.any(1)
    middle = points[is_given].mean(0) if is_given.any() else -np.array(encoder.centre) / encoder.std
    new = dataclasses.replace(encoder, centre=tuple((encoder.centre + encoder.std * middle).tolist()))
    return new, np.c_[is_given] * (np.maximum(stored - middle, 0) if non_negative else stored - middle)


def without(side: SideTable, name: str, non_negative: bool) -> SideTable:
    """Features that are gone keep their columns, without a name, since the learner counts on the positions."""
    is_gone = side.ids.eq_missing(name).to_numpy()
    if side.relation:
        kept = scipy.sparse.diags_array(np.append(1.0, ~is_gone)).tocsr()
        ids = side.ids.set(pl.Series(is_gone), None)
        return dataclasses.replace(side, ids=ids, features=named_after(ids), matrix=kept[1:, 1:] @ side.matrix @ kept)
    matrix, encoders = side.matrix[np.flatnonzero(~is_gone)], list(side.encoders)
    for number, encoder in enumerate(encoders):
        is_place = encoder.kind == places.PLACE
        names = [f"{number}={axis}" for axis in "xyz"] if is_place else [str(number)]
        if len(columns := np.flatnonzero(side.features.is_in(names).fill_null(False))):
            old = matrix[:, columns].toarray()
            encoders[number], new = (_of_places if is_place else _of_numbers)(encoder, old, non_negative)
            picks = scipy.sparse.eye_array(matrix.shape[1], format="csr")[columns]
            matrix = matrix - matrix[:, columns] @ picks + scipy.sparse.csr_array(new) @ picks
    labelled = [f"{n}=" for n, own in enumerate(encoders) if own.kind not in (places.PLACE, "vector", MATRIX)]
    is_label = side.features.str.extract(r"^(\d+=)").is_in(labelled).fill_null(False)
    is_unused = pl.Series(np.bincount(matrix.indices, minlength=matrix.shape[1]) == 0)
    return SideTable(
        tuple(encoders),
        side.id_column,
        side.ids.filter(~is_gone),
        side.titles.filter(~is_gone),
        side.features.set(is_label & is_unused, None),
        matrix,
    )

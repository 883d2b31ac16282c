"""The curved part of a covariate's effect: a broken line whose changes of slope have a Gaussian prior."""

from collections.abc import Callable, Sequence

import numpy as np

Bend = tuple[int, tuple[float, ...], tuple[float, ...]]  # The covariate; the knots; a slope, and its change at each.
_KNOTS = 15
_VARIANCES = np.geomspace(1e-2, 1e8, 41)  # Of the prior, relative to what the rows can tell.
_EVIDENT = 5.0  # The log odds of a bend against a straight line.


def _basis(numbers: np.ndarray, knots: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.column_stack([numbers, np.maximum(numbers[:, None] - knots, 0)])


def columns(bends: Sequence[Bend], covariates: np.ndarray) -> list[np.ndarray]:
    """Each serves as one more covariate. Beyond the knots it goes straight on."""
    return [_basis(covariates[:, number], knots) @ slopes for number, knots, slopes in bends]


def _changes(hinges: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """Their posterior mean under the likeliest prior; or None, unless that is clearly likelier than no bend."""
    sizes, directions = np.linalg.eigh(hinges.T @ hinges)
    if sizes[-1] <= 0 or not values.any():
        return None
    pulls, variances = values @ hinges @ directions, _VARIANCES[:, None] / sizes[-1]
    means = variances * pulls / (1 + variances * sizes.clip(0))
    left = np.maximum(1 - means @ pulls / (values @ values), 1e-12)
    odds = -(len(values) * np.log(left) + np.log1p(variances * sizes.clip(0)).sum(1)) / 2
    return directions @ means[odds.argmax()] if odds.max() > _EVIDENT else None


def found(
    covariates: np.ndarray,
    categorical: Sequence[bool],
    design: np.ndarray,
    values: np.ndarray,
    whitened: Callable[[np.ndarray], np.ndarray],
) -> tuple[Bend, ...]:
    """Beside the straight effects of the `design`. `whitened` takes the ids' and the times' effects out of columns."""
    bends, design, values = [], whitened(design), whitened(values[:, None])[:, 0]
    for number in np.flatnonzero(~np.array(categorical, bool)).tolist():
        if not len(given := (column := covariates[:, number])[~np.isnan(column)]):
            continue
        ends, *knots = np.quantile(given, [0.001, 0.999]), *np.quantile(given, np.arange(1, _KNOTS + 1) / (_KNOTS + 1))
        if not (knots := sorted({float(knot) for knot in knots if ends[0] < knot < ends[1]})):
            continue
        basis = _basis(np.nan_to_num(column, nan=given.mean()).clip(*ends), knots)
        both = np.column_stack([whitened(basis[:, 1:]), values])
        both -= design @ np.linalg.lstsq(design, both)[0]
        if (changes := _changes(both[:, :-1], both[:, -1])) is not None:
            slope = np.polyfit(basis[:, 0] - basis[:, 0].mean(), curve := basis[:, 1:] @ changes, 1)[0]
            bends.append((number, tuple(knots), (-float(slope), *changes.tolist())))
            design = np.column_stack([design, whitened(curve[:, None])])
    return tuple(bends)

"""The curved part of a covariate's effect: a broken line whose changes of slope have a Gaussian prior."""

from collections.abc import Callable, Sequence

import numpy as np

Bend = tuple[int, tuple[float, ...], tuple[float, ...]]  # The covariate; the knots; a slope, and its change at each.
_KNOTS = 15
_ENDS = 0.001, 0.999  # The quantiles beyond which a number does not shape the bend.
_VARIANCES = np.geomspace(1e-2, 1e8, 41)  # Of the prior, relative to what the rows can tell.
_EVIDENT = 5.0  # The log odds of a bend against a straight line.


def _basis(numbers: np.ndarray, knots: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.column_stack([numbers, np.maximum(numbers[:, None] - knots, 0)])


def columns(bends: Sequence[Bend], covariates: np.ndarray) -> list[np.ndarray]:
    """Each serves as one more covariate. Beyond the knots it goes straight on."""
    return [_basis(covariates[:, number], knots) @ slopes for number, knots, slopes in bends]


def _changes(products: np.ndarray, count: int) -> np.ndarray | None:
    """Their posterior mean under the likeliest prior; or None, unless that is clearly likelier than no bend.

    The `products` are those of the hinges and, last, of the values.
    """
    sizes, directions = np.linalg.eigh(products[:-1, :-1])
    if min(sizes[-1], products[-1, -1]) <= 0:
        return None
    pulls, variances = products[-1, :-1] @ directions, _VARIANCES[:, None] / sizes[-1]
    means = variances * pulls / (1 + variances * sizes.clip(0))
    left = np.maximum(1 - means @ pulls / products[-1, -1], 1e-12)
    odds = -(count * np.log(left) + np.log1p(variances * sizes.clip(0)).sum(1)) / 2
    return directions @ means[odds.argmax()] if odds.max() > _EVIDENT else None


def found(
    covariates: np.ndarray,
    categorical: Sequence[bool],
    design: np.ndarray,
    values: np.ndarray,
    count: int,
    precision: Callable[[np.ndarray], np.ndarray],
) -> tuple[Bend, ...]:
    """Beside the straight effects of the `design`.

    `precision` multiplies columns by the inverse covariance of what else moves the values, such as the ids' offsets.
    Under it, the rows are `count` independent ones.
    """
    bends = []
    for number in np.flatnonzero(~np.array(categorical, bool)).tolist():
        if not len(given := (column := covariates[:, number])[~np.isnan(column)]):
            continue
        ends, inner = np.quantile(given, _ENDS), np.quantile(given, np.arange(1, _KNOTS + 1) / (_KNOTS + 1))
        if not (knots := np.unique(inner[(inner > ends[0]) & (inner < ends[1])]).tolist()):
            continue
        basis = _basis(np.nan_to_num(column, nan=given.mean()).clip(*ends), knots)
        both, width = np.column_stack([design, basis[:, 1:], values]), design.shape[1]
        sizes = (both := both - both.mean(0)).std(0) + 1e-300
        products = (both / sizes).T @ precision(both / sizes)
        among, across, own = (
            (products := (products + products.T) / 2)[:width, :width],
            *np.split(products[:, width:], [width]),
        )
        left = (own - across.T @ np.linalg.lstsq(among, across, 1e-9)[0]) * np.outer(sizes[width:], sizes[width:])
        if (changes := _changes(left, count)) is not None:
            slope = np.polyfit(basis[:, 0] - basis[:, 0].mean(), curve := basis[:, 1:] @ changes, 1)[0]
            bends.append((number, tuple(knots), (-float(slope), *changes.tolist())))
            design = np.column_stack([design, curve])
    return tuple(bends)

"""The settings that each method is tuned over, so that all get the same number."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from siita_jax.errors import InputError

Options = dict[str, Any]
Grid = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]
NEED_NO_TUNING = ("auto", "bayesian", "temporal", "logistic", "implicit", "mean")
_SIITA: list[Options] = [{"relative_step": step, "l2": l2} for step in (0.003, 0.01, 0.001) for l2 in (0, 0.1)]

# Each grid begins with the method's own default, and a baseline's goes on with its published one. The CP methods treat
# unobserved cells as zeros at first, or shrink rows towards zero, so the others subtract the mean: without that none
# beats a constant.
CANDIDATES: dict[str, list[Options]] = {
    "siita": _SIITA,
    "nn_siita": _SIITA,
    # It has no step and no penalty, but stopping early regularises it. On ratings, its 500 rounds never converge.
    "post": [{}, *({"rounds": rounds} for rounds in (50, 10, 5, 2, 1))],
    "mast": [
        {},
        {"iterations": 100, "center": False},
        *(
            {"iterations": 100, "center": True, "eta": eta, "alpha": alpha}
            for eta, alpha in ((1e-4, 3), (0.1, 1 / 3), (0.1, 3), (1, 10))
        ),
    ],
    "tecpsgd": [
        {},
        {"step_size": 0.1, "l2": 0.001},
        {"step_size": 0.01, "l2": 1},
        *({"step_size": step, "l2": l2, "center": True} for step, l2 in ((0.01, 10), (0.01, 1), (0.1, 10))),
    ],
    "olstec": [
        {},
        {"forgetting": 0.7, "l2": 0.1, "coefficient_l2": 0.7},
        {"forgetting": 0.99, "l2": 100, "coefficient_l2": 1},
        *(
            {"forgetting": f, "l2": l2, "coefficient_l2": c, "center": True}
            for f, l2, c in ((0.99, 100, 10), (0.9, 10, 10), (0.9, 100, 100))
        ),
    ],
    "aircp": [
        {},
        {"iterations": 200, "center": False},
        *({"iterations": 200, "center": True, "alpha": alpha, "l2": l2} for alpha in (0.001, 0.3) for l2 in (0.03, 1)),
    ],
}


def points_of(name: str, grid: Grid) -> list[Options]:
    """From values for each option, whose product is taken; or from a list of settings."""
    if isinstance(grid, Mapping):
        if any(isinstance(values, str) or not hasattr(values, "__len__") for values in grid.values()):
            raise InputError(f"The grid of {name} needs a list of values for each option; got {grid}.")
        grid = [dict(zip(grid, values)) for values in itertools.product(*grid.values())]
    if not grid:
        raise InputError(f"The grid of {name} is empty.")
    return [{option: v.item() if isinstance(v, np.generic) else v for option, v in point.items()} for point in grid]


def spread_over(points: list[Options], count: int) -> list[Options]:
    return [points[round(place)] for place in np.linspace(0, len(points) - 1, count)]

"""The candidates that each method is tuned over: six each, judged on one validation split per cell.

To add a method, give it candidates here, under its name or as "module:function", and pass it to --methods.
"""

from typing import Any

_SIITA: list[dict[str, Any]] = [{"relative_step": step, "l2": l2} for step in (0.001, 0.003, 0.01) for l2 in (0, 0.1)]

# The first candidate of a baseline is its published default. The CP methods treat unobserved cells as zeros at
# first, or shrink rows towards zero, so the others subtract the mean: without that none beats a constant.
CANDIDATES: dict[str, list[dict[str, Any]]] = {
    "siita": _SIITA,
    "mast": [
        {"iterations": 100, "center": False},
        *(
            {"iterations": 100, "center": True, "eta": eta, "alpha": alpha}
            for eta, alpha in ((1e-4, 1 / 3), (1e-4, 3), (0.1, 1 / 3), (0.1, 3), (1, 10))
        ),
    ],
    "tecpsgd": [
        {"step_size": 0.1, "l2": 0.001},
        {"step_size": 0.01, "l2": 1},
        *({"step_size": step, "l2": l2, "center": True} for step, l2 in ((0.01, 10), (0.1, 1), (0.01, 1), (0.1, 10))),
    ],
    "olstec": [
        {"forgetting": 0.7, "l2": 0.1, "coefficient_l2": 0.7},
        {"forgetting": 0.99, "l2": 100, "coefficient_l2": 1},
        *(
            {"forgetting": f, "l2": l2, "coefficient_l2": c, "center": True}
            for f, l2, c in ((0.99, 100, 10), (0.99, 10, 1), (0.9, 10, 10), (0.9, 100, 100))
        ),
    ],
    "aircp": [
        {"iterations": 200, "center": False},
        {"iterations": 200, "alpha": 0.01},
        *({"iterations": 200, "center": True, "alpha": alpha, "l2": l2} for alpha in (0.001, 0.3) for l2 in (0.03, 1)),
    ],
}

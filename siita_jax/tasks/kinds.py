"""Which kind of values a table has."""

import numpy as np

from siita_jax.tasks.transforms import skew, some

_HIGHEST_RATING, _RATING_SKEW = 10, 0.3  # Ratings are low whole numbers without a long tail.


def guessed(fitting: set[str], lowest: float, highest: float, values: np.ndarray) -> str:
    """The narrowest of the kinds that fit. Ratings are whole numbers too, but few and not skewed."""
    if lowest == highest:
        return "implicit" if highest == 1 else "real"
    if "binary" in fitting and ((lowest, highest) == (0, 1) or (values % 0.5).any()):
        return "binary"
    if "count" in fitting and highest <= _HIGHEST_RATING and skew(some(values)) < _RATING_SKEW:
        return "real"
    return next(kind for kind in ("count", "positive", "real") if kind in fitting)


def widened(name: str, fitting: set[str], only_ones: bool) -> str:
    """The narrowest kind that holds both the values of kind `name` and new ones."""
    if name == "implicit" and only_ones:
        return name
    chain = ["implicit", "binary", "count", "positive", "real"]
    return next(kind for kind in chain[max(chain.index(name), 1) :] if kind in fitting)

"""Numbers that stand for a missing value, such as -200 or 9999."""

import re

import numpy as np

from siita_jax.tables.cells.columns import Column
from siita_jax.tables.reading import log

_USUAL = re.compile(r"-?9{2,}8?(\.9+)?|-(200|1000|32768|32767|8888|7777)|32767|65535")
_FEWEST_OTHERS, _FEWEST_DISTINCT = 20, 4
_FAR, _VERY_FAR = 2, 10  # In ranges of the other values: for a usual code, and for any other number.


def _is_code(code: float, values: np.ndarray) -> bool:
    others = values[values != code]
    repeats, is_usual = len(values) - len(others), bool(_USUAL.fullmatch(f"{code:.10g}"))
    if code == 0 or repeats < (2 if is_usual else 5) or len(others) < _FEWEST_OTHERS:
        return False
    if code < 0 and is_usual and others.min() >= 0:
        return True
    if code > 0 and (2 * np.count_nonzero(others) < len(others) or not is_usual):  # Rare sales, or a full load.
        return False
    distance = max(others.min() - code, code - others.max())
    return distance > (_FAR if is_usual else _VERY_FAR) * np.ptp(others) and len(np.unique(others)) >= _FEWEST_DISTINCT


def found(column: Column, numbers: np.ndarray) -> list[float]:
    """The column's lowest and highest number, if they repeat exactly, far outside the rest."""
    values = numbers[~np.isnan(numbers)]
    ends = (float(values.min()), float(values.max())) if len(values) else ()
    usual = {end for end in ends if _USUAL.fullmatch(f"{end:.10g}")}  # One at the other end must not hide this one.
    return [code for code in ends if _is_code(code, values[~np.isin(values, list(usual - {code}))])]


def warn(column: Column, numbers: np.ndarray, code: float, columns: int) -> None:
    lines = column.lines[numbers == code]
    log.warning(
        '%s %s: %.10g in column "%s"%s looks like a code for a missing value, so it is taken as blank. To say which '
        "values are missing, pass --missing_values=%.10g; or give that flag empty to keep them all.",
        column.place,
        ", ".join(map(str, lines[:3])) + f" and {len(lines) - 3:,} more" * (len(lines) > 3),
        *(code, column.name, f", and in {columns - 1} more," * (columns > 1), code),
    )

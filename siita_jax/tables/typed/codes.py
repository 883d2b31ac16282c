"""Numbers that may stand for a missing value, such as -200 or 9999."""

import re

import numpy as np

from siita_jax.tables.cells.columns import Column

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


def refuse_any(column: Column, numbers: np.ndarray) -> None:
    """The column's lowest and highest number are suspect if they repeat exactly, far outside the rest."""
    values = numbers[~np.isnan(numbers)]
    ends = (float(values.min()), float(values.max())) if len(values) else ()
    usual = {end for end in ends if _USUAL.fullmatch(f"{end:.10g}")}  # One at the other end must not hide this one.
    if codes := [code for code in ends if _is_code(code, values[~np.isin(values, list(usual - {code}))])]:
        column.fail(
            numbers == codes[0],
            f"occurs {np.count_nonzero(numbers == codes[0]):,} times, far from the other values, as a code for a blank "
            f"would. If it is one, pass --missing_values={','.join(f'{code:.10g}' for code in codes)}. If all the "
            "numbers are real, pass that flag empty: --missing_values= (in Python, missing_values=[]).",
        )

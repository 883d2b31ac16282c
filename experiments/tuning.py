"""The candidates that each method is tuned over: six each, judged on one validation split per cell.

A method of your own gets its six from `--grid`, or from an entry here under "module:function".
"""

from siita_jax.evaluation import candidates

CANDIDATES = dict(candidates.CANDIDATES)

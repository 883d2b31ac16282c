"""SIITA and NN-SIITA on a table."""

from dataclasses import replace
from typing import Self

from siita_jax.learners.estimator import Estimator
from siita_jax.learners.siita.members import MEMBERS
from siita_jax.learners.siita.scaling import default_step


class Siita(Estimator):
    members = MEMBERS
    needs_constant_feature = True  # It sees a row through its features alone.

    def started(self, rows: int) -> Self:
        options = {"relative_step": default_step(bool(self.options.get("own_rows"))), **self.options}
        return super(Siita, replace(self, options=options)).started(rows)


class NonNegativeSiita(Siita):
    needs_non_negative_features = True

"""SIITA and NN-SIITA on a table."""

from collections.abc import Mapping
from typing import Any

from siita_jax.learners.estimator import Estimator
from siita_jax.learners.siita.members import MEMBERS
from siita_jax.learners.siita.scaling import default_step


class Siita(Estimator):
    members = MEMBERS
    needs_constant_feature = True  # It sees a row through its features alone.

    @classmethod
    def default_options(cls, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
        return super().default_options(method, given) | {"relative_step": default_step(bool(given.get("own_rows")))}


class NonNegativeSiita(Siita):
    needs_non_negative_features = True

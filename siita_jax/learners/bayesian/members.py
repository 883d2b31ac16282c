"""The saved names of the state's fields."""

from siita_jax.learners.bayesian.beliefs import Sums
from siita_jax.learners.bayesian.state import BayesianState, Prior, Rows
from siita_jax.learners.bayesian.values import Values
from siita_jax.learners.members import Members

MEMBERS: Members = {
    BayesianState: "rows priors values seed layout retired",
    Rows: "precision mean std prior_mean prior_std noise written frozen",
    Sums: "precision information",
    Prior: "intercept slopes variance slope_variance persistence leads last observed credit",
    Values: "origin entries level scale noise scatter carry",
}

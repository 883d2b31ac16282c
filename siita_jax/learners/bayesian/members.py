"""The saved names of the state's fields."""

from siita_jax.learners.bayesian.beliefs import Sums
from siita_jax.learners.bayesian.filter import Gaussian
from siita_jax.learners.bayesian.state import BayesianState, Prior, Race, Rows
from siita_jax.learners.bayesian.values import Values
from siita_jax.learners.members import Members

MEMBERS: Members = {
    BayesianState: "rows priors values seed layout race retired",
    Rows: "precision mean std prior_mean prior_std noise written scout frozen",
    Gaussian: "mean precision",
    Sums: "precision information",
    Race: "error lead lead_variance is_paused",
    Prior: "intercept slopes variance slope_variance persistence leads last observed credit",
    Values: "origin entries level scale noise scatter carry",
}

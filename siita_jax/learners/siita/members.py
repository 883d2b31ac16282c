"""The saved names of the state's fields."""

from siita_jax.algebra.tucker import OwnRows, Params
from siita_jax.learners.gradient.learner import GradientState
from siita_jax.learners.members import Members

MEMBERS: Members = {
    GradientState: "params opt_state values drawn_core seed layout",
    Params: "core factors",
    OwnRows: "shared own",
}

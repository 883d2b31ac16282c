"""The saved names of the state's fields."""

from siita_jax.learners.events.history import History, Weights
from siita_jax.learners.events.state import EventState, Rows
from siita_jax.learners.members import Members

MEMBERS: Members = {
    EventState: "rows absence penalty caution entries seed layout history",
    Rows: "mean variance precision pull seen line leads frozen",
    History: "weights events items pairs recent",
    Weights: "constant taste near popular again seen taste_if_seen popular_if_seen",
}

"""The saved names of the state's fields."""

from siita_jax.learners.events.state import EventState, Rows
from siita_jax.learners.members import Members

MEMBERS: Members = {
    EventState: "rows absence penalty caution entries seed layout",
    Rows: "mean variance precision pull seen line leads",
}

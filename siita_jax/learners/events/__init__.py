"""Whether something happened: yes-or-no values, and implicit feedback. docs/kinds.md and docs/clicks.md say more."""

"""Whether something happened: yes-or-no values, and implicit feedback. docs/kinds.md has the models."""

"""The learner for tables of series. docs/temporal.md describes its model."""

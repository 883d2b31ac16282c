"""From cells to numbers and periods."""

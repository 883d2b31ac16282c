"""Tables of separate cells, such as ratings."""

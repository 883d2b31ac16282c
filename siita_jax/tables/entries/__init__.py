"""From ids and values to numbered entries."""

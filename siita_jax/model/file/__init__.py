"""The model file: its archive, its members, and migrations from older formats."""

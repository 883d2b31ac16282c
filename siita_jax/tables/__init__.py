"""A user's table on its way to entries, and back out. Nothing here imports JAX.

It passes once through each folder, in this order: cells, typed, modes, entries, writing.
"""

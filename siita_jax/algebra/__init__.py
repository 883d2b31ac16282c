"""Sparse entries, side matrices and the loops over them. Pure: no files and no flags."""

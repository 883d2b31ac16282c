"""Splits, scores, sweeps and figures."""

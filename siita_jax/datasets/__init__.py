"""The public and synthetic data sets, and their splits. Nothing here imports JAX."""

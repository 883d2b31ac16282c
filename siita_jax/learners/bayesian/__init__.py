"""The one-pass Bayesian learner; docs/bayesian.md has the model and its reasons."""

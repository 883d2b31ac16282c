"""Entries cut into time steps, and the drivers that carry a learner across them."""

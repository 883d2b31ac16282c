"""A learner together with a user's ids and feature tables, and the file that holds them."""

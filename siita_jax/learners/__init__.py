"""Every method, behind one `Learner` interface."""

"""SIITA and NN-SIITA. `algorithm` is the paper; the other files are what it leaves open."""

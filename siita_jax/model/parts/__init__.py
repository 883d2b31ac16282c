"""The parts of the default. Each wraps a predictor and is one; `model/default.py` puts them together."""

"""Offsets and factors that move in time, followed by a Kalman filter."""

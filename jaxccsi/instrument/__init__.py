"""Calibration, gains, weights and the diagnosis of mix-ups."""

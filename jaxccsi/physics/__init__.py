"""Waves, antennas, polarizations, calibration and exact series. None of it loads JAX."""

"""Waves, polarizations, antennas and exact series. None of it loads JAX."""

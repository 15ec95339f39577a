"""Self-calibration of a laboratory array, from the measurement of its empty tank."""

"""Simulation: from a known object to its scattered field."""

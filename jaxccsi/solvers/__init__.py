"""Inversion: from measured fields to an image."""

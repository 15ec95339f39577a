"""Grids, materials, phantoms, images and measurements: plain values in SI units."""

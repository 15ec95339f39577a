"""Readers and writers of measurements, phantoms and antenna tables."""

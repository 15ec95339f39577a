"""Stages, the default method that joins them, ``invert`` and ``minimize``."""

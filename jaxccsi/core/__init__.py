"""Errors, versions, precision, resources, signals, array types and atomic files."""

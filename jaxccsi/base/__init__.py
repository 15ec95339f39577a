"""Errors, array types, safe writing, and whatever is particular to a device."""

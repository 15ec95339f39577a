"""``invert``, ``auto`` and its stages, grids, images of change, focusing and the classics."""

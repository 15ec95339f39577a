"""Results, their files, checkpoints and figures. None of it loads JAX."""

"""The driver of solvers: progress, stop rules, checkpoints, resuming and sharding."""

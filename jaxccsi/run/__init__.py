"""The driver of any solver, with its stop rules, checkpoints, results and figures."""

"""The noise, the deviations and the verdict."""

"""The paper's experiments, built on the public API alone."""

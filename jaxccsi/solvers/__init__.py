"""Iterative solvers, each as a state with ``init`` and ``step``."""

"""G, Φ and the incident field: everything that knows the polarization."""

"""G and Φ, the problem that holds them, the forward solve and its Jacobian."""

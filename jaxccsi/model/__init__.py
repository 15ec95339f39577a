"""The problem, its contrast model, the forward solve and its Jacobian."""

"""Cost terms as pure functions, with the hand-derived gradients beside them."""

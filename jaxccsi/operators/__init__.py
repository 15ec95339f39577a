"""G and Φ, and their assembly on a grid."""

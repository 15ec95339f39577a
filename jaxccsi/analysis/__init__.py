"""What data and images tell: the noise, the target's place, and whether to trust an image."""

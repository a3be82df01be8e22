"""Newton-min on the scaled problem, and its rescue by smoothing and restarts."""

"""What XLA makes of the solver for a GPU, found without one."""

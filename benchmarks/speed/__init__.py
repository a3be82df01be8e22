"""Time beside other solvers."""

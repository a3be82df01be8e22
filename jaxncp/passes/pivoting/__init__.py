"""Lemke's method for linear problems, and the proof of infeasibility that its ray can give."""

"""Sparse and banded problems, beside a plain active-set loop on SciPy's solvers."""

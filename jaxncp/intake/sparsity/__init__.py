"""Sparse input: matrices, patterns, and the products that fill a pattern."""

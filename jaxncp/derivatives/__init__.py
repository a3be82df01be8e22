"""Derivatives of a solution. They see the equation, and never the iteration."""

"""Frictional contact over one time step."""

from .pyramid import ContactSolution, solve_contact

__all__ = ["ContactSolution", "solve_contact"]

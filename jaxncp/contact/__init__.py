"""Frictional contact over one time step."""

from .bodies import BodiesSolution, solve_bodies
from .impulses import solve_contact
from .result import ContactSolution

__all__ = ["BodiesSolution", "ContactSolution", "solve_bodies", "solve_contact"]

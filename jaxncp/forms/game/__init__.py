"""A game or a nonlinear program, as the problem of its first-order conditions."""

from .layer import solve_game
from .result import GameSolution

__all__ = ["GameSolution", "solve_game"]

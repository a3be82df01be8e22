"""Batched, differentiable solvers for complementarity problems in JAX.

The public interface is what `__all__` lists, with `jaxncp.problems` and `jaxncp.plot`.
"""

from . import problems
from .batch import batched
from .methods.options import Auto, Hybrid, NewtonMin, Polyhedral
from .solution import History, Solution, SolveError, Stage, Status, StepKind
from .solve import solve, solve_lcp

__version__ = "0.1.0"

__all__ = [
    "Auto",
    "History",
    "Hybrid",
    "NewtonMin",
    "Polyhedral",
    "Solution",
    "SolveError",
    "Stage",
    "Status",
    "StepKind",
    "batched",
    "problems",
    "solve",
    "solve_lcp",
]

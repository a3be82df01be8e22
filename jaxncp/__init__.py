"""Batched, differentiable solvers for complementarity problems in JAX.

The public interface is what `__all__` lists, here and in `jaxncp.problems` and `jaxncp.plot`.
"""

from . import plot, problems
from .batch import batched
from .contact import ContactSolution, solve_contact
from .diagnose import Diagnosis, diagnose
from .forms.lcp import solve_lcp
from .forms.ncp import solve
from .lanes.strategy import compile_for
from .methods.options import Auto, Hybrid, NewtonMin, Polyhedral
from .solution import History, Solution, SolveError, Stage, Status, StepKind

__version__ = "0.1.0"

__all__ = [
    "Auto",
    "ContactSolution",
    "Diagnosis",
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
    "compile_for",
    "diagnose",
    "plot",
    "problems",
    "solve",
    "solve_contact",
    "solve_lcp",
]

"""A quadratic program, as the linear problem of its optimality conditions."""

from .layer import solve_qp
from .result import QPSolution

__all__ = ["QPSolution", "solve_qp"]

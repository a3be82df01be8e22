"""`python -m jaxncp --check`: whether each form's answers and gradients are right here."""

from .table import run

__all__ = ["run"]

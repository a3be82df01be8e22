"""Looking at one point of a problem."""

from .report import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]

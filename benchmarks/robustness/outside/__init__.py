"""Nonlinear models from other fields, as their users write them, with answers found without jaxncp.

`run("acetic_acid", "float32")` returns every solve of one model as arrays. `run_family` does the
same for one of `FAMILIES`, and `print_outside` prints the tables.
"""

from .catalogue import FAMILIES, MODELS
from .harness import Trials, run, run_family
from .tables import DTYPES, matching, print_outside

__all__ = [
    "DTYPES",
    "FAMILIES",
    "MODELS",
    "Trials",
    "matching",
    "print_outside",
    "run",
    "run_family",
]

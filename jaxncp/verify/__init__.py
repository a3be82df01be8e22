"""The verifier. Nothing else decides whether a point is a solution, or which rows are held."""

from .active import held_contacts, held_rows
from .fading import has_faded
from .minimum import are_minima, way_down
from .tolerance import (
    REGULAR,
    loose,
    negligible,
    nominal_tolerance,
    rounding_limits,
    rows_hold,
    share,
    terms_of,
)
from .trial import WayDown
from .verdict import judge

__all__ = [
    "REGULAR",
    "WayDown",
    "are_minima",
    "has_faded",
    "held_contacts",
    "held_rows",
    "judge",
    "loose",
    "negligible",
    "nominal_tolerance",
    "rounding_limits",
    "rows_hold",
    "share",
    "terms_of",
    "way_down",
]

"""The verifier. Nothing else decides whether a point is a solution, or which rows are held."""

from .active import held_contacts, held_rows
from .minimum import are_minima, way_down
from .saddle import way_off_saddle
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
    "way_off_saddle",
]

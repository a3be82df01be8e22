"""Classic complementarity problems, with starting points and known solutions.

There are four kinds:

- published nonlinear and mixed models, each a `Model`; `published()` lists them all;
- linear problems from the literature, each an `LCP`;
- random families of LCPs, `family(n, count, seed) -> (M, q)` with a leading batch axis;
- random nonlinear families, each a `Family`.

All data are NumPy arrays, and every `F` computes in the dtype of its `x`.

>>> from jaxncp import problems
>>> problems.kojshin().starts.shape
(8, 4)
>>> M, q = problems.definite(n=4, count=100)
>>> M.shape, q.shape
((100, 4, 4), (100, 4))
"""

from .economics import hansmcp, mathiesen, nash, transmcp
from .engineering import bertsekas, ehl_kost, obstacle
from .example import LCP, Family, Model
from .families import (
    badly_scaled,
    bimatrix_game,
    cournot,
    cubic,
    definite,
    friction,
    linear_program,
    planted_normal,
    redundant_contacts,
    skew,
)
from .linear import ben_gharbia_gilbert, csizmadia, fathi, murty, unsolvable, uphill
from .polynomial import billups, colville_primal, josephy, kojshin

__all__ = [
    "LCP",
    "Family",
    "Model",
    "badly_scaled",
    "ben_gharbia_gilbert",
    "bertsekas",
    "billups",
    "bimatrix_game",
    "colville_primal",
    "cournot",
    "csizmadia",
    "cubic",
    "definite",
    "ehl_kost",
    "fathi",
    "friction",
    "hansmcp",
    "josephy",
    "kojshin",
    "linear_program",
    "mathiesen",
    "murty",
    "nash",
    "obstacle",
    "planted_normal",
    "published",
    "redundant_contacts",
    "skew",
    "transmcp",
    "unsolvable",
    "uphill",
]


def published() -> tuple[Model, ...]:
    """The eleven published models, which have 33 starting points between them."""
    return (
        kojshin(),
        josephy(),
        billups(),
        nash(),
        hansmcp(),
        mathiesen(),
        bertsekas(),
        colville_primal(),
        transmcp(),
        ehl_kost(),
        obstacle(),
    )

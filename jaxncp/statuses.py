"""The codes that a result holds, and what each status means."""

import enum
import operator
from typing import Any


class _Code(enum.IntEnum):
    @classmethod
    def _missing_(cls, value: Any) -> Any:
        """A result holds its codes in arrays."""
        is_scalar = hasattr(value, "dtype") and value.shape == () and value.dtype.kind in "iu"
        return cls(operator.index(value)) if is_scalar else None


class Status(_Code):
    """Why a solve ended. `Solution.status` holds these codes."""

    SUCCESS = 0
    MAX_STEPS = 1
    SINGULAR = 2
    EMPTY_POLYHEDRON = 3
    LINE_SEARCH_FAILED = 4
    NON_FINITE = 5
    CROSSED_BOUNDS = 6
    STALLED = 7
    QP_FAILED = 8
    PRECISION_LIMIT = 9
    INFEASIBLE = 10
    UNBOUNDED = 11
    WRONG_SPARSITY = 12
    NOT_A_MINIMUM = 13

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return " ".join([MESSAGES[self], *ADVICE.get(self, {}).values()])


MESSAGES = {
    Status.SUCCESS: (
        "Every row holds: to within tol if one was given, and otherwise relative to the size of "
        "its own terms."
    ),
    Status.MAX_STEPS: (
        "The step limit was reached. Raise max_steps, or start nearer. If the residual no longer "
        "falls, the problem may have no solution."
    ),
    Status.SINGULAR: "The Newton system is singular. The default method, Auto, copes with that.",
    Status.EMPTY_POLYHEDRON: (
        "The polyhedron of directions is empty: the Jacobian is singular here, or the problem has "
        "no solution. Try another x0 or the default method, Auto."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no step that lowers the merit. Try the default method, Auto."
    ),
    Status.NON_FINITE: (
        "A non-finite value (nan or inf) appeared in x, F, G, a Jacobian or the bounds. Check the "
        "data, and give an x0 and bounds that keep x where F is defined."
    ),
    Status.CROSSED_BOUNDS: (
        "The bounds are crossed: some lower bound is above its upper bound, or no finite value "
        "lies between them. Correct lower and upper."
    ),
    Status.STALLED: (
        "The solve stalled, so the problem may have no solution; a huge x is a sign of that. Check "
        "the signs of F and the bounds."
    ),
    Status.QP_FAILED: "The QP for the direction did not converge. Try the default method, Auto.",
    Status.PRECISION_LIMIT: (
        "The solve reached the limit of the precision: what is left may be rounding, yet x may be "
        "far from a solution. If x is huge, the problem may have none. Otherwise it is too "
        "ill-conditioned, or the unknowns should be shifted so that zero is near the solution."
    ),
    Status.INFEASIBLE: (
        "The problem is infeasible: no x within the bounds gives F the signs that it needs, as "
        "certificate proves. Its nonzero entries are the rows in conflict."
    ),
    Status.UNBOUNDED: (
        "The problem is unbounded: the objective falls without limit along a direction that the "
        "constraints allow, which is in certificate. Add a bound, or check the sign of q."
    ),
    Status.WRONG_SPARSITY: (
        "The Jacobian of F or G has an entry that the pattern of sparsity leaves out, so neither x "
        'nor its derivative can be trusted. Add the entry, or try sparsity="auto".'
    ),
    Status.NOT_A_MINIMUM: (
        "The first-order conditions hold, but at a saddle or a maximum, and no minimum was found "
        "from there. The cost may have none: check its sign and the bounds."
    ),
}

_TRY_AUTO, _TRY_FLOAT64 = "Try the default method, Auto.", "If it is ill-conditioned, use float64."
ADVICE = {
    Status.MAX_STEPS: {"another method": _TRY_AUTO},
    Status.LINE_SEARCH_FAILED: {
        "tol": "If the residual is tiny, tol is below what rounding allows."
    },
    Status.STALLED: {
        "start": "Try another x0.",
        "another method": _TRY_AUTO,
        "float32": _TRY_FLOAT64,
    },
    Status.NOT_A_MINIMUM: {"start": "Try another x0.", "another method": _TRY_AUTO},
    Status.QP_FAILED: {"float32": _TRY_FLOAT64},
    Status.PRECISION_LIMIT: {"float32": "Or use float64.", "tol": "Or raise tol."},
}
"""Further remedies, each under what a solve must have used for it to apply."""


class Stage(_Code):
    """The stages of `Auto`. `Lemke` reports the last, and the paper's methods the first."""

    NEWTON = 0
    SMOOTHING = 1
    RESTARTS = 2
    PIVOTING = 3


class StepKind(_Code):
    """How an entry of a `History` was reached. `NONE` marks the entries past the last step."""

    NONE = 0
    START = 1
    NEWTON_MIN = 2
    POLYHEDRAL = 3
    SWEEPS = 4
    SMOOTHING = 5
    RESTART = 6
    PIVOTS = 7
    INTERIOR = 8
    DESCENT = 9

"""What `solve_contact` returns."""

import dataclasses

from jax import Array

from ..report import Clues, Report, result
from ..solution import History
from ..statuses import Status

_MESSAGES = {
    Status.INFEASIBLE: (
        "The problem is infeasible: no impulse gives the contacts and the further rows the "
        "velocities that they need. Check for a body that is pushed out of two sides at once, and "
        "for joints in conflict; compliance relaxes both."
    ),
    Status.STALLED: (
        "No impulse was found that obeys the law. Contacts or joints may be in conflict, or jammed "
        "by high friction; compliance relaxes both."
    ),
    Status.NON_FINITE: (
        "A non-finite value (nan or inf) appeared in the data, mu is negative, or the mass matrix "
        "is not positive definite. Mask a contact whose data are not to be used."
    ),
}


@result
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ContactSolution(Report):
    """The outcome of `solve_contact`, as a pytree.

    Attributes:
        impulse, velocity: in the layout of `b`. Both carry derivatives.
        sticking, sliding, separating: one flag for each contact, of which exactly one is set. An
            absent contact counts as separating.
        residual: the largest entry of the natural map with the exact cone, and of H with a pyramid.
        success, status, stage, steps, clues: as in `Solution`.
        history: likewise. Its x is the impulse, or with a pyramid the unknowns of the LCP.
    """

    impulse: Array
    velocity: Array
    sticking: Array
    sliding: Array
    separating: Array
    residual: Array
    success: Array
    status: Array
    stage: Array
    steps: Array
    history: History | None
    clues: Clues | None = dataclasses.field(default=None, kw_only=True)

    _messages = _MESSAGES

    def _row_name(self, path: str, index: tuple[int, ...]) -> str:
        return "the law for impulse" + super()._row_name(path, index).removeprefix("x")

    def __repr__(self) -> str:
        return self._describe(impulse=self.impulse, velocity=self.velocity)

"""`solve_bodies`: one time step, from what a simulator has."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..compiled import compiled
from ..control import select, standard_promotion
from ..derivatives.shield import freeze_unless
from ..intake import inputs
from ..intake.blame import with_blame
from ..intake.labels import Labels
from ..linalg.vectors import dot
from ..methods.options import AUTO, Method
from ..report import result
from .impulses import checked_size, dimension, further_rows, solve_contact
from .reduction import Reduced, Step, reduce
from .result import ContactSolution

REDUNDANT, FEW_ROWS = 1.5, 24
"""With more rows than this for each freedom, and in all, W is never formed. A Newton step then
solves a system in the freedoms, and the other work grows only in proportion to the rows."""


@result
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BodiesSolution(ContactSolution):
    """A `ContactSolution` whose `velocity` is `J @ motion + bias`.

    Attributes:
        motion: the generalised velocity after the step, with derivatives.
        displacement: the change of position over the step, in the coordinates of the velocity and
            with derivatives. It is `None` unless `gap` was given.
    """

    motion: Array
    displacement: Array | None = None

    def __repr__(self) -> str:
        return self._describe(motion=self.motion, impulse=self.impulse)


@standard_promotion()
def solve_bodies(
    mass: Any,
    jacobian: Any,
    velocity: Any,
    mu: Any,
    *,
    bias: Any = 0.0,
    restitution: Any = 0.0,
    gap: Any = None,
    dt: Any = None,
    before: Any = None,
    facets: int | None = None,
    dim: int | None = None,
    mask: Any = None,
    lower: Any = None,
    upper: Any = None,
    compliance: Any = 0.0,
    warm_start: Any = None,
    method: Method = AUTO,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    smoothing: float | Array = 0.0,
    history: bool = False,
    verbose: bool = False,
) -> BodiesSolution:
    """Find `motion = velocity + mass⁻¹ Jᵀ impulse` for which `J @ motion + bias` obeys the law.

    Args:
        mass: the symmetric, positive definite mass matrix, or its diagonal.
        jacobian: J, with the rows of `solve_contact`: each contact's, and then the further ones.
            Without further rows it may have the shape `(contacts, dim, freedoms)`.
        velocity: the generalised velocity that the step would have without any impulse.
        mu: the coefficient of friction of each contact, or one for all. With the shape
            `(contacts, dim − 1)`, each row after the normal has its own.
        bias: a scalar or one entry for each row, such as the speed of a floor that moves.
        restitution: for each contact or for all, the normal speed of rebound as a multiple of the
            speed of approach. Without `gap`, the approach is that of `J @ velocity`.
        gap: each contact's distance at the start of the step. With it, an impact happens when the
            gap closes, and the result has the `displacement` to add to the positions.
        dt: the length of the step, which `gap` needs.
        before: the generalised velocity at the start of the step. By default it is `velocity`, as
            if no force acted. With gravity, give it, or a bouncing body never comes to rest.
        facets: `None` for the exact cone, or the number of edges of a pyramid.
        dim, mask, lower, upper, compliance, warm_start, method, tol, max_steps, smoothing, history,
            verbose: as for `solve_contact`.

    >>> ball = solve_bodies(np.ones(3), np.eye(3), [-2.0, 0.0, 0.0], 0.5, restitution=0.5)
    >>> print(abs(ball.motion.round(3)))
    [1. 0. 0.]
    """
    data, labels = inputs.Data(), Labels()
    along = lambda kind, **named: (labels.vector(name, a, kind) for name, a in named.items())
    mass = labels.matrix("mass", mass, "freedoms", "freedoms")
    if len(getattr(jacobian, "shape", ())) == 3:
        jacobian = labels.along("jacobian", jacobian, "contacts", "directions", "freedoms")
    else:
        jacobian = labels.matrix("jacobian", jacobian, "rows", "freedoms")
    is_in_blocks = getattr(bias, "shape", ())[1:] not in ((), (1,))
    bias = labels.along("bias", bias, *(("contacts", "directions") if is_in_blocks else ("rows",)))
    velocity, before = along("freedoms", velocity=velocity, before=before)
    compliance, warm_start = along("rows", compliance=compliance, warm_start=warm_start)
    mu, restitution, gap, mask = along(
        "contacts", mu=mu, restitution=restitution, gap=gap, mask=mask
    )
    # A sparse matrix is made dense only after the size of the problem has been checked.
    jacobian = jacobian if inputs.is_sparse(jacobian) else data.array("jacobian", jacobian)
    mass = mass if inputs.is_sparse(mass) else data.array("mass", mass)
    if jacobian.ndim == 3 and jacobian.shape[1] in ((2, 3, 4, 6) if dim is None else (dim,)):
        contacts, dim, freedoms = jacobian.shape
        jacobian = jacobian.reshape(contacts * dim, freedoms)
        if (bias := data.array("bias", bias)).shape == (contacts, dim):
            bias = bias.ravel()
    if jacobian.ndim != 2:
        raise ValueError(
            "jacobian must have the shape (rows, freedoms) or (contacts, dim, freedoms), got shape "
            f"{jacobian.shape}. For a batch, use jax.vmap or jaxncp.batched."
        )
    rows, freedoms = jacobian.shape
    if mass.shape not in ((freedoms,), (freedoms, freedoms)):
        raise ValueError(
            f"mass must have shape ({freedoms},) or ({freedoms}, {freedoms}), as jacobian has "
            f"{freedoms} columns; got shape {mass.shape}."
        )
    velocity = inputs.vector(data, "velocity", velocity, freedoms)
    bias = inputs.vector(data, "bias", bias, rows, or_scalar=True)
    further = len(further_rows(data, lower, upper, rows)[0])
    dim = dimension(rows - further, data.array("mu", mu), dim, further)
    contacts = (rows - further) // dim
    checked_size(contacts, dim, further, facets, method)
    mass, jacobian = data.array("mass", mass), data.array("jacobian", jacobian)
    _check_definite(mass)
    restitution = inputs.nonnegative_vector(data, "restitution", restitution, contacts)
    mask = True if mask is None else mask
    mask = inputs.vector(inputs.Data(), "mask", mask, contacts, or_scalar=True)
    timing = _timing(data, contacts, velocity, gap, dt, before)

    step = inputs.cast(Step(mass, jacobian, velocity, bias, restitution, mask, timing), data.dtype)
    as_factors = facets is None and rows > max(REDUNDANT * freedoms, FEW_ROWS)
    reduced = reduce(dim, contacts, as_factors, step)
    options: dict[str, Any] = {"dim": dim, "mask": reduced.mask, "lower": lower, "upper": upper}
    options |= {"facets": facets, "compliance": compliance, "method": method, "tol": tol}
    options |= {"max_steps": max_steps, "smoothing": smoothing}
    solve: Any = functools.partial(solve_contact, **options)
    found = solve(reduced.W, reduced.b, mu, warm_start=warm_start, history=history, verbose=verbose)
    placed = None
    if reduced.left is not None:
        placed = solve(
            reduced.W, reduced.b_of_position, mu, warm_start=reduced.left * found.impulse
        )
    named = {"mass": mass, "jacobian": jacobian, "velocity": velocity, "bias": bias, "mu": mu}
    moved = compiled(_moved)(step, reduced, found, placed)
    return with_blame(moved, {"": [labels.of("rows")]}, **named, gap=gap, before=before)


def _timing(
    data: inputs.Data, contacts: int, velocity: Any, gap: Any, dt: Any, before: Any
) -> tuple[Any, Any, Any] | None:
    if gap is None:
        if dt is not None or before is not None:
            raise ValueError("dt and before have no effect without gap: pass gap too, or neither.")
        return None
    if dt is None:
        raise ValueError("gap needs dt, the length of the step, to tell when a contact closes.")
    dt = data.array("dt", inputs.nonnegative_scalar("dt", dt))
    if not isinstance(dt, jax.core.Tracer) and float(dt) == 0:
        raise ValueError("dt must be positive, got 0.")
    before = velocity if before is None else inputs.vector(data, "before", before, len(velocity))
    return inputs.vector(data, "gap", gap, contacts, or_scalar=True), dt, before


def _check_definite(mass: Any) -> None:
    """If its values are known. A traced one that is not definite fails the solve."""
    if isinstance(mass, jax.core.Tracer) or not np.isfinite(mass := np.asarray(mass)).all():
        return
    if not ((mass if mass.ndim == 1 else np.linalg.eigvalsh(mass + mass.T)) > 0).all():
        raise ValueError("mass must be positive definite. To hold a body still, leave it out.")


def _moved(
    step: Step, reduced: Reduced, found: ContactSolution, placed: ContactSolution | None
) -> BodiesSolution:
    """The result, from the solve for the velocities and that for the displacement."""
    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
    after = lambda solution: step.velocity + reduced.response(solution.impulse)
    success, displacement = found.success, None
    if step.timing is not None and placed is not None:
        success &= placed.success
        mean = jnp.where(success, after(placed), 0)
        constant = lax.stop_gradient(step.timing[1] * after(placed))
        displacement = jnp.where(success, step.timing[1] * mean, constant)
        fields |= {
            "success": success,
            "status": jnp.where(found.success, placed.status, found.status),
            "clues": select(found.success, placed.clues, found.clues),
            "impulse": freeze_unless(success, found.impulse),
        }
    motion = freeze_unless(success, after(found))
    velocity = dot(reduced.J, jnp.where(jnp.isfinite(motion), motion, 0)) + step.bias
    fields["velocity"] = freeze_unless(success, velocity)
    return BodiesSolution(**fields, motion=motion, displacement=displacement)

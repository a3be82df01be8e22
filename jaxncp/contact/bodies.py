"""`solve_bodies`: one time step, from what a simulator has."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..control import standard_promotion
from ..derivatives.shield import freeze_unless
from ..intake import inputs
from ..intake.blame import with_blame
from ..linalg.vectors import dot
from .impulses import dimension, further_rows, solve_contact
from .result import ContactSolution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BodiesSolution(ContactSolution):
    """A `ContactSolution` whose `velocity` is `J @ motion + bias`.

    Attributes:
        motion: the generalised velocity after the step, with derivatives.
    """

    motion: Array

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
    facets: int | None = None,
    **options: Any,
) -> BodiesSolution:
    """Find `motion = velocity + mass⁻¹ Jᵀ impulse` for which `J @ motion + bias` obeys the law.

    Args:
        mass: the symmetric, positive definite mass matrix, or its diagonal.
        jacobian: J, with the rows of `solve_contact`: each contact's, and then the further ones.
        velocity: the generalised velocity that the step would have without any impulse.
        mu: the coefficient of friction of each contact, or one for all.
        bias: a scalar or one entry for each row, such as `gap / dt` in the normal ones.
        restitution: for each contact or for all, the normal speed of rebound as a multiple of the
            speed of approach in `J @ velocity`.
        facets: `None` for the exact cone, or the number of edges of a pyramid.
        options: any others of `solve_contact`.

    >>> ball = solve_bodies(np.ones(3), np.eye(3), [-2.0, 0.0, 0.0], 0.5, restitution=0.5)
    >>> print(abs(ball.motion.round(3)))
    [1. 0. 0.]
    """
    data = inputs.Data()
    jacobian, mass = data.array("jacobian", jacobian), data.array("mass", mass)
    if jacobian.ndim != 2:
        raise ValueError(
            f"jacobian must be one matrix, of shape (rows, freedoms), got shape {jacobian.shape}. "
            "For a batch, use jax.vmap or jaxncp.batched."
        )
    rows, freedoms = jacobian.shape
    if mass.shape not in ((freedoms,), (freedoms, freedoms)):
        raise ValueError(
            f"mass must have shape ({freedoms},) or ({freedoms}, {freedoms}), as jacobian has "
            f"{freedoms} columns; got shape {mass.shape}."
        )
    velocity = inputs.vector(data, "velocity", velocity, freedoms)
    bias = inputs.vector(data, "bias", bias, rows, or_scalar=True)
    _check_definite(mass)
    lower, _ = further_rows(data, options.get("lower"), options.get("upper"), rows)
    dim = dimension(rows - len(lower), data.array("mu", mu), options.get("dim"), len(lower))
    contacts = (rows - len(lower)) // dim
    restitution = inputs.nonnegative_vector(data, "restitution", restitution, contacts)
    mask = True if options.get("mask") is None else options["mask"]
    mask = inputs.vector(inputs.Data(), "mask", mask, contacts, or_scalar=True)

    bodies = inputs.cast((mass, jacobian, velocity, bias, restitution, mask), data.dtype)
    W, b, response, J = _reduce(dim, contacts, *bodies)
    step = solve_contact(W, b, mu, facets=facets, **options)
    motion, after = _move(J, *bodies[2:4], response, step.impulse, step.success)
    fields = {field.name: getattr(step, field.name) for field in dataclasses.fields(step)}
    result = BodiesSolution(**(fields | {"velocity": after}), motion=motion)
    return with_blame(result, mass=mass, jacobian=jacobian, velocity=velocity, bias=bias, mu=mu)


def _check_definite(mass: Any) -> None:
    """If its values are known. A traced one that is not definite fails the solve."""
    if isinstance(mass, jax.core.Tracer) or not np.isfinite(mass := np.asarray(mass)).all():
        return
    if not ((mass if mass.ndim == 1 else np.linalg.eigvalsh(mass + mass.T)) > 0).all():
        raise ValueError("mass must be positive definite. To hold a body still, leave it out.")


@jax.jit(static_argnums=(0, 1))
def _reduce(
    dim: int, contacts: int, mass: Array, J: Array, v: Array, bias: Array, e: Array, mask: Array
) -> tuple[Array, Array, Array, Array]:
    """W and b, the motion that each row's impulse gives, and J without what is not to be used.

    Data that are not sound make b `nan`. They are replaced before any arithmetic, or a failed
    member would put `nan` in the gradient of what its batch shares.
    """
    own = lambda of_contact, other: jnp.append(
        of_contact.ravel(), jnp.full(len(J) - contacts * dim, other, of_contact.dtype)
    )
    keep = own(jnp.repeat(jnp.broadcast_to(mask != 0, contacts), dim), True)
    sound = (jnp.isfinite(J).all(axis=1) | ~keep).all() & jnp.isfinite(v).all()
    sound &= jnp.isfinite(mass).all() & ((e >= 0) | (mask == 0)).all()
    J, v, e = (jnp.where(jnp.isfinite(a), a, 0) for a in (J, v, e))
    if mass.ndim == 1:
        sound &= (definite := (mass > 0).all())
        response = J / jnp.where(definite, mass, 1)
    else:
        # Tested on its own, so that a mass that a batch shares is factorised once.
        definite = (jnp.diag(lax.linalg.cholesky(lax.stop_gradient(mass))) > 0).all()
        identity, sound = jnp.eye(len(mass), dtype=mass.dtype), sound & definite
        factor = lax.linalg.cholesky(jnp.where(definite, mass, identity))
        response = jax.scipy.linalg.cho_solve((factor, True), J.T).T
    free = dot(J, v)
    rebound = own(jnp.broadcast_to(e, contacts)[:, None] * (jnp.arange(dim) == 0), 0)
    b = free + bias + rebound * jnp.where(free < 0, free, 0)
    return dot(response, J.T), jnp.where(sound, b, jnp.nan), response, J


@jax.jit
def _move(
    J: Array, v: Array, bias: Array, response: Array, impulse: Array, success: Array
) -> tuple[Array, Array]:
    motion = freeze_unless(success, v + dot(impulse, response))
    return motion, freeze_unless(success, dot(J, jnp.where(jnp.isfinite(motion), motion, 0)) + bias)

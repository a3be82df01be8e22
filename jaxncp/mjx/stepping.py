"""One time step: MJX finds the smooth forces and the contacts, and `solve_bodies` the impulses."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..contact import BodiesSolution, solve_bodies
from ..contact.impacts import UNDONE
from ..linalg.vectors import dot, max_abs
from ..precision import full_precision
from . import private
from .rows import Contacts, limits
from .slots import Rows, solve_likely_first

REACH = 10
"""A gap is left out unless it would close within the step at this many times the highest speed.

Its `gap / dt` would only loosen the tolerance, which is relative to the data.
"""

SQUEEZE = 500
"""A wedged body cannot leave its penetration. So a row that is pushed out yields a little: the push
ends once its impulse alone would give this many times the speed `push_out`."""

EQUALITY_GIVE = 1e-3
"""An equality keeps this share of MuJoCo's own compliance, since its rows are often redundant."""


@full_precision()  # for MJX's own products, since a rigid contact feels any error in its gap
def step(
    model: Any,
    data: Any,
    *,
    push_out: float | Array = 0.2,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    smoothing: float | Array = 0.0,
) -> tuple[Any, BodiesSolution]:
    """Advance an MJX simulation as `mujoco.mjx.step` does, but with rigid constraints.

    It works under `jit`, `vmap`, `scan` and `grad`. Impacts do not bounce, and the model's
    `solref`, `solimp` and solver options have no effect on contacts and limits.

    Args:
        model, data: from `mjx.put_model` and `mjx.make_data`, with the implementation in JAX.
        push_out: the highest speed at which a penetration, or the violation of a limit, is undone.
        tol, max_steps, smoothing: as for `solve_contact`.

    Returns:
        The data after the step, and the result of its solve. Check `success` in that. Its rows are
        those of MJX's contact slots, and then of the equalities, friction losses and limits.
    """
    mjx = private.library()
    _check_supported(mjx, model, data)
    geoms_before = private.constraints(data).contacts.geom
    stages = "fwd_position sensor_pos fwd_velocity sensor_vel fwd_actuation fwd_acceleration"
    for stage in stages.split():
        data = getattr(mjx, stage)(model, data)
    dt, mass, efc = model.opt.timestep, _damped_mass(mjx, model, data), private.constraints(data)
    free = data.qvel + dt * jax.scipy.linalg.solve(mass, data.qfrc_smooth, assume_a="pos")

    contacts = Contacts.of(model, data, efc.contacts)
    (count, dim, _), given = contacts.J.shape, efc.equalities + efc.frictions
    of_limits, limit_gaps = (a[: efc.limits] for a in limits(model, data, efc.tendon_J, dt * free))
    J = jnp.concatenate([lax.collapse(contacts.J, 0, 2), efc.J[:given], of_limits])

    def in_order(of_contacts: Any, *further: Any) -> Array:
        """A vector, from what the normals, the equalities, the frictions and the limits hold."""
        sizes = efc.equalities, efc.frictions, efc.limits
        parts = [jnp.zeros((count, dim), free.dtype).at[:, 0].set(of_contacts).ravel()]
        full = functools.partial(jnp.full, dtype=free.dtype)
        return jnp.concatenate([*parts, *map(full, sizes, further)])

    gap = in_order(contacts.gap, 0, 0, limit_gaps)
    push = jnp.clip(-UNDONE * gap / dt, 0, push_out)
    drift = in_order(0, UNDONE * efc.error[: efc.equalities] / dt, 0, 0)
    speed = max_abs(dot(jnp.abs(J), jnp.abs(free) + jnp.abs(data.qvel)) + push + jnp.abs(drift))
    near = ~(gap > REACH * dt * speed)
    give = in_order(0, EQUALITY_GIVE / efc.stiffness[: efc.equalities], 0, 0)
    give += dot(J * J, 1 / mass.diagonal()) * push / (SQUEEZE * jnp.where(push > 0, push_out, 1))
    loss = dt * efc.friction_loss[efc.equalities : given]
    further = lambda *parts: jnp.where(near, in_order(0, *parts), 0)[count * dim :]

    # The force of the step before is the warm start, unless a slot has changed hands.
    of_others, of_contacts = jnp.split(efc.force, [given + efc.limits])
    stayed = (geoms_before == efc.contacts.geom).all(axis=1, keepdims=True)
    rows = Rows(
        mu=contacts.mu,
        mask=near[: count * dim : dim],
        jacobian=J,
        bias=jnp.where(near & (gap > 0), gap / dt, 0) - push + drift,
        compliance=give,
        warm_start=dt * jnp.append(stayed * contacts.from_mjx(of_contacts), of_others),
    )
    options: dict[str, Any] = {"tol": tol, "max_steps": max_steps, "smoothing": smoothing}
    options |= {"lower": further(-jnp.inf, -loss, 0), "upper": further(jnp.inf, loss, jnp.inf)}
    solve = functools.partial(solve_bodies, mass, velocity=free, **options)
    found = solve_likely_first(solve, rows, free)
    of_contacts, of_others = jnp.split(found.impulse / dt, [count * dim])
    force = jnp.append(of_others, contacts.as_in_mjx(of_contacts.reshape(count, dim)))
    data = private.with_forces(data, force).replace(qfrc_constraint=dot(found.impulse / dt, J))
    return _advanced(mjx, model, data, found.motion), found


def _check_supported(mjx: Any, model: Any, data: Any) -> None:
    if not isinstance(model, mjx.Model) or not isinstance(data, mjx.Data):
        raise TypeError(
            "model and data must be those of MJX, from mjx.put_model and mjx.make_data; got "
            f"{type(model).__name__} and {type(data).__name__}."
        )
    if {model.impl.name, data.impl.name} != {"JAX"}:
        raise NotImplementedError(
            f'The implementation {model.impl.name} is not supported: pass impl="jax" to MJX.'
        )
    private.check_fields(model, data)
    if (name := mjx.IntegratorType(model.opt.integrator).name) not in ("EULER", "IMPLICITFAST"):
        raise NotImplementedError(
            f"The integrator {name} is not supported, since an impulse acts over a whole step. Set "
            'the option integrator to "Euler" or "implicitfast".'
        )
    if private.has_capstans(model):
        raise NotImplementedError("The capstan friction of tendons is not supported.")


def _damped_mass(mjx: Any, model: Any, data: Any) -> Array:
    """The mass matrix, with the damping that the model's integrator treats implicitly."""
    mass, options = mjx.full_m(model, data), model.opt
    if options.integrator == mjx.IntegratorType.IMPLICITFAST:
        slopes = mjx.deriv_smooth_vel(model, data)
        return mass if slopes is None else mass - options.timestep * slopes
    if options.disableflags & (mjx.DisableBit.EULERDAMP | mjx.DisableBit.DAMPER):
        return mass
    return mass + jnp.diag(options.timestep * model.dof_damping)


def _advanced(mjx: Any, model: Any, data: Any, motion: Array) -> Any:
    """The data with its sensors read and its state moved on.

    As in MuJoCo, `qacc` is what the forces give with the plain mass matrix.
    """
    loaded = data.replace(qfrc_applied=data.qfrc_applied + data.qfrc_constraint)
    qacc = mjx.fwd_acceleration(model, loaded).qacc_smooth
    data = mjx.sensor_acc(model, data.replace(qacc=qacc))
    # The damping is in `motion` already.
    explicit = model.tree_replace(
        {"opt.disableflags": model.opt.disableflags | mjx.DisableBit.EULERDAMP}
    )
    data = mjx.euler(explicit, data.replace(qacc=(motion - data.qvel) / model.opt.timestep))
    return data.replace(qacc=qacc, qacc_warmstart=qacc)

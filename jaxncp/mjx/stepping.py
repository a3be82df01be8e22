"""One time step: MJX finds the smooth forces and the contacts, and `solve_bodies` the impulses."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..contact import BodiesSolution
from ..control import most_needed, select, vary
from ..linalg.vectors import dot
from ..precision import full_precision
from . import collisions, private, supported
from .laws import Bounce, Laws, laws
from .rows import Contacts
from .slots import solve_likely_first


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
    """Advance an MJX simulation as `mujoco.mjx.step` does, but with rigid contacts.

    It works under `jit`, `vmap`, `scan` and `grad`. Contacts, limits and friction loss are rigid.
    An impact bounces if its `solref` is underdamped, and equalities are MuJoCo's own springs.

    Args:
        model, data: from `mjx.put_model` and `mjx.make_data`, with the implementation in JAX.
        push_out: the highest speed at which a penetration, or the violation of a limit, is undone.
        tol, max_steps, smoothing: as for `solve_contact`.

    Returns:
        The data after the step, and the result of its solve. Check `success` in that. Its rows are
        those of MJX's contact slots, and then of the equalities, friction losses and limits.
    """
    data, contacts, rows, bounce = _posed(model, data, push_out)
    solve = functools.partial(solve_likely_first, tol=tol, max_steps=max_steps, smoothing=smoothing)
    found, mean = _with_bounce(solve, rows, bounce)
    return _advanced(model, data, contacts, rows, found, mean), found


def _posed(model: Any, data: Any, push_out: Any) -> tuple[Any, Contacts, Laws, Bounce | None]:
    """The data after MJX's stages up to the smooth forces, and the problem for the impulses."""
    mjx, is_supported = private.library(), supported.check(model, data)
    before = private.constraints(data)
    data = collisions.fwd_position(model, data)
    for stage in ("sensor_pos", "fwd_velocity", "sensor_vel", "fwd_actuation", "fwd_acceleration"):
        data = getattr(mjx, stage)(model, data)
    mass, acceleration = mjx.full_m(model, data), data.qacc_smooth
    if _damps_implicitly(model):
        mass += model.opt.timestep * _damping(model, data)
        acceleration = jax.scipy.linalg.solve(mass, data.qfrc_smooth, assume_a="pos")
    free = jnp.where(is_supported, data.qvel + model.opt.timestep * acceleration, jnp.nan)

    # The force of the step before is the warm start, unless a slot has changed hands.
    found = private.constraints(data).contacts
    contacts = Contacts.of(model, data, found)
    others, of_contacts = jnp.split(
        before.force, [before.equalities + before.frictions + before.limits]
    )
    stayed = (before.contacts.geom == found.geom).all(axis=1, keepdims=True)
    last = jnp.append(stayed * contacts.from_mjx(of_contacts), others)
    if model.opt.disableflags & mjx.DisableBit.WARMSTART:
        last = jnp.zeros_like(last)
    return data, contacts, *laws(model, data, contacts, mass, free, push_out, last)


def _damps_implicitly(model: Any) -> bool:
    mjx = private.library()
    explicit = model.opt.disableflags & (mjx.DisableBit.EULERDAMP | mjx.DisableBit.DAMPER)
    return model.opt.integrator == mjx.IntegratorType.IMPLICITFAST or not explicit


def _damping(model: Any, data: Any) -> Array:
    """The matrix of the damping that the model's integrator treats implicitly."""
    mjx = private.library()
    if model.opt.integrator == mjx.IntegratorType.EULER:
        return jnp.diag(model.dof_damping)
    # As in MuJoCo, an actuator whose force is at the end of its range does not damp.
    low, high = model.actuator_forcerange.T
    inside = (low < data.actuator_force) & (data.actuator_force < high)
    damps = (inside | (model.actuator_forcelimited == 0))[:, None]
    gains = {
        name: damps * getattr(model, name) for name in ("actuator_gainprm", "actuator_biasprm")
    }
    slopes = mjx.deriv_smooth_vel(model.replace(**gains), data)
    return jnp.zeros((model.nv, model.nv), data.qvel.dtype) if slopes is None else -slopes


def _with_bounce(
    solve: Callable[[Laws], BodiesSolution], rows: Laws, bounce: Bounce | None
) -> tuple[BodiesSolution, Array]:
    """The solution, and the mean velocity over the step. A loop lets both share one program."""
    if bounce is None:
        return (found := solve(rows)), found.motion
    solve = jax.jit(solve)

    def turn(last: BodiesSolution, case: tuple[Array, Array]) -> tuple[BodiesSolution, Any]:
        wanted, bias = case
        run = lambda: solve(rows._replace(bias=bias, warm_start=last.impulse))
        new = lax.cond(wanted, run, lambda: last)
        return new, new

    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(solve, rows))
    first = vary(dataclasses.replace(blank, impulse=rows.warm_start), rows)
    cases = jnp.array([True, most_needed(bounce.happens)]), jnp.stack([rows.bias, bounce.bias])
    placed, both = lax.scan(turn, first, cases)
    found = jax.tree.map(lambda leaf: leaf[0], both)
    placed = select(bounce.happens, placed, found)
    outcome = select(found.success, placed, found)
    verdict = {name: getattr(outcome, name) for name in ("success", "status", "clues")}
    return dataclasses.replace(found, **verdict), placed.motion


def _advanced(
    model: Any, data: Any, contacts: Contacts, rows: Laws, found: BodiesSolution, mean: Array
) -> Any:
    """The data with its forces stored, its sensors read and its state moved on."""
    mjx, dt, (count, dim, _) = private.library(), model.opt.timestep, contacts.J.shape
    of_contacts, others = jnp.split(found.impulse / dt, [count * dim])
    force = jnp.append(others, contacts.as_in_mjx(of_contacts.reshape(count, dim)))
    data = private.with_forces(data, force)
    data = data.replace(qfrc_constraint=dot(found.impulse / dt, rows.jacobian))
    qacc = data.qacc_smooth + (found.motion - rows.velocity) / dt
    if _damps_implicitly(model):  # as in MuJoCo, qacc is what the plain mass matrix gives
        loaded = data.replace(qfrc_applied=data.qfrc_applied + data.qfrc_constraint)
        qacc = mjx.fwd_acceleration(model, loaded).qacc_smooth
    data = mjx.sensor_acc(model, data.replace(qacc=qacc))
    flags = model.opt.disableflags | mjx.DisableBit.EULERDAMP  # the damping is in `mean` already
    explicit = model.tree_replace({"opt.disableflags": flags})
    data = mjx.euler(explicit, data.replace(qvel=mean, qacc=jnp.zeros_like(qacc)))
    return data.replace(qvel=found.motion, qacc=qacc, qacc_warmstart=qacc)

"""What a model may hold. Whatever would change its motion and is not simulated is refused."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import private

UNUSED_BY_MJX = {
    "jnt_stiffnesspoly": "polynomial stiffness of a joint",
    "dof_dampingpoly": "polynomial damping of a joint",
    "tendon_stiffnesspoly": "polynomial stiffness of a tendon",
    "tendon_dampingpoly": "polynomial damping of a tendon",
}
"""Arrays of a model that must be zero, since MJX keeps them but computes no force from them."""


def check(model: Any, data: Any) -> Array:
    """Raise an error for what is not supported. A traced value cannot be refused in that way, so
    the result says whether all of those are in order."""
    mjx = private.library()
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
    in_order, refused = jnp.ones((), bool), []
    for name, values in _features(mjx, model):
        if isinstance(values, jax.core.Tracer):
            in_order &= ~jnp.any(values)
        elif np.asarray(values).any():
            refused.append(name)
    if refused:
        raise NotImplementedError(
            f"The model has what jaxncp.mjx.step does not simulate: {'; '.join(refused)}. "
            "Remove that from the model."
        )
    return in_order


def _features(mjx: Any, model: Any) -> Iterator[tuple[str, Any]]:
    """The name of each feature that is not supported, and values that are zero without it."""
    for flag in mjx.EnableBit(model.opt.enableflags) & ~mjx.EnableBit.INVDISCRETE:
        yield f'the flag {flag.name.lower()}="enable"', True
    off = [group for group in range(31) if private.disabled_groups(model) >> group & 1]
    yield "the option actuatorgroupdisable", np.isin(model.actuator_group, off)
    yield "actearly on an actuator", model.actuator_actearly[model.actuator_actadr >= 0]
    yield "the delay or history of an actuator or a sensor", model.nhistory
    yield "a plugin", model.npluginstate
    yield "the surfacevel of a geom", model.flg_surfacevel
    yield "capstan friction of a tendon", private.has_capstans(model)
    yield "a tactile sensor", model.sensor_type == mjx.SensorType.TACTILE
    if private.has_fluid(model):
        yield 'fluidshape="ellipsoid"', model.geom_fluid
    for field, name in UNUSED_BY_MJX.items():
        yield name, getattr(model, field)

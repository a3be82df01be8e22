"""MJX's position stage, with three corrections to its contacts that a rigid body needs to rest."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg.vectors import dot
from . import private

TILT = 2e-5
"""One side of a mesh rests up to this much deeper than its middle."""

ON_CAP = 0.9
"""A contact is on a cylinder's cap if the cosine between its normal and the axis is above this."""


def fwd_position(model: Any, data: Any) -> Any:
    mjx, solid = private.library(), set(model.geom_type[_may_collide(model)])
    kinds, size = mjx.GeomType, model.geom_size
    if kinds.BOX in solid:
        # MJX gives no distance to a box until the shapes overlap, so it could not rest at its
        # `margin`. It is grown by that much, and the growth is added back to the distances.
        growth = jnp.where(model.geom_type == kinds.BOX, _largest_margins(model), 0)
        size += growth[:, None]
    data = mjx.fwd_position(model.replace(geom_size=size), data)
    found = private.constraints(data).contacts
    if not len(found.dist):
        return data
    if kinds.BOX in solid:
        normals = dot(found.frame[:, None, :1], data.geom_xmat[found.geom])[:, :, 0]  # in each geom
        grown = (growth[found.geom] * jnp.abs(normals).sum(axis=2)).sum(axis=1)
        found = found.replace(dist=found.dist + grown)
    if solid & {kinds.MESH, kinds.HFIELD}:
        found = _tilted(model, data, found)
    if kinds.CYLINDER not in solid:
        return private.with_contacts(data, found)
    # MJX's rows are made again, since `get_data` expects some for each contact that is closed.
    found = _exact_on_caps(model, data, found)
    return mjx.make_constraint(model, private.with_contacts(data, found))


def _may_collide(model: Any) -> np.ndarray:
    is_paired = np.isin(np.arange(model.ngeom), [model.pair_geom1, model.pair_geom2])
    return is_paired | ((model.geom_contype | model.geom_conaffinity) != 0)


def _largest_margins(model: Any) -> Array:
    """For each geom, the largest margin of a pair that it may be in."""
    meets = (model.geom_contype[:, None] & model.geom_conaffinity) != 0
    of_geoms = jnp.where(meets | meets.T, model.geom_margin[:, None] + model.geom_margin, 0)
    geoms = np.arange(model.ngeom)[:, None]
    is_in = (geoms == model.pair_geom1) | (geoms == model.pair_geom2)
    return jnp.hstack([of_geoms, jnp.where(is_in, model.pair_margin, 0)]).max(axis=1, initial=0)


def _tilted(model: Any, data: Any, found: Any) -> Any:
    """Distances on which the faces of a mesh or a height field do not come to rest parallel.

    Where two such faces are parallel to 1e-6, MJX may give one point in place of four.
    """
    kinds = private.library().GeomType
    is_hull = np.isin(model.geom_type, (kinds.MESH, kinds.HFIELD))
    has_faces = jnp.asarray(is_hull | (model.geom_type == kinds.BOX))[found.geom].all(axis=1)
    applies = has_faces & jnp.asarray(is_hull)[found.geom].any(axis=1)
    radii = jnp.asarray(model.geom_rbound)[found.geom]
    smaller = jnp.where(radii[:, 0] < radii[:, 1], *found.geom.T)
    across = 0.8 * found.frame[:, 1] + 0.6 * found.frame[:, 2]  # along no likely edge
    offset = (across * (found.pos - data.geom_xpos[smaller])).sum(axis=1)
    slope = applies * TILT / jnp.where(applies, radii.min(axis=1), 1)
    return found.replace(dist=found.dist + slope * offset)


def _exact_on_caps(model: Any, data: Any, found: Any) -> Any:
    """The contact of a sphere, a capsule or an ellipsoid with the flat end of a cylinder.

    MJX searches for it, and stops a degree or so away. That is enough to roll the body off.
    """
    kinds, (body, cylinder) = private.library().GeomType, found.geom.T
    kind, other = jnp.asarray(model.geom_type)[found.geom.T]
    axes, (radius, height, _) = data.geom_xmat[cylinder], model.geom_size[cylinder].T
    inner = lambda a, b: (a * b).sum(axis=1, keepdims=True)
    cosine = inner(found.frame[:, 0], axes[:, :, 2])
    side = jnp.where(cosine < 0, -1, 1)
    normal = side * axes[:, :, 2]  # into the cylinder

    centre, turn, size = data.geom_xpos[body], data.geom_xmat[body], model.geom_size[body]
    reach = jnp.where((kind == kinds.CAPSULE)[:, None], size[:, 1:2], 0)
    centre += turn[:, :, 2] * jnp.clip(inner(found.pos - centre, turn[:, :, 2]), -reach, reach)
    is_round = (kind == kinds.SPHERE) | (kind == kinds.CAPSULE)
    applies = (is_round | (kind == kinds.ELLIPSOID)) & (other == kinds.CYLINDER)
    radii = jnp.where(applies[:, None], jnp.where(is_round[:, None], size[:, :1], size), 1)
    scaled = radii * (turn * normal[:, :, None]).sum(axis=1)
    nearest = radii * scaled / jnp.sqrt(inner(scaled, scaled))
    nearest = centre + (turn * nearest[:, None]).sum(axis=2)

    arm = nearest - data.geom_xpos[cylinder]
    along = inner(arm, normal)[:, 0]
    applies &= (jnp.abs(cosine[:, 0]) > ON_CAP) & (inner(arm, arm)[:, 0] - along**2 < radius**2)
    dist = -along - height
    frame = jnp.stack([normal, axes[:, :, 0], side * axes[:, :, 1]], axis=1)
    return found.replace(
        dist=jnp.where(applies, dist, found.dist),
        pos=jnp.where(applies[:, None], nearest + dist[:, None] / 2 * normal, found.pos),
        frame=jnp.where(applies[:, None, None], frame, found.frame),
    )

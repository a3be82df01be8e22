"""MJX's position stage, with the distances of boxes known as far out as their margins.

MJX gives no distance to a box until the shapes overlap, so it could not rest at its `margin`. Each
box is therefore grown by its largest margin, and the growth is added back to the distances.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg.vectors import dot
from . import private


def fwd_position(model: Any, data: Any) -> Any:
    mjx = private.library()
    is_box = model.geom_type == mjx.GeomType.BOX
    if not is_box.any():
        return mjx.fwd_position(model, data)
    growth = jnp.where(is_box, _largest_margins(model), 0)
    data = mjx.fwd_position(model.replace(geom_size=model.geom_size + growth[:, None]), data)
    found = private.constraints(data).contacts
    if not len(found.dist):
        return data
    normals = dot(found.frame[:, None, :1], data.geom_xmat[found.geom])[:, :, 0]  # in each geom
    grown = (growth[found.geom] * jnp.abs(normals).sum(axis=2)).sum(axis=1)
    return private.with_distances(data, found.dist + grown)


def _largest_margins(model: Any) -> Array:
    """For each geom, the largest margin of a pair that it may be in."""
    meets = (model.geom_contype[:, None] & model.geom_conaffinity) != 0
    of_geoms = jnp.where(meets | meets.T, model.geom_margin[:, None] + model.geom_margin, 0)
    geoms = np.arange(model.ngeom)[:, None]
    of_pairs = jnp.where(
        (geoms == model.pair_geom1) | (geoms == model.pair_geom2), model.pair_margin, 0
    )
    return jnp.hstack([of_geoms, of_pairs]).max(axis=1, initial=0)

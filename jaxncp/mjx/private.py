"""All that touches the private fields of MJX, which may move from one release to the next."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

MODEL_FIELDS = ("ncap",)
DATA_FIELDS = (
    *("contact", "ne", "nf", "nl", "nefc", "ten_J"),
    *("efc_D", "efc_J", "efc_aref", "efc_force", "efc_frictionloss"),
)


def library() -> Any:
    """The module `mujoco.mjx`."""
    try:
        from mujoco import mjx
    except ImportError as error:
        raise ImportError(
            'jaxncp.mjx needs MJX: install jaxncp with the extra "mjx", as in pip install ".[mjx]".'
        ) from error
    return mjx


def check_fields(model: Any, data: Any) -> None:
    for name, whole, fields in (("model", model, MODEL_FIELDS), ("data", data, DATA_FIELDS)):
        for field in fields:
            if not hasattr(getattr(whole, "_impl", None), field):
                raise NotImplementedError(
                    f"This version of MJX has no {name}._impl.{field}, which jaxncp.mjx reads. "
                    "Install a version that has, or update jaxncp/mjx/private.py."
                )


class Constraints(NamedTuple):
    """MJX's rows. Equalities come first, then friction loss, the limits and the contacts."""

    equalities: int
    frictions: int
    limits: int
    J: Array  # (rows, freedoms) zero for a limit or a contact that is not reached
    reference: Array  # (rows,) the acceleration that `solref` asks for
    stiffness: Array  # (rows,) the force for each unit by which the acceleration falls short of it
    friction_loss: Array  # (rows,)
    force: Array  # (rows,) of the step before
    contacts: Any  # MJX's `Contact`, with a slot for each that can occur
    tendon_J: Array  # (tendons, freedoms)


def constraints(data: Any) -> Constraints:
    own = data._impl
    contacts = own.contact
    if own.nefc == own.ne + own.nf + own.nl:  # as when constraints are disabled
        contacts = jax.tree.map(lambda leaf: leaf[:0], contacts).replace(dim=contacts.dim[:0])
    rows = own.efc_J, own.efc_aref, own.efc_D, own.efc_frictionloss, own.efc_force
    return Constraints(int(own.ne), int(own.nf), int(own.nl), *rows, contacts, own.ten_J)


def has_capstans(model: Any) -> bool:
    return bool(np.any(model._impl.ncap))


def has_fluid(model: Any) -> bool:
    return bool(model.opt._impl.has_fluid_params)


def disabled_groups(model: Any) -> int:
    """A bit for each group of actuators that the model turns off."""
    return int(model.opt._impl.disableactuator)


def with_contacts(data: Any, contacts: Any) -> Any:
    return data.tree_replace({"_impl.contact": contacts})


def with_forces(data: Any, force: Array) -> Any:
    return data.tree_replace({"_impl.efc_force": force})

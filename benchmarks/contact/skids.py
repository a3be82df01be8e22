"""Contact with high friction, where sliding may press a body harder into the floor."""

import functools
import itertools
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from jaxncp.problems.example import Floats

Batch = tuple[Floats, Floats, Floats]  # W, b and mu


def _friction(rng: np.random.Generator, count: int, contacts: int) -> Floats:
    return np.tile(10 ** rng.uniform(0, 3, (count, 1)), contacts)


def single(dim: int, count: int, seed: int) -> Batch:
    """One contact, with a definite W."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((count, dim, dim))
    b = rng.standard_normal((count, dim)) * 10 ** rng.uniform(-1, 1, (count, dim))
    return A @ A.mT + 0.02 * np.eye(dim), b, _friction(rng, count, 1)


def skidding(corners: Floats, inertia: Floats, count: int, seed: int) -> Batch:
    """A body of unit mass that slides and spins, at 10 ms a step. Half lie flat, and half tilt.

    Its lowest corner touches the floor, and the others may close their gaps.
    """
    rng = np.random.default_rng(seed)
    tilt = rng.standard_normal((count, 3)) * 10 ** rng.uniform(-3, 0, (count, 1))
    tilt[::2, 1:] = 0
    turn = Rotation.from_rotvec(tilt).as_matrix()  # the first axis points up
    arms = corners @ turn.mT
    J = np.concatenate(np.broadcast_arrays(np.eye(3), np.cross(arms[:, :, None], np.eye(3))), -1)
    J, mobility = J.reshape(count, -1, 6), np.tile(np.eye(6), (count, 1, 1))
    mobility[:, 3:, 3:] = turn / inertia @ turn.mT
    velocity = rng.standard_normal((count, 6)) * [0.1, 2, 2, 1, 0.3, 0.3] - 0.1 * np.eye(6)[0]
    b = np.einsum("bij,bj->bi", J, velocity)
    b[:, ::3] += (arms[..., 0] - arms[..., 0].min(axis=1, keepdims=True)) / 0.01
    return J @ mobility @ J.mT, b, _friction(rng, count, len(corners))


_SQUARE = np.array([(-0.5, *corner) for corner in itertools.product((-0.5, 0.5), repeat=2)])
_ENDS = np.array([[-0.05, -0.5, 0], [-0.05, 0.5, 0]])

FAMILIES = {
    "one contact in a plane": functools.partial(single, 2),
    "one contact in space": functools.partial(single, 3),
    "rod": functools.partial(skidding, _ENDS, np.array([1 / 12, 1 / 800, 1 / 12])),
    "cube": functools.partial(skidding, _SQUARE, np.full(3, 1 / 6)),
}


def law_error(W: Any, b: Any, mu: Any, impulse: Any) -> Floats:
    """Alart and Curnier's residual of each member, as a share of the velocities' terms.

    Unlike the natural map, it hides no error of the normal velocity behind a large μ.
    """
    W, b, mu, r = (np.asarray(a, float) for a in (W, b, mu, impulse))
    size = (np.abs(b) + np.einsum("bij,bj->bi", np.abs(W), np.abs(r))).max(axis=1)
    u = (np.einsum("bij,bj->bi", W, r) + b).reshape(*mu.shape, -1)
    r = r.reshape(u.shape) * np.einsum("bii->b", W)[:, None, None] / b.shape[1]
    z, limit = r[..., 1:] - u[..., 1:], mu * r[..., 0]
    cut = np.minimum(1, limit / np.maximum(np.linalg.norm(z, axis=-1), 1e-300))
    friction = np.abs(r[..., 1:] - cut[..., None] * z).max(axis=-1)
    return np.maximum(friction, np.abs(np.minimum(r[..., 0], u[..., 0]))).max(axis=1) / size

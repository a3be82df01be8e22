"""Residuals recomputed in NumPy and in float64, independently of any solver."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
import numpy.typing as npt

from jaxncp.problems.example import Floats, matvec
from jaxncp.problems.families import cubic_map, marginal_loss

Function = Callable[..., jax.Array]


def affine(x: jax.Array, M: jax.Array, q: jax.Array) -> jax.Array:
    """The F of an LCP. The benchmarks recognise it, and hand M and q to solvers that want them."""
    return matvec(M, x) + q


def softplus_map(x: jax.Array, M: jax.Array, q: jax.Array) -> jax.Array:
    """`M x + q + ½ log(1 + exp(2 x))`."""
    return matvec(M, x) + q + jax.nn.softplus(2 * x) / 2


def box_residual(
    x: Floats, f: Floats, lower: Floats | float = 0.0, upper: Floats | float = np.inf
) -> Floats:
    """`‖min(x − lower, max(x − upper, f))‖∞` over the last axis; ∞ if x or f is not finite."""
    with np.errstate(invalid="ignore"):
        residual = np.abs(np.minimum(x - lower, np.maximum(x - upper, f))).max(axis=-1, initial=0)
    return np.where((np.isfinite(x) & np.isfinite(f)).all(axis=-1), residual, np.inf)


def family_residual(F: Function, x: npt.ArrayLike, args: Sequence[npt.ArrayLike]) -> Floats:
    """The residual of `0 ≤ x ⊥ F(x, *args) ≥ 0` for each member, from a NumPy copy of F."""
    points, *data = (np.asarray(array, dtype=np.float64) for array in (x, *args))
    with np.errstate(all="ignore"):
        return box_residual(points, _IN_NUMPY[F](points, *data))


def contact_residual(W: Floats, b: Floats, mu: Floats, impulse: Floats, facets: int) -> float:
    """How far an impulse is from Coulomb's law with a pyramid, as an impulse or a velocity."""
    r, mu = np.asarray(impulse, float), np.asarray(mu)
    r, v = (vector.reshape(len(mu), -1) for vector in (r, W @ r + b))
    edges = faces = np.array([[1.0], [-1.0]])
    if r.shape[1] == 3:
        angles = np.pi * np.arange(2 * facets) / facets
        rays = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        edges, faces = rays[::2], rays[1::2] / np.cos(np.pi / facets)
    limit = mu * r[:, 0]
    outside = (r[:, 1:] @ faces.T).max(axis=1) - limit
    # No friction within the pyramid may dissipate more. That power is a product of an impulse and
    # a speed, and the error lies in the smaller of the two.
    slip = (-v[:, 1:] @ edges.T).max(axis=1)
    shortfall = limit * slip + (r[:, 1:] * v[:, 1:]).sum(axis=1)
    errors = np.abs(np.minimum(r[:, 0], v[:, 0])), outside, shortfall / (limit + slip + 1e-300)
    return float(np.nan_to_num(np.max(errors, initial=0), nan=np.inf))


def natural_map(W: Floats, b: Floats, mu: Floats, impulse: npt.ArrayLike) -> Floats:
    """De Saxcé's `r − proj(r − u − μ |u_t| e_n)` for the exact cone, of one problem or a batch."""
    r = np.asarray(impulse, float)
    u = (_affine(r, W, b)).reshape(*mu.shape, -1)
    z = r.reshape(u.shape) - u
    normal, friction = z[..., 0] - mu * np.linalg.norm(u[..., 1:], axis=-1), z[..., 1:]
    t = np.linalg.norm(friction, axis=-1)
    height = np.maximum(normal + mu * t, 0) / (1 + mu**2)
    inside = (t <= mu * normal) & (normal >= 0)
    kept = np.where(inside, 1, mu * height / np.where(t > 0, t, 1))[..., None] * friction
    nearest = np.concatenate([np.where(inside, normal, height)[..., None], kept], axis=-1)
    return np.asarray(r - nearest.reshape(r.shape))


def _affine(x: Floats, M: Floats, q: Floats) -> Floats:
    return (M @ x[..., None])[..., 0] + q


def _cubic(x: Floats, M: Floats, q: Floats) -> Floats:
    return _affine(x, M, q) + 0.2 * x**3


def _cournot(x: Floats, cost: Floats, slope: Floats) -> Floats:
    supply: Floats = 1 + x.sum(axis=-1, keepdims=True)
    price: Floats = 30 / np.sqrt(supply)
    return cost + slope * x + 0.1 * x**2 - price + x * price / (2 * supply)


_IN_NUMPY: dict[Function, Callable[..., Floats]] = {
    affine: _affine,
    cubic_map: _cubic,
    softplus_map: lambda x, M, q: _affine(x, M, q) + np.logaddexp(0, 2 * x) / 2,
    marginal_loss: _cournot,
}

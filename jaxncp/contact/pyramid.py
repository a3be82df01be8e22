"""Frictional contact over one time step, as the LCP of Stewart and Trinkle (1996).

The unknowns of a contact are its normal impulse r, a weight β_j for each edge e_j of the friction
pyramid, and the speed of slip s. With v the velocity,

    0 ≤ r   ⊥  v_normal ≥ 0                 no penetration, and no force from afar
    0 ≤ β_j ⊥  e_j · v_tangent + s ≥ 0      friction acts along the edges most opposed to slip
    0 ≤ s   ⊥  μ r − Σ β_j ≥ 0              it stays within the pyramid, and slips only on it
"""

import dataclasses
import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..derivatives.shield import freeze_unless
from ..forms.ncp import check_options, differentiable, solve_lcp
from ..intake import inputs
from ..lanes.ops import max_abs, standard_promotion
from ..methods.options import Auto, Method
from ..methods.stopping import nominal_tolerance
from ..problem import Affine, Point, Problem
from ..solution import History, Report

_AUTO = Auto()
_einsum = functools.partial(jnp.einsum, precision="highest")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ContactSolution(Report):
    """The outcome of `solve_contact`, as a pytree.

    Attributes:
        impulse, velocity: in the layout of `b`. Both carry derivatives.
        sticking, sliding, separating: one flag for each contact, of which exactly one is set. An
            absent contact counts as separating.
        residual, success, status, stage, steps, history: those of the LCP, as in `Solution`.
    """

    impulse: Array
    velocity: Array
    sticking: Array
    sliding: Array
    separating: Array
    residual: Array
    success: Array
    status: Array
    stage: Array
    steps: Array
    history: History | None

    def __repr__(self) -> str:
        return self._describe(impulse=self.impulse, velocity=self.velocity)


def solve_contact(
    W: Any,
    b: Any,
    mu: Any,
    *,
    facets: int = 4,
    dim: int | None = None,
    mask: Any = None,
    warm_start: Any = None,
    method: Method = _AUTO,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    smoothing: float | Array = 0.0,
    history: bool = False,
) -> ContactSolution:
    """Find the impulses for which `velocity = W @ impulse + b` obeys Coulomb's law.

    Args:
        W: the Delassus matrix, in blocks of 2 or 3 rows for each contact, the normal first.
        b: the velocity without any impulse, as a vector in the same blocks.
        mu: the coefficient of friction of each contact, or one for all.
        facets: in space, the edges of the pyramid inscribed in the friction cone. The first lies
            along the first tangent. In the plane the law is exact, and this has no effect.
        dim: 2 or 3. Needed only if `mu` is a scalar and the length of `b` allows both.
        mask: `False` for each contact that is absent. Its impulse is zero, whatever its data.
        warm_start: a guess at the impulse, such as that of the previous time step.
        method, tol, max_steps, smoothing, history: as for `solve`.

    >>> step = solve_contact(jnp.eye(2), jnp.array([-1.0, 2.0]), 0.5)
    >>> print(step.impulse.round(3), step.sliding)
    [ 1.  -0.5] [ True]
    """
    _, kappa = check_options(method, tol, max_steps, "forward", smoothing, history)
    data = inputs.Data()
    W = inputs.square_matrix(data, "W", W, "solve_contact")
    b = inputs.vector(data, "b", b, len(W))
    dim = _dimension(len(W), inputs.Data().array("mu", mu), dim)
    contacts = len(W) // dim
    edges = _edges(dim, facets)
    inputs.check_size(contacts * (len(edges) + 2))
    mu = inputs.vector(data, "mu", mu, contacts, or_scalar=True)
    if not isinstance(mu, jax.core.Tracer) and (np.asarray(mu) < 0).any():
        raise ValueError(f"mu must not be negative, got {np.min(np.asarray(mu))}.")
    mask = inputs.vector(
        inputs.Data(), "mask", True if mask is None else mask, contacts, or_scalar=True
    )
    if warm_start is not None:
        warm_start = inputs.vector(data, "warm_start", warm_start, len(W))
    floats = jax.tree.map(lambda a: jnp.asarray(a, data.dtype), (W, b, mu, edges, warm_start))
    present = jnp.broadcast_to(jnp.asarray(mask, bool), contacts)
    return _solve(*floats, present, tol, kappa, method=method, max_steps=max_steps, history=history)


def _dimension(rows: int, mu: Any, dim: int | None) -> int:
    if dim not in (None, 2, 3):
        raise ValueError(f"dim must be 2, 3 or None, got {dim!r}.")
    fits = [d for d in (2, 3) if rows % d == 0 and dim in (None, d)]
    fits = [d for d in fits if mu.ndim == 0 or len(mu) * d == rows]
    if not fits:
        raise ValueError(
            f"W must have {dim or '2 or 3'} rows for each contact, and mu one entry or be a "
            f"scalar; got {rows} rows and mu of shape {mu.shape}."
        )
    if len(fits) > 1 and rows > 0:
        raise ValueError(
            f"{rows} rows could be contacts in the plane or in space: pass dim=2 or dim=3, or give "
            "mu an entry for each contact."
        )
    return int(fits[0])


def _edges(dim: int, facets: Any) -> np.ndarray:
    """The unit tangents along the edges of the pyramid, one to a row."""
    if isinstance(facets, bool) or not isinstance(facets, numbers.Integral):
        raise TypeError(f"facets must be a Python integer, got {facets!r}.")
    if dim == 2:
        return np.array([[1.0], [-1.0]])
    if facets < 3:
        raise ValueError(f"facets must be at least 3, got {facets}.")
    angles = 2 * np.pi * np.arange(int(facets)) / int(facets)
    edges = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return np.where(np.abs(edges) < np.finfo(float).eps * 4, 0, edges)


@functools.partial(jax.jit, static_argnames=("method", "max_steps", "history"))
@standard_promotion()
def _solve(
    W: Array,
    b: Array,
    mu: Array,
    edges: Array,
    guess: Array | None,
    present: Array,
    tol: Any,
    kappa: Any,
    **options: Any,
) -> ContactSolution:
    contacts, dim = len(present), edges.shape[1] + 1
    # `lift` maps the unknowns (r, β, s) of a contact to its impulse.
    lift = jnp.pad(edges, ((1, 1), (1, 0))).at[0, 0].set(1)
    keep = jnp.repeat(present, dim)
    W = jnp.where(keep & (keep[:, None] | jnp.isfinite(W)), W, 0)
    blocks = lambda vector: vector.reshape(contacts, dim)

    own = jnp.where(keep[:, None], W, 0), jnp.where(keep, b, 0), jnp.where(present, mu, 0)
    M, q = _lcp(*own, lift)
    upper = jnp.repeat(jnp.where(present, jnp.inf, 0).astype(q.dtype), len(lift))
    x0 = jnp.zeros_like(q)
    if guess is not None:
        guess = jnp.where(keep & jnp.isfinite(guess), guess, 0)
        x0 = _unknowns(blocks(guess), blocks(_einsum("ij,j", own[0], guess) + own[1]), edges)
    lcp = solve_lcp(*lax.stop_gradient((M, q, x0)), upper=upper, tol=tol, **options)

    # Without friction to spend, any large s will do. Only the least one leads to the derivative
    # with respect to μ at μ = 0.
    x, f = (v.reshape(contacts, len(lift)) for v in (lcp.x, lcp.F))
    spare = jnp.where(lcp.success, jnp.clip(f[:, 1:-1].min(axis=1), 0, x[:, -1]), 0)
    x, f = x.at[:, -1].add(-spare), f.at[:, 1:-1].add(-spare[:, None])
    problem = Problem(Affine(M, q), x0, jnp.zeros_like(q), upper)
    x = differentiable(problem, Point(x.ravel(), f.ravel(), None), lcp.success, kappa).x

    impulse = _einsum("cu,ud->cd", x.reshape(contacts, len(lift)), lift).ravel()
    velocity = freeze_unless(lcp.success, _einsum("ij,j", W, impulse) + b)
    noise = 4 * lcp.residual + nominal_tolerance(b.dtype) * max_abs(own[1])
    separating = ~present | (blocks(velocity)[:, 0] > noise)
    sliding = ~separating & (max_abs(blocks(velocity)[:, 1:].T) > noise)
    return ContactSolution(
        impulse=impulse,
        velocity=velocity,
        sticking=~separating & ~sliding,
        sliding=sliding,
        separating=separating,
        residual=lcp.residual,
        success=lcp.success,
        status=lcp.status,
        stage=lcp.stage,
        steps=lcp.steps,
        history=lcp.history,
    )


def _lcp(W: Array, b: Array, mu: Array, lift: Array) -> tuple[Array, Array]:
    contacts, (unknowns, dim) = len(mu), lift.shape
    M = _einsum("ud,cdke,ve->cukv", lift, W.reshape(contacts, dim, contacts, dim), lift)
    cone = jnp.zeros((contacts, unknowns, unknowns), W.dtype)
    cone = cone.at[:, 1:-1, -1].set(1).at[:, -1, 1:-1].set(-1).at[:, -1, 0].set(mu)
    M += jnp.where(jnp.eye(contacts, dtype=bool)[:, None, :, None], cone[:, :, None], 0)
    q = _einsum("cd,ud->cu", b.reshape(contacts, dim), lift).ravel()
    return M.reshape(len(q), len(q)), q


def _unknowns(impulse: Array, velocity: Array, edges: Array) -> Array:
    """(r, β, s) for a guess: its friction is split between the edges on either side of it."""
    friction = impulse[:, 1:]
    if edges.shape[1] == 1:
        weights = jnp.maximum(friction * edges.T, 0)
    else:
        # The law of sines, in the triangle that the two edges make with the friction.
        sector = 2 * np.pi / len(edges)
        along = _einsum("cd,ed->ce", friction, edges)
        across = jnp.abs(friction[:, :1] * edges[:, 1] - friction[:, 1:] * edges[:, 0])
        weights = jnp.maximum(along - across / float(np.tan(sector)), 0)
    slip = jnp.maximum(-_einsum("cd,ed->ce", velocity[:, 1:], edges).min(axis=1), 0)
    return jnp.concatenate([impulse[:, :1], weights, slip[:, None]], axis=1).ravel()

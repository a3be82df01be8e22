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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import methods
from ..derivatives.implicit import with_derivatives
from ..derivatives.shield import freeze_unless
from ..forms.flat import compiled, smoothed
from ..intake import inputs
from ..intake.options import gather
from ..lanes.ops import max_abs, standard_promotion
from ..methods.options import Auto, Method, Options
from ..methods.stopping import nominal_tolerance
from ..problem import Affine, Point, Problem
from ..solution import History, Report, Status

DATA_ERROR = 1e-6
"""The velocities of redundant contacts are computed, and may disagree by this share."""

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
    n = contacts * (len(edges) + 2)
    options = gather(n, data.dtype, method, tol, max_steps, smoothing, history)
    cast = lambda array, dtype: array if array.dtype == dtype else array.astype(dtype)
    floats = jax.tree.map(lambda array: cast(array, data.dtype), (W, b, mu, edges, warm_start))
    return compiled(_solve, None, (*floats, cast(mask, bool)), options)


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


@standard_promotion()
def _solve(_: Any, data: tuple, options: Options) -> ContactSolution:
    W, b, mu, edges, guess, mask = data
    dim = edges.shape[1] + 1
    present = jnp.broadcast_to(mask, len(b) // dim)
    # `lift` maps the unknowns (r, β, s) of a contact to its impulse.
    lift = jnp.pad(edges, ((1, 1), (1, 0))).at[0, 0].set(1)
    keep = jnp.repeat(present, dim)
    W = jnp.where(keep & (keep[:, None] | jnp.isfinite(W)), W, 0)
    blocks = lambda vector: vector.reshape(len(present), dim)
    own = Contacts(jnp.where(keep[:, None], W, 0), jnp.where(keep, b, 0), jnp.where(present, mu, 0))

    M, q = _lcp(*own, lift)
    upper = jnp.repeat(jnp.where(present, jnp.inf, 0).astype(q.dtype), len(lift))
    x0 = zeros = jnp.zeros_like(q)
    if guess is not None:
        guess = jnp.where(keep & jnp.isfinite(guess), guess, 0)
        x0 = _unknowns(blocks(guess), blocks(_einsum("ij,j", own.W, guess) + own.b), edges)
    units = _units(lax.stop_gradient(own), dim, len(lift))
    problem = Problem(Affine(M, q), x0, zeros, upper, units, jnp.asarray(DATA_ERROR, q.dtype))
    lcp = methods.run(*lax.stop_gradient((problem, dataclasses.replace(options, kappa=None))))
    success = lcp.status == Status.SUCCESS

    to_impulse = lambda x: _einsum("cu,ud->cd", x.reshape(len(present), len(lift)), lift).ravel()
    impulse, (slopes, free, _) = to_impulse(lcp.point.x), lax.stop_gradient(own)
    velocity = blocks(_einsum("ij,j", slopes, impulse) + free)
    terms = blocks(_einsum("ij,j", jnp.abs(slopes), jnp.abs(impulse)) + jnp.abs(free))
    noise = nominal_tolerance(b.dtype) / 4 * max_abs(terms.T)
    noise += 0 if options.tol is None else 4 * lcp.residual
    separating = ~present | (velocity[:, 0] > noise)
    slips = max_abs(velocity[:, 1:].T) > noise

    opposed = -_einsum("cd,ed->ce", velocity[:, 1:], edges)
    used = (slips & ~separating)[:, None] & (opposed >= (opposed.max(axis=1) - noise)[:, None])
    idle = separating | (own.mu == 0)
    x = _differentiable(problem, lcp.point, success, idle, used, options.kappa)
    impulse = to_impulse(x)
    return ContactSolution(
        impulse=impulse,
        velocity=freeze_unless(success, _einsum("ij,j", W, impulse) + b),
        sticking=~separating & ~slips,
        sliding=~separating & slips,
        separating=separating,
        residual=lcp.residual,
        success=success,
        status=lcp.status,
        stage=lcp.stage,
        steps=lcp.steps,
        history=lcp.history,
    )


class Contacts(NamedTuple):
    W: Array  # (rows, rows)
    b: Array  # (rows,)
    mu: Array  # (contacts,)


def _units(contacts: Contacts, dim: int, unknowns: int) -> Array:
    """Units for (r, β, s) in which W has a diagonal of about one, and b entries up to one."""
    mobility = jnp.abs(jnp.diag(contacts.W)).reshape(-1, dim).mean(axis=1)
    usable = (mobility > 0) & (mobility < jnp.inf)
    largest = max_abs(jnp.where(usable, mobility, 0))
    root = jnp.sqrt(jnp.where(usable, mobility, jnp.where(largest > 0, largest, 1)))[:, None]
    size = max_abs((contacts.b.reshape(-1, dim) / root).ravel())
    size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
    return size * jnp.where(jnp.arange(unknowns) < unknowns - 1, 1 / root, root).ravel()


def _differentiable(
    problem: Problem, point: Point, success: Array, idle: Array, used: Array, kappa: Array | None
) -> Array:
    """x with its derivatives, which are taken in the problem's units.

    A contact that is `idle` has no friction to spend, and every row of its pyramid is degenerate.
    Left so, they would hold it as if it stuck. Its weights are instead equal shares of `μ r` on the
    edges that it would have `used`.
    """
    assert isinstance(problem.functions, Affine) and problem.units is not None
    units, (contacts, facets) = problem.units, used.shape
    # F has the reciprocal units, up to the one factor by which r times s is one.
    energy = units[0] * units[facets + 1] if contacts else 1
    rows = units / energy
    M, q = rows[:, None] * problem.functions.M * units, rows * problem.functions.q
    scaled = Problem(Affine(M, q), problem.x0, problem.lower, problem.upper)
    point = Point(point.x / units, rows * point.f, None)

    kinds = jnp.arange(facets + 2)
    weights, slip = (
        (idle[:, None] & kind).ravel() for kind in ((kinds > 0) & (kinds <= facets), kinds > facets)
    )
    share = jnp.pad(used / jnp.maximum(used.sum(axis=1, keepdims=True), 1), ((0, 0), (1, 1)))
    normal = jnp.tile(kinds == 0, contacts)
    limit = jnp.repeat(jnp.where(normal, M[facets + 1 :: facets + 2], 0), facets + 2, axis=0)
    law = jnp.eye(len(q), dtype=q.dtype) - share.astype(q.dtype).reshape(-1, 1) * limit
    branch = Problem(
        Affine(jnp.where(weights[:, None], law, M), jnp.where(weights, 0, q)),
        problem.x0,
        jnp.where(weights, -jnp.inf, problem.lower),
        jnp.where(slip, 0, problem.upper),
    )
    exact = with_derivatives(branch, point._replace(f=jnp.where(weights, 0, point.f)), success)
    return units * smoothed(scaled, exact, success, None if kappa is None else kappa / energy).x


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

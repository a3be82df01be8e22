"""One step's contacts and further rows, and what the pyramid and the exact cone share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..cones import Cones, length
from ..derivatives.shield import freeze_unless
from ..lanes.ops import dot, max_abs
from ..methods.iteration import Record
from ..methods.options import Options
from ..methods.stopping import nominal_tolerance
from .result import ContactSolution

DATA_ERROR = 1e-6
"""The velocities of redundant contacts are computed, and may disagree by this share."""


class Given(NamedTuple):
    """The checked arguments of `solve_contact`."""

    W: Array  # (rows, rows)
    b: Array  # (rows,)
    mu: Array  # () or (contacts,)
    mask: Array  # () or (contacts,) zero for a contact that is absent
    lower: Array  # (further,)
    upper: Array  # (further,)
    compliance: Array | None  # () or (rows,)
    warm_start: Array | None  # (rows,)


class Modes(NamedTuple):
    separating: Array  # (contacts,)
    slips: Array  # (contacts,)
    velocity: Array  # (rows,) without derivatives
    noise: Array  # (contacts,) what counts as zero in it


class System:
    """The problem with its absent contacts cleared, and units that it is solved in."""

    def __init__(self, given: Given, dim: int) -> None:
        self.given, further = given, len(given.lower)
        self.present = jnp.broadcast_to(given.mask != 0, (len(given.b) - further) // dim)
        self.keep = keep = jnp.append(jnp.repeat(self.present, dim), jnp.ones(further, bool))
        W, dtype = given.W, given.b.dtype
        if given.compliance is not None:
            W += jnp.diag(jnp.broadcast_to(_not_negative(given.compliance), len(W)))
        # An absent contact keeps its rows as far as they are usable, and so has a velocity.
        self.W = jnp.where(keep & (keep[:, None] | (abs(W) < jnp.finfo(dtype).max ** 0.5)), W, 0)
        mu = jnp.where(self.present, _not_negative(given.mu), 0)[:, None]
        cones = Cones(mu, jnp.ones_like(given.b), dim)
        spread = lambda normal, other, rows: jnp.append(
            jnp.where(jnp.arange(dim) == 0, normal, other).astype(dtype).ravel(), rows
        )
        self.b = jnp.where(keep, jnp.where(jnp.isfinite(mu).all(), given.b, jnp.nan), 0)
        most = jnp.where(self.present, jnp.inf, 0)[:, None]
        self.lower, self.upper = spread(0, -most, given.lower), spread(most, most, given.upper)
        self.guess = jnp.zeros_like(self.b)
        if given.warm_start is not None:
            self.guess = jnp.where(keep & jnp.isfinite(given.warm_start), given.warm_start, 0)
        self.units, self.energy = self._units(cones)
        self.cones = Cones(mu, self.units / self.energy, dim)

    def _units(self, cones: Cones) -> tuple[Array, Array]:
        """Impulses for which W has a diagonal of about one, and the worst approach is one.

        Velocities have the reciprocal units, times the second result.
        """
        diagonal, b, lower, upper = lax.stop_gradient(
            (self.W.diagonal(), self.b, self.lower, self.upper)
        )
        normal, tangential = cones.parts(jnp.abs(diagonal))
        mean = (normal + tangential.sum(axis=1, keepdims=True)) / cones.dim
        mobility = cones.joined(mean, jnp.broadcast_to(mean, tangential.shape), jnp.abs(diagonal))
        usable = self.keep & (mobility > 0) & (mobility < jnp.inf)
        largest = max_abs(jnp.where(usable, mobility, 0))
        root = jnp.sqrt(jnp.where(usable, mobility, jnp.where(largest > 0, largest, 1)))
        alone = jnp.clip(-b / root, lower * root, upper * root)  # each row's impulse, by itself
        pushing = cones.joined(cones.parts(alone)[0], jnp.zeros_like(tangential), alone)
        size = jnp.where(max_abs(pushing) > 0, max_abs(pushing), max_abs(b / root))
        size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
        size = jnp.maximum(size, float(jnp.finfo(b.dtype).tiny) ** 0.45)  # its square is a number
        return size / root, size * size

    def modes(self, impulse: Array, record: Record, options: Options) -> Modes:
        W, b = lax.stop_gradient((self.W, self.b))
        velocity, terms = dot(W, impulse) + b, dot(jnp.abs(W), jnp.abs(impulse)) + jnp.abs(b)
        noise = nominal_tolerance(b.dtype) / 4 * self.cones.parts(self.cones.pooled(terms))[0]
        noise += 0 if options.tol is None else 4 * record.residual
        normal, slip = self.cones.parts(velocity)
        separating = ~self.present | (normal > noise)[:, 0]
        return Modes(separating, (length(slip) > noise)[:, 0], velocity, noise[:, 0])

    def solution(self, impulse: Array, modes: Modes, record: Record) -> ContactSolution:
        return ContactSolution(
            impulse=impulse,
            velocity=freeze_unless(record.success, dot(self.W, impulse) + self.given.b),
            sticking=~modes.separating & ~modes.slips,
            sliding=~modes.separating & modes.slips,
            separating=modes.separating,
            residual=record.residual,
            success=record.success,
            status=record.status,
            stage=record.stage,
            steps=record.steps,
            history=record.history,
        )


def _not_negative(value: Array) -> Array:
    """A traced value cannot be refused, so a negative one fails the solve."""
    return jnp.where(value < 0, jnp.nan, value)

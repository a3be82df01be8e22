"""The other solvers for the exact cone. Each solves one problem from a guess, to `ACCEPTED`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxncp.problems.example import Floats

ACCEPTED = 1e-8
"""The norm of the natural map of a solved problem, over that of b or one, whichever is larger."""


def transcription(W: Array, b: Array, mu: Array, mask: Array, guess: Array) -> Array:
    """Our own method, written for one problem as plainly as JAX allows, with dense LAPACK."""
    keep, contacts = jnp.repeat(mask, 3), len(mu)
    W, b = jnp.where(keep & keep[:, None], W, jnp.eye(len(b))), jnp.where(keep, b, 0)
    scale = jnp.repeat(lax.rsqrt(jnp.diag(W).reshape(-1, 3).mean(axis=1)), 3)
    size = jnp.maximum(-(scale * b)[::3].min(), 1e-12)
    A, c = scale[:, None] * W * scale, scale * b / size

    def project(z: Array, mu: Array, present: Array, kappa: Array) -> Array:
        plus = lambda a: (a + jnp.sqrt(a * a + 4 * kappa**2 + 1e-300)) / 2
        limit, t = mu * plus(z[0]), jnp.sqrt(z[1:] @ z[1:] + kappa**2 + 1e-300)
        return present * jnp.append(plus(z[0]), z[1:] * limit / (t + plus(limit - t)))

    def in_blocks(fn: Callable, z: Array, kappa: Array | float) -> Array:
        return jax.vmap(fn, (0, 0, 0, None))(z.reshape(-1, 3), mu, mask, kappa)

    def unfinished(state: tuple) -> Array:
        r = (size * scale * state[0]).reshape(-1, 3)
        u = (W @ r.ravel() + b).reshape(-1, 3)
        normal = r[:, 0] - u[:, 0] - mu * jnp.linalg.norm(u[:, 1:], axis=1)
        friction = (r - u)[:, 1:]
        t = jnp.linalg.norm(friction, axis=1)
        height = jnp.maximum(normal + mu * t, 0) / (1 + mu**2)
        on_rim = jnp.column_stack([height, friction * (mu * height / (t + 1e-300))[:, None]])
        nearest = jnp.where(
            (t <= mu * normal)[:, None], jnp.column_stack([normal, friction]), on_rim
        )
        return (jnp.linalg.norm(r - nearest) > ACCEPTED * jnp.maximum(1, jnp.linalg.norm(b))) & (
            state[-1] < 200
        )

    phi = lambda r, pushed, kappa: r - in_blocks(project, r - pushed, kappa).ravel()
    error = lambda r, rho: jnp.linalg.norm(phi(r, rho * (A @ r + c), 0.0))

    def step(state: tuple) -> tuple:
        r, centre, alpha, tries, steps = state
        rho, identity = alpha ** (-3 / 8), jnp.eye(len(b))
        reference = error(centre, rho)
        kappa = 0.3 * reference / jnp.sqrt(mask.sum())
        pushed = lambda r: rho * (A @ r + c + alpha * (r - centre))
        slopes = in_blocks(jax.jacfwd(project), r - pushed(r), kappa)
        inner = (identity - rho * (A + alpha * identity)).reshape(contacts, 3, -1)
        r -= jnp.linalg.solve(
            identity - (slopes @ inner).reshape(W.shape), phi(r, pushed(r), kappa)
        )
        accepted = jnp.linalg.norm(phi(r, pushed(r), kappa)) <= 0.7 * reference
        rejected = ~accepted & (tries == 6)
        lower = jnp.minimum(alpha * 0.2 ** (1 / tries), jnp.where(tries == 1, error(r, 1.0), 10))
        alpha = jnp.clip(
            jnp.where(accepted, lower, jnp.where(rejected, 10 * alpha, alpha)), 1e-10, 10
        )
        r, centre = jnp.where(rejected, centre, r), jnp.where(accepted, r, centre)
        return r, centre, alpha, jnp.where(accepted | rejected, 1, tries + 1), steps + 1

    r = jnp.where(keep, guess, 0) / (size * scale)
    alpha = jnp.clip(0.1 * error(r, 1.0), 1e-10, 0.1)
    return size * scale * lax.while_loop(unfinished, step, (r, r, alpha, 1, 0))[0]


def pinocchio_admm(W: Floats, b: Floats, mu: Floats, mask: Floats) -> Callable[[Floats], Floats]:
    """Pinocchio's ADMM on the contacts that are present. What is set up here is not timed."""
    import pinocchio

    keep, model = np.repeat(mask, 3), pinocchio.Model()
    contacts, states = pinocchio.StdVec_ConstraintModel(), pinocchio.StdVec_ConstraintData()
    for friction in mu[np.flatnonzero(mask)]:
        point = pinocchio.PointContactConstraintModel(model)
        point.setFriction(friction)
        contacts.append(contact := pinocchio.ConstraintModel(point))
        states.append(contact.createData())
    rows = np.flatnonzero(keep).reshape(-1, 3)[:, [1, 2, 0]].ravel()  # it has the normal last
    matrix, free = (W + W.T)[np.ix_(rows, rows)] / 2, b[rows]
    settings, solver = pinocchio.ADMMSolverSettings(), pinocchio.ADMMConstraintSolver()
    settings.max_iterations, settings.solve_ncp = 10_000, True
    settings.absolute_feasibility_tol = settings.absolute_complementarity_tol = ACCEPTED / 10
    settings.relative_feasibility_tol = settings.relative_complementarity_tol = 1e-14

    def solve(guess: Floats) -> Floats:
        result, impulse = pinocchio.ADMMSolverResult(), np.zeros(len(b))
        if guess.any():
            result.setConstraintImpulseGuess(guess[rows])
        solver.solve(
            pinocchio.DelassusOperatorDense(matrix), free, contacts, states, settings, result
        )
        impulse[rows] = result.retrieveConstraintImpulses()
        return impulse

    return solve

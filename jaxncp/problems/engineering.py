"""Published models of traffic, lubrication and elasticity."""

import jax
import jax.numpy as jnp
import numpy as np

from .example import MCPLIB, Model, like, make_model, matvec, require_size

# fmt: off
_BERTSEKAS_SOLUTION = (
    0, 0, 0.01411830979, 0.1441847915, 0.1036573186, 0.1, 0.2, 0.2858816902, 0.2558152085,
    0.3963426814, 37.62698739, 38.13104212, 43.02327643, 46.74117415, 46.08038623,
)
# fmt: on


def bertsekas() -> Model:
    """Traffic on a ring road, n = 15.

    For five journeys, the unknowns are the flows x on the long way round, the flows z on the
    short way and the travel times y, which are free.
    """
    gamma = 0.5
    demand = (0.1, 0.2, 0.3, 0.4, 0.5)

    def delay(flow: jax.Array) -> jax.Array:
        return 1 + flow + flow**2

    def F(unknowns: jax.Array) -> jax.Array:
        x, z, y = jnp.split(unknowns, 3)
        x1, x2, x3, x4 = (jnp.roll(x, -k) for k in (1, 2, 3, 4))
        z1, z4 = (jnp.roll(z, -k) for k in (1, 4))
        long_way = (
            (2 + 2 * gamma) * delay(x)
            + gamma * delay(x3 + x4)
            + 2 * gamma * (delay(x3) + delay(x4))
            + delay(x + x4)
            + delay(x + x1)
            + 10 * (delay(x + x3 + x4) + delay(x + x1 + x4) + delay(x + x1 + x2))
        )
        short_way = (
            (3 + 2 * gamma) * delay(z)
            + 3 * gamma * delay(z1)
            + 10 * (delay(z + z1) + delay(z + z4))
        )
        return jnp.concatenate([long_way - y, short_way - y, x + z - like(x, demand)])

    flows_and_times = [(0, 0), (0.5, 0.5), (100, 100), (0, 100), (0, 1)]
    return make_model(
        "bertsekas",
        F,
        starts=np.repeat(flows_and_times, [10, 5], axis=1),
        solutions=[_BERTSEKAS_SOLUTION],
        lower=np.repeat([0, -np.inf], [10, 5]),
        source=MCPLIB,
    )


def ehl_kost() -> Model:
    """Kostreva's elastohydrodynamic lubrication of a line contact, n = 101.

    The first unknown is a free offset of the film's thickness, paired with the balance of load.
    The others are the pressures at 100 nodes, paired with Reynolds's equation.
    """
    size, h, alpha, speed = 100, 0.05, 2.832, 6.057
    nodes = np.arange(size + 1)
    midpoints = nodes + 0.5
    weights = np.where((nodes == 0) | (nodes == size), 0.5, 1.0)
    distance = (nodes - midpoints[:, None]) * h
    elasticity = weights * distance * np.log(np.abs(distance)) / np.pi
    rigid_gap = (midpoints * h - 3) ** 2 + 1

    def F(x: jax.Array) -> jax.Array:
        offset, pressure = x[0], x[1:]
        padded = jnp.pad(pressure, (2, 1))
        before, here, after = padded[:-2], padded[1:-1], padded[2:]
        film = like(x, rigid_gap) + offset + matvec(elasticity, after - before)
        flow = film**3 * (after - here) * jnp.exp(-alpha * (after + here) / 2)
        load = 1 - 2 * h / np.pi * jnp.sum(like(x, weights) * here)
        return jnp.append(load, speed / h * jnp.diff(film) - jnp.diff(flow) / h**2)

    return make_model(
        "ehl_kost",
        F,
        starts=[np.append(1.6, np.maximum(0, 1 - np.abs(nodes[1:] * h - 2) / 2))],
        lower=np.append(-np.inf, np.zeros(size)),
        source=f"Kostreva (1984); {MCPLIB}",
    )


def obstacle(m: int = 7) -> Model:
    """A loaded membrane between two obstacles, on an m × m grid: linear, with two-sided bounds.

    The unknowns are its heights, row by row, so n = m². The source has m = 50.
    """
    require_size("m", m)
    h = 1 / (m + 1)
    grid = h * np.arange(1, m + 1)
    wave = np.outer(np.sin(9.2 * grid), np.sin(9.3 * grid)).ravel()

    def F(x: jax.Array) -> jax.Array:
        v = jnp.pad(x.reshape(m, m), 1)
        neighbours = v[:-2, 1:-1] + v[2:, 1:-1] + v[1:-1, :-2] + v[1:-1, 2:]
        return 4 * x - neighbours.ravel() - h**2

    return make_model(
        f"obstacle{m}",
        F,
        starts=[np.maximum(0, wave**3)],
        lower=wave**3,
        upper=wave**2 + 0.2,
        source=MCPLIB,
    )

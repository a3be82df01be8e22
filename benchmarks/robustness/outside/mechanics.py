"""Solids, fluids, orbits and linkages, in SI units. The numbers are ours unless credited."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .model import Model, root, root_or_bound


def hertz_contact() -> Model:
    """A plate rests on five uneven steel balls by Hertz's law: their forces, and its descent."""
    gap, stiffness = np.array([0, 2e-6, 5e-6, 2e-5, 4e-5]), 4 / 3 * 1.15e11 * 0.005**0.5
    F = lambda x: jnp.append((x[:5] / stiffness) ** (2 / 3) + gap - x[5], x[:5].sum() - 500)
    forces = lambda descent: stiffness * np.maximum(descent - gap, 0) ** 1.5
    descent = root(lambda descent: forces(descent).sum() - 500, 0, 1e-3)
    return Model(F, [*[100] * 5, 0], [*forces(descent), descent], typical=100)


def catenary() -> Model:
    """The horizontal tension of a catenary of 305 m and 15 N/m across a span of 300 m."""
    F = lambda tension: 305 - 2 * tension / 15 * jnp.sinh(15 * 300 / (2 * tension))
    return Model(F, 15 * 305, 15 * 150 / root(lambda u: np.sinh(u) / u - 305 / 300, 0.01, 5))


def kepler() -> Model:
    """Kepler's equation for the eccentric anomaly of Halley's comet, soon after perihelion."""
    F = lambda E, xp=jnp: E - 0.967 * xp.sin(E) - 0.02
    return Model(F, 0.02, root(lambda E: F(E, np), 0, np.pi), lower=-np.inf)


def colebrook() -> Model:
    """Colebrook's friction factor at a Reynolds number of 200,000."""
    F = lambda f: -2 * jnp.log10(1e-4 / 3.7 + 2.51 / (2e5 * jnp.sqrt(f))) - 1 / jnp.sqrt(f)
    return Model(F, 0.02, root(lambda u: 10 ** (-u / 2) - 1e-4 / 3.7 - 2.51 * u / 2e5, 1, 20) ** -2)


def check_valves() -> Model:
    """Four reservoirs feed a junction by Hazen and Williams's law: the flows, and its head."""
    level, length = np.array([120, 112, 105, 80]), np.array([2000, 1500, 800, 500])
    resistance = 10.67 * length / (130**1.852 * np.array([0.3, 0.25, 0.15, 0.2]) ** 4.87)
    F = lambda x: jnp.append(resistance * x[:4] ** 1.852 + x[4] - level, x[:4].sum() - 0.25)
    flows = lambda head: (np.maximum(level - head, 0) / resistance) ** (1 / 1.852)
    head = root(lambda head: flows(head).sum() - 0.25, 0, 120)
    lower = [0, 0, 0, 0, -np.inf]
    return Model(F, [*[0.0625] * 4, 100], [*flows(head), head], lower, typical=0.05)


def return_map() -> Model:
    """The plastic strain at four points, by von Mises's yield rule with Voce's hardening."""
    trial = np.array([1.8e8, 2.6e8, 6e8, 2.5e9])

    def slack(strain: Any, trial: Any, xp: Any) -> Any:
        return 2.5e8 + 2e8 * (1 - xp.exp(-60 * strain)) - (trial - 3 * 8e10 * strain)

    answer = [root_or_bound(lambda strain, t=t: slack(strain, t, np), 0, 1) for t in trial]
    return Model(lambda x: slack(x, trial, jnp), np.zeros(4), answer, typical=1e-4)


def four_bar_linkage() -> Model:
    """The place of the joint between coupler and rocker in Grashof's crank-rocker linkage."""
    crank, pivot, coupler, rocker = 0.04 * np.exp(0.7j), 0.1, 0.12, 0.08

    def F(x: Any) -> Any:
        ends = np.array([[crank.real, crank.imag], [pivot, 0]])
        return ((x - ends) ** 2).sum(axis=1) - np.array([coupler, rocker]) ** 2

    diagonal = abs(pivot - crank)
    angle = np.arccos((coupler**2 + diagonal**2 - rocker**2) / (2 * coupler * diagonal))
    joint = crank + coupler * (pivot - crank) / diagonal * np.exp([1j * angle, -1j * angle])
    return Model(F, [pivot, rocker], np.c_[joint.real, joint.imag], lower=-np.inf)


MODELS = hertz_contact, catenary, kepler, colebrook, check_valves, return_map, four_bar_linkage

"""Operating points of circuits, in SI units. The numbers are ours unless credited."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import lambertw

from .model import Model, real_roots, root, root_or_bound

THERMAL = 0.026
"""The thermal voltage kT/q at room temperature."""


def diode_on_mains() -> Model:
    """Shockley's diode feeds a resistor from the peak of the mains. The unknown is the output."""
    F = lambda v: 1e-12 * jnp.expm1((325 - v) / THERMAL) - v / 1000
    answer = root(lambda v: v + THERMAL * np.log1p(v / 1000 / 1e-12) - 325, 0, 325)
    return Model(F, 324.4, answer, lower=-np.inf)


def _ebers_moll(source: float, r_base: float, r_collector: float, r_emitter: float) -> Model:
    """A common-emitter stage on 12 V. The unknowns are the base, collector and emitter voltages."""

    def currents(v_be: Any, v_bc: Any, xp: Any) -> tuple[Any, Any]:
        forward, reverse = 1e-14 * xp.expm1(v_be / THERMAL), 1e-14 * xp.expm1(v_bc / THERMAL)
        return forward / 150 + reverse / 3, forward - reverse - reverse / 3

    def F(v: Any) -> Any:
        base, collector = currents(v[0] - v[2], v[0] - v[1], jnp)
        resistors = (v - np.array([source, 12, 0])) / np.array([r_base, r_collector, r_emitter])
        return resistors + jnp.array([base, collector, -base - collector])

    def nodes(v_be: float, v_bc: float) -> np.ndarray:
        i_b, i_c = currents(v_be, v_bc, np)
        return np.array([source - r_base * i_b, 12 - r_collector * i_c, r_emitter * (i_b + i_c)])

    def given(v_be: float) -> np.ndarray:
        return nodes(v_be, root(lambda v_bc: nodes(v_be, v_bc) @ [1, -1, 0] - v_bc, -20, 1))

    answer = given(root(lambda v_be: given(v_be) @ [1, 0, -1] - v_be, 0.3, 0.75))
    return Model(F, [0.7, 6, 0], answer, lower=-np.inf)


def transistor_amplifier() -> Model:
    """The transistor of Ebers and Moll in its active region."""
    return _ebers_moll(2.1, 8200, 3900, 1000)


def transistor_switch() -> Model:
    """The transistor of Ebers and Moll in saturation."""
    return _ebers_moll(5, 10_000, 1000, 10)


def diode_bridge() -> Model:
    """Graetz's bridge on 17 V behind 2 Ω. The unknowns are the source's two ends and the output."""
    diode = lambda v, xp=jnp: 1e-9 * xp.expm1(v / (1.8 * THERMAL))

    def F(v: Any) -> Any:
        a, b, out = v
        source = (17 - (a - b)) / 2
        return jnp.array(
            [
                diode(a - out) - diode(-a) - source,
                diode(b - out) - diode(-b) + source,
                out / 100 - diode(a - out) - diode(b - out),
            ]
        )

    # By symmetry two diodes share one forward drop, and the other two pass their leakage.
    output = lambda drop: 100 * (diode(drop, np) - 1e-9)
    drop = root(lambda d: output(d) + 2 * d + 2 * (diode(d, np) + 1e-9) - 17, 0, 1)
    return Model(F, [0, 0, 0], [output(drop) + drop, -drop, output(drop)], lower=-np.inf)


def zener_regulator() -> Model:
    """A Zener diode with exponential breakdown at 5.1 V holds the voltage across a load."""
    F = lambda v, xp=jnp: (v - 12) / 470 + v / 1000 + 5e-3 * xp.exp((v - 5.1) / 0.05)
    return Model(F, 5, root(lambda v: F(v, np), 0, 6))


def tunnel_diode() -> Model:
    """The bistable circuit of Chua, Desoer and Kuh with its usual numbers, in V, mA and kΩ."""
    curve = np.array([83.72, -226.31, 229.62, -103.79, 17.76, 0])
    F = lambda x: jnp.array([jnp.polyval(curve, x[0]) - x[1], 1.5 * x[1] + x[0] - 1.2])
    v = real_roots(np.polyadd(1.5 * curve, [1, -1.2]))
    return Model(F, [0, 0], np.c_[v, (1.2 - v) / 1.5], lower=-np.inf)


def solar_strings() -> Model:
    """Three single-diode panels charge a battery through ideal blocking diodes. One is in shade."""
    light = np.array([8.2, 5.5, 0.05])

    def excess(i: Any, v: Any, light: Any, xp: Any) -> Any:
        junction = v + 0.3 * i
        return i - light + 1e-9 * xp.expm1(junction / 1.6) + junction / 300

    F = lambda x: jnp.append(excess(x[:3], x[3], light, jnp), x[3] - 27 - 0.2 * x[:3].sum())
    one = lambda v, light: root_or_bound(lambda i: excess(i, v, light, np), 0, 9)
    currents = lambda v: [one(v, each) for each in light]
    v = root(lambda v: v - 27 - 0.2 * sum(currents(v)), 27, 35)
    return Model(F, [*light, 27], [*currents(v), v], typical=1)


def mosfet_inverter() -> Model:
    """The square law of Shichman and Hodges, with a resistor as load and the input high."""
    gain, overdrive, load = 2e-4, 5 - 0.7, 47e3

    def F(v: Any) -> Any:
        drain = gain * jnp.where(v < overdrive, overdrive * v - v**2 / 2, overdrive**2 / 2)
        return drain - (5 - v) / load

    answer = real_roots([-gain / 2, gain * overdrive + 1 / load, -5 / load])[0]
    return Model(F, 2.5, answer, upper=5)


def widlar_source() -> Model:
    """The output of Widlar's current source, for a reference of 1 mA."""
    F = lambda i: 12e3 * i - THERMAL * jnp.log(1e-3 / i)
    return Model(F, 1e-3, THERMAL / 12e3 * lambertw(1e-3 * 12e3 / THERMAL).real)


MODELS = (
    *(diode_on_mains, transistor_amplifier, transistor_switch, diode_bridge, zener_regulator),
    *(tunnel_diode, solar_strings, mosfet_inverter, widlar_source),
)

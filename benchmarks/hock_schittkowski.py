"""Programs of Hock and Schittkowski, *Test examples for nonlinear programming codes* (1981).

Each has its number there, its start and its least cost. As in the book, inequalities are `≥ 0`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax.numpy import cos, exp, log, sin
from numpy import inf, pi, sqrt


class Program(NamedTuple):
    """Its functions take the entries of x as separate arguments, and the constraints are lists."""

    start: list[float]
    optimum: float
    cost: Callable[..., Any]
    eq: Callable[..., list] | None = None
    ge: Callable[..., list] | None = None
    lower: Any = -inf
    upper: Any = inf


def _banana(a: Any, b: Any) -> Any:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _powers(a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    return (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6


def _squares(a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    return (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2


def _sphere(a: Any, b: Any, c: Any, d: Any, e: Any) -> list:
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _box(a: Any, b: Any, c: Any, *_: Any) -> Any:
    return -a * b * c


R2, R3 = sqrt(2), sqrt(3)
_ARC, _ARC8 = 0.50973968, 0.98279372  # arcsin of √(1/4.2) and of √(5/7.2)

# fmt: off
PROGRAMS = {
    1: Program([-2, 1], 0, _banana, lower=[-inf, -1.5]),
    2: Program([-2, 1], 0.0504261879, _banana, lower=[-inf, 1.5]),
    3: Program([10, 1], 0, lambda a, b: b + 1e-5 * (b - a)**2, lower=[-inf, 0]),
    4: Program([1.125, 0.125], 8 / 3, lambda a, b: (a + 1)**3 / 3 + b, lower=[1, 0]),
    5: Program([0, 0], -R3 / 2 - pi / 3,
        lambda a, b: sin(a + b) + (a - b)**2 - 1.5*a + 2.5*b + 1, lower=[-1.5, -3], upper=[4, 3]),
    6: Program([-1.2, 1], 0, lambda a, b: (1 - a)**2, lambda a, b: [10 * (b - a**2)]),
    7: Program([2, 2], -R3, lambda a, b: log(1 + a**2) - b,
        lambda a, b: [(1 + a**2)**2 + b**2 - 4]),
    8: Program([2, 1], -1, lambda a, b: -1.0, lambda a, b: [a**2 + b**2 - 25, a*b - 9]),
    9: Program([0, 0], -0.5, lambda a, b: sin(pi * a / 12) * cos(pi * b / 16),
        lambda a, b: [4*a - 3*b]),
    10: Program([-10, 10], -1, lambda a, b: a - b, ge=lambda a, b: [-3*a**2 + 2*a*b - b**2 + 1]),
    11: Program([4.9, 0.1], -8.498464223, lambda a, b: (a - 5)**2 + b**2 - 25,
        ge=lambda a, b: [b - a**2]),
    12: Program([0, 0], -30, lambda a, b: a**2 / 2 + b**2 - a*b - 7*a - 7*b,
        ge=lambda a, b: [25 - 4*a**2 - b**2]),
    13: Program([-2, -2], 1, lambda a, b: (a - 2)**2 + b**2,
        ge=lambda a, b: [(1 - a)**3 - b], lower=0),
    14: Program([2, 2], 9 - 2.875 * sqrt(7), lambda a, b: (a - 2)**2 + (b - 1)**2,
        lambda a, b: [a - 2*b + 1], lambda a, b: [1 - a**2 / 4 - b**2]),
    15: Program([-2, 1], 306.5, _banana, ge=lambda a, b: [a*b - 1, a + b**2], upper=[0.5, inf]),
    16: Program([-2, 1], 0.25, _banana, ge=lambda a, b: [a + b**2, a**2 + b],
        lower=[-0.5, -inf], upper=[0.5, 1]),
    17: Program([-2, 1], 1, _banana, ge=lambda a, b: [b**2 - a, a**2 - b],
        lower=[-0.5, -inf], upper=[0.5, 1]),
    18: Program([2, 2], 5, lambda a, b: 0.01 * a**2 + b**2,
        ge=lambda a, b: [a*b - 25, a**2 + b**2 - 25], lower=[2, 0], upper=50),
    19: Program([20.1, 5.84], -6961.81381, lambda a, b: (a - 10)**3 + (b - 20)**3,
        ge=lambda a, b: [(a - 5)**2 + (b - 5)**2 - 100, 82.81 - (b - 5)**2 - (a - 6)**2],
        lower=[13, 0], upper=100),
    20: Program([-2, 1], 81.5 - 25 * R3, _banana,
        ge=lambda a, b: [a + b**2, a**2 + b, a**2 + b**2 - 1],
        lower=[-0.5, -inf], upper=[0.5, inf]),
    21: Program([-1, -1], -99.96, lambda a, b: 0.01 * a**2 + b**2 - 100,
        ge=lambda a, b: [10*a - b - 10], lower=[2, -50], upper=50),
    22: Program([2, 2], 1, lambda a, b: (a - 2)**2 + (b - 1)**2,
        ge=lambda a, b: [2 - a - b, b - a**2]),
    23: Program([3, 1], 2, lambda a, b: a**2 + b**2,
        ge=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9*a**2 + b**2 - 9, a**2 - b, b**2 - a],
        lower=-50, upper=50),
    24: Program([1, 0.5], -1, lambda a, b: ((a - 3)**2 - 9) * b**3 / (27 * R3),
        ge=lambda a, b: [a / R3 - b, a + R3*b, 6 - a - R3*b], lower=0),
    26: Program([-2.6, 2, 2], 0, lambda a, b, c: (a - b)**2 + (b - c)**4,
        lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Program([2, 2, 2], 0.04, lambda a, b, c: 0.01 * (a - 1)**2 + (b - a**2)**2,
        lambda a, b, c: [a + c**2 + 1]),
    28: Program([-4, 1, 1], 0, lambda a, b, c: (a + b)**2 + (b + c)**2,
        lambda a, b, c: [a + 2*b + 3*c - 1]),
    29: Program([1, 1, 1], -16 * R2, _box, ge=lambda a, b, c: [48 - a**2 - 2*b**2 - 4*c**2]),
    30: Program([1, 1, 1], 1, lambda a, b, c: a**2 + b**2 + c**2,
        ge=lambda a, b, c: [a**2 + b**2 - 1], lower=[1, -10, -10], upper=10),
    31: Program([1, 1, 1], 6, lambda a, b, c: 9*a**2 + b**2 + 9*c**2,
        ge=lambda a, b, c: [a*b - 1], lower=[-10, 1, -10], upper=[10, 10, 1]),
    32: Program([0.1, 0.7, 0.2], 1, lambda a, b, c: (a + 3*b + c)**2 + 4 * (a - b)**2,
        lambda a, b, c: [1 - a - b - c], lambda a, b, c: [6*b + 4*c - a**3 - 3], lower=0),
    33: Program([0, 0, 3], R2 - 6, lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c,
        ge=lambda a, b, c: [c**2 - b**2 - a**2, a**2 + b**2 + c**2 - 4],
        lower=0, upper=[inf, inf, 5]),
    34: Program([0, 1.05, 2.9], -0.834032445, lambda a, b, c: -a,
        ge=lambda a, b, c: [b - exp(a), c - exp(b)], lower=0, upper=[100, 100, 10]),
    35: Program([0.5, 0.5, 0.5], 1 / 9,
        lambda a, b, c: 9 - 8*a - 6*b - 4*c + 2*a**2 + 2*b**2 + c**2 + 2*a*b + 2*a*c,
        ge=lambda a, b, c: [3 - a - b - 2*c], lower=0),
    36: Program([10, 10, 10], -3300, _box, ge=lambda a, b, c: [72 - a - 2*b - 2*c],
        lower=0, upper=[20, 11, 42]),
    37: Program([10, 10, 10], -3456, _box,
        ge=lambda a, b, c: [72 - a - 2*b - 2*c, a + 2*b + 2*c], lower=0, upper=42),
    38: Program([-3, -1, -3, -1], 0,
        lambda a, b, c, d: _banana(a, b) + 90 * (d - c**2)**2 + (1 - c)**2
            + 10.1 * ((b - 1)**2 + (d - 1)**2) + 19.8 * (b - 1) * (d - 1), lower=-10, upper=10),
    39: Program([2, 2, 2, 2], -1, lambda a, b, c, d: -a,
        lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Program([0.8] * 4, -0.25, lambda a, b, c, d: -a*b*c*d,
        lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    41: Program([2, 2, 2, 2], 52 / 27, lambda a, b, c, d: 2 - a*b*c,
        lambda a, b, c, d: [a + 2*b + 2*c - d], lower=0, upper=[1, 1, 1, 2]),
    42: Program([1, 1, 1, 1], 28 - 10 * R2,
        lambda a, b, c, d: (a - 1)**2 + (b - 2)**2 + (c - 3)**2 + (d - 4)**2,
        lambda a, b, c, d: [a - 2, c**2 + d**2 - 2]),
    43: Program([0, 0, 0, 0], -44,
        lambda a, b, c, d: a**2 + b**2 + 2*c**2 + d**2 - 5*a - 5*b - 21*c + 7*d,
        ge=lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2*b**2 - c**2 - 2*d**2 + a + d,
            5 - 2*a**2 - b**2 - c**2 - 2*a + b + d]),
    44: Program([0, 0, 0, 0], -15, lambda a, b, c, d: a - b - c - a*c + a*d + b*c - b*d,
        ge=lambda a, b, c, d: [
            8 - a - 2*b, 12 - 4*a - b, 12 - 3*a - 4*b, 8 - 2*c - d, 8 - c - 2*d, 5 - c - d],
        lower=0),
    45: Program([2] * 5, 1, lambda a, b, c, d, e: 2 - a*b*c*d*e / 120,
        lower=0, upper=[1, 2, 3, 4, 5]),
    46: Program([R2 / 2, 1.75, 0.5, 2, 2], 0, _powers,
        lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    47: Program([2, R2, -1, 2 - R2, 0.5], 0,
        lambda a, b, c, d, e: (a - b)**2 + (b - c)**3 + (c - d)**4 + (d - e)**4,
        lambda a, b, c, d, e: [a + b**2 + c**3 - 3, b - c**2 + d - 1, a*e - 1]),
    48: Program([3, 5, -3, 2, -2], 0, lambda a, b, c, d, e: (a - 1)**2 + (b - c)**2 + (d - e)**2,
        lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3]),
    49: Program([10, 7, 2, -3, 0.8], 0, _powers,
        lambda a, b, c, d, e: [a + b + c + 4*d - 7, c + 5*e - 6]),
    50: Program([35, -31, 11, 5, -5], 0,
        lambda a, b, c, d, e: (a - b)**2 + (b - c)**2 + (c - d)**4 + (d - e)**2,
        lambda a, b, c, d, e: [a + 2*b + 3*c - 6, b + 2*c + 3*d - 6, c + 2*d + 3*e - 6]),
    51: Program([2.5, 0.5, 2, -1, 0.5], 0, lambda *x: (x[0] - x[1])**2 + _squares(*x),
        lambda a, b, c, d, e: [a + 3*b - 4, c + d - 2*e, b - e]),
    52: Program([2] * 5, 1859 / 349, lambda *x: (4*x[0] - x[1])**2 + _squares(*x),
        lambda a, b, c, d, e: [a + 3*b, c + d - 2*e, b - e]),
    53: Program([2] * 5, 176 / 43, lambda *x: (x[0] - x[1])**2 + _squares(*x),
        lambda a, b, c, d, e: [a + 3*b, c + d - 2*e, b - e], lower=-10, upper=10),
    56: Program([1, 1, 1, _ARC, _ARC, _ARC, _ARC8], -3.456, _box,
        lambda a, b, c, d, e, f, g: [
            a - 4.2 * sin(d)**2, b - 4.2 * sin(e)**2, c - 4.2 * sin(f)**2,
            a + 2*b + 2*c - 7.2 * sin(g)**2]),
    60: Program([2, 2, 2], 0.03256820025, lambda a, b, c: (a - 1)**2 + (a - b)**2 + (b - c)**4,
        lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * R2], lower=-10, upper=10),
    61: Program([0, 0, 0], -143.6461422,
        lambda a, b, c: 4*a**2 + 2*b**2 + 2*c**2 - 33*a + 16*b - 24*c,
        lambda a, b, c: [3*a - 2*b**2 - 7, 4*a - c**2 - 11]),
    62: Program([0.7, 0.2, 0.1], -26272.51448,
        lambda a, b, c: -32.174 * (255 * log((a + b + c + 0.03) / (0.09*a + b + c + 0.03))
            + 280 * log((b + c + 0.03) / (0.07*b + c + 0.03))
            + 290 * log((c + 0.03) / (0.13*c + 0.03))),
        lambda a, b, c: [a + b + c - 1], lower=0, upper=1),
    63: Program([2, 2, 2], 961.7151721, lambda a, b, c: 1000 - a**2 - 2*b**2 - c**2 - a*b - a*c,
        lambda a, b, c: [8*a + 14*b + 7*c - 56, a**2 + b**2 + c**2 - 25], lower=0),
    64: Program([1, 1, 1], 6299.842428,
        lambda a, b, c: 5*a + 50000 / a + 20*b + 72000 / b + 10*c + 144000 / c,
        ge=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], lower=1e-5),
    65: Program([-5, 5, 0], 0.9535288567,
        lambda a, b, c: (a - b)**2 + (a + b - 10)**2 / 9 + (c - 5)**2,
        ge=lambda a, b, c: [48 - a**2 - b**2 - c**2], lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5]),
    66: Program([0, 1.05, 2.9], 0.5181632741, lambda a, b, c: 0.2*c - 0.8*a,
        ge=lambda a, b, c: [b - exp(a), c - exp(b)], lower=0, upper=[100, 100, 10]),
    71: Program([1, 5, 5, 1], 17.0140173, lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40], lambda a, b, c, d: [a*b*c*d - 25],
        lower=1, upper=5),
    72: Program([1, 1, 1, 1], 727.67937, lambda *x: 1 + sum(x),
        ge=lambda a, b, c, d: [
            0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
            0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d],
        lower=0.001, upper=[4e5, 3e5, 2e5, 1e5]),
    74: Program([0, 0, 0, 0], 5126.4981, lambda a, b, c, d: 3*a + 1e-6*a**3 + 2*b + 2e-6 / 3 * b**3,
        lambda a, b, c, d: [
            1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
            1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
            1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8],
        lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
        lower=[0, 0, -0.55, -0.55], upper=[1200, 1200, 0.55, 0.55]),
    76: Program([0.5] * 4, -4.681818181,
        lambda a, b, c, d: a**2 + b**2 / 2 + c**2 + d**2 / 2 - a*c + c*d - a - 3*b + c - d,
        ge=lambda a, b, c, d: [5 - a - 2*b - c - d, 4 - 3*a - b - 2*c + d, b + 4*c - 1.5], lower=0),
    77: Program([2] * 5, 0.24150513, lambda *x: (x[0] - 1)**2 + _powers(*x),
        lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * R2, b + c**4 * d**2 - 8 - R2]),
    78: Program([-2, 1.5, 2, -1, -1], -2.91970041, lambda a, b, c, d, e: a*b*c*d*e, _sphere),
    79: Program([2] * 5, 0.0787768209,
        lambda a, b, c, d, e: (a - 1)**2 + (a - b)**2 + (b - c)**2 + (c - d)**4 + (d - e)**4,
        lambda a, b, c, d, e: [
            a + b**2 + c**3 - 2 - 3 * R2, b - c**2 + d + 2 - 2 * R2, a*e - 2]),
    80: Program([-2, 2, 2, -1, -1], 0.0539498478, lambda a, b, c, d, e: exp(a*b*c*d*e), _sphere,
        lower=[-2.3] * 2 + [-3.2] * 3, upper=[2.3] * 2 + [3.2] * 3),
    100: Program([1, 2, 0, 4, 0, 1, 1], 680.6300573,
        lambda a, b, c, d, e, f, g: (a - 10)**2 + 5 * (b - 12)**2 + c**4 + 3 * (d - 11)**2
            + 10*e**6 + 7*f**2 + g**4 - 4*f*g - 10*f - 8*g,
        ge=lambda a, b, c, d, e, f, g: [
            127 - 2*a**2 - 3*b**4 - c - 4*d**2 - 5*e, 282 - 7*a - 3*b - 10*c**2 - d + e,
            196 - 23*a - b**2 - 6*f**2 + 8*g, -4*a**2 - b**2 + 3*a*b - 2*c**2 - 5*f + 11*g]),
    106: Program([5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.248, lambda *x: sum(x[:3]),
        ge=lambda a, b, c, d, e, f, g, h: [
            1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
            a*f - 833.33252*d - 100*a + 83333.333, b*g - 1250*e - b*d + 1250*d,
            c*h - 1250000 - c*e + 2500*e],
        lower=[100, 1000, 1000] + [10] * 5, upper=[10000] * 3 + [1000] * 5),
}
# fmt: on

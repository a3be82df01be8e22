"""Linear complementarity problems from the literature, each built to trouble some method."""

import numpy as np

from .example import LCP, Floats, require_size

_PAPER = "Dussault, Frappier and Gilbert, Polyhedral Newton-min algorithms (hal-02306526v2)"


def murty(n: int) -> LCP:
    """Murty's problem: M has 1 on the diagonal and 2 below it. Newton-min takes n steps."""
    M = _murty_matrix(n)
    return LCP(f"murty{n}", M, -np.ones(n), np.zeros(n), np.eye(n)[0], "Murty (1978)")


def fathi(n: int) -> LCP:
    """Fathi's positive definite problem, M = L Lᵀ with L from `murty`."""
    L = _murty_matrix(n)
    return LCP(f"fathi{n}", L @ L.T, -np.ones(n), np.zeros(n), np.eye(n)[0], "Fathi")


def ben_gharbia_gilbert(n: int) -> LCP:
    """Ben Gharbia and Gilbert's P-matrix problem, on which Newton-min cycles, for n ≥ 3.

    With S the cyclic shift downwards, M is I + 2S for odd n and I + (4/3)S + ½S² for even n.
    """
    require_size("n", n, least=3)
    identity = np.eye(n)
    S = np.roll(identity, 1, axis=0)
    M = identity + (2 * S if n % 2 else 4 / 3 * S + S @ S / 2)
    source = "Ben Gharbia and Gilbert (2012)"
    return LCP(f"ben_gharbia_gilbert{n}", M, np.ones(n), -identity[0], np.zeros(n), source)


def csizmadia(n: int) -> LCP:
    """Csizmadia's problem: M has 1 on the diagonal and −1 below it, so ‖M⁻¹‖ grows as 2ⁿ."""
    require_size("n", n)
    M = np.eye(n) - np.tri(n, k=-1)
    q = np.arange(n, dtype=np.float64)
    return LCP(f"csizmadia{n}", M, q, np.ones(n), np.zeros(n), "Csizmadia")


def uphill(mu: float = 3.0) -> LCP:
    """Counter-example 2.3 of the paper: at the start, a Newton-min direction can go uphill.

    The first index is tied there. With the default `mu`, giving it to F raises the merit.
    """
    return LCP(
        name="uphill",
        M=np.array([[1.0, mu], [0.0, 1.0]]),
        q=np.array([-mu, -2.0]),
        start=np.array([-2.0, 1.0]),
        solution=np.array([max(0.0, -mu), 2.0]),
        source=f"{_PAPER}, counter-example 2.3",
    )


def unsolvable() -> LCP:
    """Counter-example 3.3 of the paper, which is feasible and yet has no solution."""
    return LCP(
        name="unsolvable",
        M=np.array([[0.0, 1.0], [1.0, 0.0]]),
        q=np.array([1.0, -1.0]),
        start=np.array([-1.0, -2.0]),
        solution=None,
        source=f"{_PAPER}, counter-example 3.3",
    )


def _murty_matrix(n: int) -> Floats:
    require_size("n", n)
    return np.eye(n) + 2 * np.tri(n, k=-1)

"""A report on one point of a problem, for a person to read."""

import dataclasses
import itertools
import math
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from . import flatten, inputs, kinks
from .methods.stopping import nominal_tolerance
from .problem import Lanes

MAX_TIES = 12
"""Each tie doubles the matrices to examine."""

MAX_WORK = 1e10
"""The arithmetic allowed for that, which is a few seconds' worth."""

SHOWN = 5
"""The entries that a report names in each list."""


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. Print it for the report. Entries are named by their pytree paths.

    Attributes:
        residual: `‖H(x)‖∞`.
        is_solution: whether every row holds, to within the tolerance of the diagnosis.
        worst: the largest residuals, as `(name, H_i, F_i, G_i)`.
        at_lower, at_upper, free, degenerate, fixed: a partition of the entries. A degenerate one
            is on a bound with `F_i = 0`; a free one is on no bound.
        ties: the entries where H has a kink. At a solution these are the degenerate ones.
        condition: the condition number of the Newton matrix (2.2), with the ties on F.
        nm_regular: definition 2.1: that matrix is regular however the ties are assigned.
        qualified: the constraint qualification (3.1), however the ties are assigned. Like
            `nm_regular`, it is `None` if there are too many ties to decide, or values not finite.
        unique_derivative: whether x is a solution that is a differentiable function of the data.
    """

    residual: float
    is_solution: bool
    worst: tuple[tuple[str, float, float, float], ...]
    at_lower: tuple[str, ...]
    at_upper: tuple[str, ...]
    free: tuple[str, ...]
    degenerate: tuple[str, ...]
    fixed: tuple[str, ...]
    ties: tuple[str, ...]
    condition: float
    nm_regular: bool | None
    qualified: bool | None
    unique_derivative: bool

    def __repr__(self) -> str:
        verdict = "a solution" if self.is_solution else "not a solution"
        lines = [f"Residual {self.residual:.2e}: {verdict}.", "Worst rows:"]
        width = max((len(row[0]) for row in self.worst), default=0)
        lines += [
            f"  {n:<{width}}  H = {h: .2e}  F = {f: .2e}  G = {g: .2e}" for n, h, f, g in self.worst
        ]
        groups = {
            "At the lower bound": self.at_lower,
            "At the upper bound": self.at_upper,
            "Free": self.free,
            "Degenerate (on a bound, with F = 0)": self.degenerate,
            "Fixed": self.fixed,
            "Ties": () if self.ties == self.degenerate else self.ties,
        }
        for title, names in groups.items():
            more = f" and {len(names) - SHOWN} more" * (len(names) > SHOWN)
            lines += [f"{title}: {', '.join(names[:SHOWN])}{more}"] * bool(names)
        unknown = f"not decided, as {len(self.ties)} ties are too many to enumerate"
        if math.isnan(self.condition):
            unknown = "not decided, as a value or a slope is non-finite here"
        words = {True: "yes", False: "no", None: unknown}
        lines += [
            f"Condition number of the Newton system: {self.condition:.2e}",
            f"NM-regular (definition 2.1): {words[self.nm_regular]}",
            f"Constraint qualification (3.1): {words[self.qualified]}",
            textwrap.fill(f"Derivative: {self._derivative()}", 88, subsequent_indent="  "),
        ]
        return "\n".join(lines)

    def _derivative(self) -> str:
        if not self.is_solution:
            return "none, since only a solution has one."
        if self.unique_derivative:
            return "unique."
        if self.nm_regular is False:
            return (
                "not unique, as a Newton system is singular. jaxncp gives the one of least norm, "
                "which is exact for the quantities that all solutions share."
            )
        if self.degenerate:
            return "not unique, but one-sided. jaxncp keeps F = 0 on the degenerate rows."
        return "not decided."


def diagnose(
    F: Callable[..., Any],
    x: Any,
    *,
    G: Callable[..., Any] | None = None,
    args: tuple = (),
    lower: Any = 0.0,
    upper: Any = math.inf,
    tol: float | None = None,
    jacobian: Literal["forward", "reverse"] = "forward",
) -> Diagnosis:
    """Examine one point, such as the `x` of a solve that failed. It runs outside `jit`.

    The arguments are those of `solve`, but `tol` is the size below which a value counts as zero. By
    default that is ten times what a solve accepts, in proportion to the data.

    >>> report = diagnose(lambda x: {"price": x["price"] - 2.0}, {"price": 2.0})
    >>> report.free, report.unique_derivative
    (("x['price']",), True)
    """
    problem, layout = flatten.general_problem(F, x, G, args, lower, upper, jacobian)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(problem)):
        raise TypeError(
            "diagnose needs values: call it on one problem, outside jit, vmap and grad."
        )
    lanes = Lanes(jax.tree.map(lambda leaf: leaf[None], problem))
    point, jacobians = lanes.evaluate(lanes.x0), lanes.jacobians(lanes.x0)
    if not np.isfinite(jacobians.f).all() and np.isfinite(point.f).all():
        jacobians = lanes.inner_jacobians(lanes.x0)
    host: Callable[[Array], np.ndarray] = lambda array: np.asarray(array)[..., 0].astype(float)
    x, f, g, jf, jg = map(host, (point.x, point.f, point.g, jacobians.f, jacobians.g))
    low, high, h = map(host, (lanes.lower, lanes.upper, lanes.h(point)))
    sides = kinks.sides(point.f, point.g, lanes.lower, lanes.upper, "F")
    gap, sign, on_f = host(sides.gap), host(sides.sign), host(sides.on_f) > 0

    with np.errstate(invalid="ignore"):
        if tol is None:
            tol_f, tol_g = (_zero_level(*of, x, point.x.dtype) for of in ((f, jf), (g, jg)))
        else:
            tol_f = tol_g = np.full(len(x), float(inputs.nonnegative_scalar("tol", tol)))
        fixed = low == high
        on_lower, on_upper = np.abs(g - low) <= tol_g, np.abs(g - high) <= tol_g
        on_bound = (on_lower | on_upper) & ~fixed
        degenerate = on_bound & (np.abs(f) <= tol_f)
        holds = (g - low >= -tol_g) & (high - g >= -tol_g) & np.isfinite(f)
        holds &= ((f <= tol_f) | on_lower) & ((f >= -tol_f) | on_upper)
        tie = degenerate | (~fixed & ~holds & (np.abs(f - gap) <= np.minimum(tol_f, tol_g)))
    # Where a row holds, its side does not hang on comparing F with G, whose units may differ.
    on_f = np.where(holds, ~on_bound & ~fixed, on_f) | tie
    rows = _Rows(jf, jg, on_f, sign, float(np.finfo(point.x.dtype).eps))
    condition, regular, qualified = math.nan, None, None
    if all(np.isfinite(a).all() for a in (x, f, g, jf, jg)):
        condition = float(np.linalg.cond(rows.newton(on_f))) if len(x) else 1.0
        regular = rows.nm_regular(tie)
        kink = tie & ~degenerate & (sign * f < 0)
        qualified = rows.qualified(tie & ~kink, kink) if kink.any() else regular

    names = np.array(_names(layout), object)
    order = np.argsort(-np.nan_to_num(np.abs(h), nan=np.inf), kind="stable")[:SHOWN]
    return Diagnosis(
        residual=float(np.abs(h).max(initial=0)),
        is_solution=bool(holds.all()),
        worst=tuple((names[i], float(h[i]), float(f[i]), float(g[i])) for i in order),
        at_lower=tuple(names[on_bound & on_lower & ~degenerate]),
        at_upper=tuple(names[on_bound & ~on_lower & ~degenerate]),
        free=tuple(names[~on_bound & ~fixed]),
        degenerate=tuple(names[degenerate]),
        fixed=tuple(names[fixed]),
        ties=tuple(names[tie]),
        condition=condition,
        nm_regular=regular,
        qualified=qualified,
        unique_derivative=bool(holds.all() and regular and not degenerate.any()),
    )


def _names(layout: flatten.Layout) -> list[str]:
    return [
        f"x{path}" + (f"[{', '.join(map(str, index))}]" if index else "")
        for path, shape in zip(layout.paths(), layout.shapes, strict=True)
        for index in np.ndindex(shape)
    ]


def _zero_level(value: np.ndarray, slopes: np.ndarray, x: np.ndarray, dtype: Any) -> np.ndarray:
    """The size below which each row of a function counts as zero."""
    level = 10 * nominal_tolerance(dtype)
    change = level * (np.abs(x).max(initial=0) or 1)
    # An x that has run off to infinity would otherwise explain any value.
    most = level**0.5 * max(1, np.abs(value - slopes @ x).max(initial=0))
    return np.minimum(np.abs(slopes).max(axis=1, initial=0) * change, most)


@dataclasses.dataclass
class _Rows:
    """The gradients of F and G at the point, and the tests of regularity on them."""

    of_f: np.ndarray  # (n, n)
    of_g: np.ndarray  # (n, n)
    on_f: np.ndarray  # (n,)
    sign: np.ndarray  # (n,)
    eps: float

    def newton(self, on_f: np.ndarray) -> np.ndarray:
        return np.where(on_f[:, None], self.of_f, self.of_g)

    def nm_regular(self, tie: np.ndarray) -> bool | None:
        return self._for_all(tie, lambda on_f: self._independent(self.newton(on_f)))

    def qualified(self, tie: np.ndarray, kink: np.ndarray) -> bool | None:
        """(3.1b): independent equations, and a direction along them that raises each inequality."""
        from scipy.optimize import linprog

        raised = np.concatenate([(self.sign[:, None] * j)[kink] for j in (self.of_f, self.of_g)])

        def holds(on_f: np.ndarray) -> bool:
            equations = _unit_rows(self.newton(on_f)[~kink])
            rows = (-_unit_rows(raised), -np.ones(len(raised)), equations, np.zeros(len(equations)))
            feasible = linprog(np.zeros(len(kink)), *rows, bounds=(None, None)).success
            return bool(feasible) and self._independent(equations)

        return self._for_all(tie, holds)

    def _for_all(self, tie: np.ndarray, holds: Callable[[np.ndarray], bool]) -> bool | None:
        """Past the limit it tries the first few assignments, since one failure settles it."""
        allowed = max(min(2**MAX_TIES, int(MAX_WORK / max(len(tie), 1) ** 3)), 1)
        complete = 2 ** int(tie.sum()) <= allowed
        tried = itertools.islice(self._assignments(tie), allowed if complete else min(allowed, 16))
        return all(map(holds, tried)) and (complete or None)

    def _assignments(self, tie: np.ndarray) -> Iterator[np.ndarray]:
        for choice in itertools.product([True, False], repeat=int(tie.sum())):
            on_f = self.on_f.copy()
            on_f[tie] = choice
            yield on_f

    def _independent(self, rows: np.ndarray) -> bool:
        if rows.size == 0:
            return True
        singular = np.linalg.svd(_unit_rows(_unit_rows(rows).T), compute_uv=False)
        return bool(singular[-1] > 4 * len(rows) * self.eps * singular[0])


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    size = np.abs(matrix).max(axis=1, keepdims=True, initial=0)
    return matrix / np.where(size > 0, size, 1)

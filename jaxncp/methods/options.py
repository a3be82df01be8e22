"""The methods that a user can choose, and their options."""

import dataclasses
import numbers
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from ..statuses import Stage


def _require(method: Any, field: str, expected: str, holds: bool) -> None:
    if not holds:
        name = type(method).__name__
        raise ValueError(f"{name}: {field} must be {expected}, got {getattr(method, field)!r}.")


def _require_type(method: Any, kind: type, expected: str, *fields: str) -> None:
    for field in fields:
        value = getattr(method, field)
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise TypeError(f"{type(method).__name__}: {field} must be {expected}, got {value!r}.")


@dataclasses.dataclass(frozen=True)
class NewtonMin:
    """The plain Newton-min direction (2.1), with full steps. It may cycle.

    Attributes:
        ties: the side, `"F"` or `"G"`, that gets an index where `F_i = G_i`.
    """

    ties: Literal["F", "G"] = "G"

    def __post_init__(self) -> None:
        _require(self, "ties", '"F" or "G"', self.ties in ("F", "G"))


@dataclasses.dataclass(frozen=True)
class LineSearched:
    """The options of algorithm 2.9."""

    kink_tol: float = 1e-7
    eta: float = 0.9
    armijo: float = 1e-4
    backtrack: float = 0.5
    memory: int = 1
    ties: Literal["F", "G"] = "G"
    qp: Literal["active-set", "osqp"] = "active-set"
    inexact: bool = False

    def __post_init__(self) -> None:
        _require_type(self, numbers.Real, "a number", "kink_tol", "eta", "armijo", "backtrack")
        _require_type(self, numbers.Integral, "an integer", "memory")
        _require_type(self, bool, "True or False", "inexact")
        _require(self, "kink_tol", "in [0, inf]", self.kink_tol >= 0)
        _require(self, "eta", "in [0, 1)", 0 <= self.eta < 1)
        _require(self, "armijo", "in (0, 1)", 0 < self.armijo < 1)
        _require(self, "backtrack", "in (0, 1)", 0 < self.backtrack < 1)
        _require(self, "memory", "at least 1", self.memory >= 1)
        _require(self, "ties", '"F" or "G"', self.ties in ("F", "G"))
        _require(self, "qp", '"active-set" or "osqp"', self.qp in ("active-set", "osqp"))
        for field in ("kink_tol", "eta", "armijo", "backtrack"):
            # A NumPy float would promote a float32 solve to float64.
            object.__setattr__(self, field, float(getattr(self, field)))


@dataclasses.dataclass(frozen=True)
class Polyhedral(LineSearched):
    """Algorithm 2.10: at each step, the least-norm direction (2.25) in the polyhedron (2.13).

    Attributes:
        kink_tol: τ of (2.12). Zero gives the plain direction (2.11), and `inf` gives (2.16).
        eta: η of (2.19), (2.22) and (2.24).
        armijo: ω of the line search (2.24).
        backtrack: β, the factor by which a rejected step shrinks.
        memory: the line search compares with the largest of this many merits; 1 is monotone.
        ties: the side, `"F"` or `"G"`, that gets an index where `F_i = G_i`.
        qp: the solver for (2.25). `"osqp"` needs the extra of that name.
        inexact: stop the QP as soon as (2.22) holds.
    """


@dataclasses.dataclass(frozen=True)
class Hybrid(LineSearched):
    """Algorithm 2.11: the Newton-min direction if it passes (2.19), else that of `Polyhedral`.

    A singular Newton-min system counts as a rejected direction. The fields are as in `Polyhedral`.
    """


@dataclasses.dataclass(frozen=True)
class Lemke:
    """Lemke's method of complementary pivots, for a linear problem with any bounds.

    It does not use `x0`. The pivots count as one step, and `max_steps` limits their number too.
    Newton-min steps follow if rounding has left the point short of the tolerance.
    """


_NEWTON_STAGES = (Stage.NEWTON, Stage.SMOOTHING, Stage.RESTARTS)


@dataclasses.dataclass(frozen=True)
class Auto:
    """The default method. It tries pivots or Newton-min first, and slower stages if they stall.

    Attributes:
        stages: the stages to use: the first one, two or three members of `Stage`, and
            `Stage.PIVOTING`, which only linear problems have. `Stage.NEWTON` alone compiles in less
            time, and is enough for well-conditioned monotone problems.
    """

    stages: tuple[Stage, ...] = tuple(Stage)

    def __post_init__(self) -> None:
        _require_type(self, tuple, "a tuple of Stage members", "stages")
        others = tuple(stage for stage in self.stages if stage != Stage.PIVOTING)
        leading = len(self.stages) > 0 and others == _NEWTON_STAGES[: len(others)]
        expected = "the first one, two or three members of Stage, with or without PIVOTING"
        _require(self, "stages", expected, leading)

    def __getstate__(self) -> dict[str, Any]:
        return {"stages": self.stages, "format": 2}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Format 1 had only three stages. A pickle of it that has them all gets the fourth."""
        is_default = "format" not in state and state["stages"] == _NEWTON_STAGES
        vars(self)["stages"] = tuple(Stage) if is_default else state["stages"]


AUTO = Auto()

Method = NewtonMin | Polyhedral | Hybrid | Lemke | Auto


def stages_of(method: Method) -> tuple[Stage, ...]:
    """The stages that a method uses. The paper's methods have none."""
    return (Stage.PIVOTING,) if isinstance(method, Lemke) else getattr(method, "stages", ())


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """How to solve, as it travels from an entry point. A static field needs a compilation."""

    method: Method = dataclasses.field(metadata=_STATIC)
    history: int = dataclasses.field(metadata=_STATIC)  # its length, or zero for none
    max_steps: Array | np.int32
    tol: Array | None = None
    kappa: Array | None = None  # of `smoothing`
    # Whether each row is known to be fixed, or bounded only below.
    one_sided: bool = dataclasses.field(default=False, metadata=_STATIC)
    # Whether the user's rows may include both equations and rows with a bound.
    mixed: bool = dataclasses.field(default=False, metadata=_STATIC)
    # Whether the start is worth trying before a pass that would forget it.
    warm: bool = dataclasses.field(default=False, metadata=_STATIC)
    verbose: bool = dataclasses.field(default=False, metadata=_STATIC)
    avoids_nan: bool = dataclasses.field(default=False, metadata=_STATIC)  # for `jax_debug_nans`

    @property
    def blank(self) -> float:
        """What a history holds past its last step."""
        return 0.0 if self.avoids_nan else np.nan


SPARSE_STEPS = 5_000
"""The default limit on the steps of a large sparse problem. The usual one would take days."""


def step_limit(n: int, sparse: bool = False) -> int:
    """The default for `max_steps`. Newton-min can need a step for each unknown, in each restart."""
    return min(500 + 20 * n, SPARSE_STEPS) if sparse else 500 + 20 * n

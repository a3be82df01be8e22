"""jaxncp and its peers behind one interface, and a timed, checked comparison of them."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxncp

from .. import peers
from ..residuals import Function, affine, family_residual
from ..timing import Runner, Timing, ahead_of_time, on_first_call, race
from ..workloads import Workload

# What the peers are asked for, and what its recomputed residual must meet. In float32 the
# solver's own evaluation of F is off by a good part of its tolerance.
ASKED = {"float64": 1e-9, "float32": 1e-4}
ACCEPTED = {"float64": 1e-9, "float32": 1e-3}

Solver = Callable[..., jax.Array]  # (F, tol, x0, *args) -> x, for one problem


class Contender(NamedTuple):
    """A solver: `prepare` compiles it for a workload, and its runner returns every `x`."""

    name: str
    prepare: Callable[[Workload], Runner]


class Measurement(NamedTuple):
    """How one solver did on one workload."""

    family: str
    n: int
    dtype: str
    solver: str
    problems: int
    seconds: float
    compile_seconds: float
    unsolved: int

    @property
    def microseconds(self) -> float:
        """The time for each problem."""
        return 1e6 * self.seconds / self.problems


def compare(workload: Workload, contenders: Iterable[Contender], repeats: int) -> list[Measurement]:
    """Time the contenders on the same problems. float32 runs with x64 off, as its users have it."""
    with jax.enable_x64(workload.dtype == "float64"):
        timings = race({c.name: c.prepare(workload) for c in contenders}, repeats)
    return [measure(workload, name, timing) for name, timing in timings.items()]


def measure(workload: Workload, solver: str, timing: Timing) -> Measurement:
    """Check the `x` that a timed run returned."""
    residuals = family_residual(workload.F, timing.output, workload.args)
    return Measurement(
        family=workload.name,
        n=workload.n,
        dtype=workload.dtype,
        solver=solver,
        problems=residuals.size,
        seconds=timing.seconds,
        compile_seconds=timing.compile_seconds,
        unsolved=int(np.sum(residuals > ACCEPTED[workload.dtype])),
    )


def default_method(F: Function, tol: float, x0: jax.Array, *args: jax.Array) -> jax.Array:
    """jaxncp with no option at all, whatever the peers are asked for."""
    del tol
    if F is affine:
        M, q = args
        solution = jaxncp.solve_lcp(M, q, x0)
    else:
        solution = jaxncp.solve(F, x0, args=args)
    x: jax.Array = solution.x
    return x


def _vmapped(solver: Solver, workload: Workload) -> Runner:
    fn = _map_members(solver, workload.F, ASKED[workload.dtype])
    return ahead_of_time(fn, workload.x0, *workload.args)


@functools.cache
def _map_members(solver: Solver, F: Function, tol: float) -> Callable[..., Any]:
    return lambda x0, *args: jax.vmap(functools.partial(solver, F, tol, x0))(*args)


def _unbatched(solver: Solver, workload: Workload) -> Runner:
    """One call for each member, each awaited, so that the cost of dispatch is included."""
    fn = functools.partial(solver, workload.F, ASKED[workload.dtype])
    calls = [ahead_of_time(fn, workload.x0, *args) for args in zip(*workload.args, strict=True)]
    return Runner(lambda: [c.call().block_until_ready() for c in calls], calls[0].compile_seconds)


# Solvers that compile on their first call, and how long that took, by F and shapes.
_self_compiled: dict[tuple[object, ...], tuple[Callable[..., Any], float]] = {}


def _batched(workload: Workload) -> Runner:
    inputs = jax.block_until_ready(jax.device_put(workload.args))
    key = (workload.F, workload.n, workload.count, workload.dtype)
    if key not in _self_compiled:
        _self_compiled.clear()
        x0 = jax.device_put(workload.x0)
        solve = functools.partial(default_method, workload.F, ASKED[workload.dtype], x0)
        mapped = jaxncp.batched(solve)
        _self_compiled[key] = mapped, on_first_call(mapped, *inputs).compile_seconds
    fn, seconds = _self_compiled[key]
    return Runner(lambda: fn(*inputs), seconds)


def _lemke(workload: Workload) -> Runner:
    return Runner(lambda: peers.quantecon_lemke()(*workload.args), _lemke_compile_seconds())


@functools.cache
def _lemke_compile_seconds() -> float:
    """Numba compiles once for all sizes."""
    tiny = np.ones((1, 1, 1)), -np.ones((1, 1))
    return on_first_call(peers.quantecon_lemke(), *tiny).compile_seconds


VMAP = Contender("jaxncp vmap", functools.partial(_vmapped, default_method))
BATCHED = Contender("jaxncp batched", _batched)
OPTIMISTIX = Contender("Optimistix", functools.partial(_vmapped, peers.optimistix_newton))
FB_NEWTON = Contender("FB Newton", functools.partial(_vmapped, peers.line_searched_newton))
LEMKE = Contender("QuantEcon Lemke", _lemke)
UNBATCHED = Contender("jaxncp", functools.partial(_unbatched, default_method))
UNBATCHED_FB_NEWTON = Contender(
    FB_NEWTON.name, functools.partial(_unbatched, peers.line_searched_newton)
)

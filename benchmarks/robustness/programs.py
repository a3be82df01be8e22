"""Quadratic programs from files, judged by their published optimum and their own conditions."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

import jaxncp
from jaxncp.problems.example import Floats

from ..kernels import make_room
from ..report import print_table

ACCEPTED = 1e-5
"""The relative error allowed in the optimum, and in each optimality condition."""


class Program(NamedTuple):
    """The arguments of `solve_qp`."""

    P: Floats
    q: Floats
    A: Floats
    b: Floats
    G: Floats
    h: Floats
    lb: Floats
    ub: Floats

    def renumbered(self, rng: np.random.Generator) -> "Program":
        """The same program, with its unknowns and constraints in another order."""
        i, j, k = (rng.permutation(len(v)) for v in (self.q, self.b, self.h))
        P, q, A, b, G, h, lb, ub = self
        return Program(P[i][:, i], q[i], A[j][:, i], b[j], G[k][:, i], h[k], lb[i], ub[i])

    def error(self, x: Floats, y: Floats, z: Floats) -> float:
        """The worst optimality condition, relative to its terms or to one."""
        P, q, A, b, G, h, lb, ub = self
        slope = (P @ x + q + A.T @ y + G.T @ z) / (
            1 + abs(P) @ abs(x) + abs(q) + abs(A.T) @ abs(y) + abs(G.T) @ abs(z)
        )
        errors = [
            np.minimum(x - lb, np.maximum(x - ub, slope)),
            (A @ x - b) / (1 + abs(A) @ abs(x)),
            np.minimum(z, (h - G @ x) / (1 + abs(G) @ abs(x))),
        ]
        return float(np.nan_to_num(np.abs(np.concatenate(errors)).max(), nan=np.inf))


def outcomes(path: Path, seed: int) -> Iterator[tuple[bool, jaxncp.QPSolution]]:
    """Whether the program is solved, with the result: as it stands, renumbered, and sparse."""
    file = np.load(path)
    given, optimum = Program(*(file[name] for name in Program._fields)), float(file["optimum"])
    held = given._replace(**{name: sparse.csr_array(getattr(given, name)) for name in "PAG"})
    for program in (given, given.renumbered(np.random.default_rng(seed)), held):
        result = jaxncp.solve_qp(*program[:6], lower=program.lb, upper=program.ub)
        x, y, z = map(np.asarray, (result.x, result.y, result.z))
        value = x @ program.P @ x / 2 + program.q @ x + file["r"]
        optimal = np.isnan(optimum) or abs(value - optimum) <= ACCEPTED * max(1, abs(optimum))
        yield bool(optimal and program.error(x, y, z) <= ACCEPTED), result


def print_programs(folder: Path, seed: int) -> None:
    """A row for each folder of files, with default options."""
    rows = []
    for place in sorted({path.parent for path in folder.rglob("*.npz")}):
        paths = sorted(place.glob("*.npz"))
        solved, false, missed = np.zeros(3, int), 0, set()
        for path in paths:
            make_room()
            for order, (right, result) in enumerate(outcomes(path, seed)):
                solved[order] += right and bool(result.success)
                false += bool(result.success) and not right
                missed |= set() if right and result.success else {path.stem}
        rows.append([place.name, len(paths), *solved, false, " ".join(sorted(missed))])
    header = [
        "problems",
        "count",
        "solved",
        "renumbered",
        "sparse",
        "false successes",
        "not solved",
    ]
    print_table("Quadratic programs", header, rows, f"Solved means to {ACCEPTED:g}.")

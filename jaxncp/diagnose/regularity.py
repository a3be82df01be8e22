"""The paper's two conditions of regularity at a point, decided by enumerating its ties."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

MAX_TIES = 12
"""Each tie doubles the matrices to examine."""

MAX_WORK = 1e10
"""The arithmetic allowed for that, which is a few seconds' worth."""

SAMPLE = 16
"""The matrices examined past those limits, since one that fails settles the question."""


@dataclasses.dataclass
class Rows:
    """The gradients of F and G at the point, and the tests of regularity on them."""

    of_f: np.ndarray  # (n, n)
    of_g: np.ndarray  # (n, n)
    on_f: np.ndarray  # (n,)
    eps: float

    def newton(self, on_f: np.ndarray) -> np.ndarray:
        return np.where(on_f[:, None], self.of_f, self.of_g)

    def nm_regular(self, tie: np.ndarray) -> bool | None:
        """Definition 2.1."""
        return self._for_all(tie, lambda on_f: self._independent(self.newton(on_f)))

    def qualified(self, tie: np.ndarray, kink: np.ndarray, sign: np.ndarray) -> bool | None:
        """(3.1b): independent equations, and a direction along them that raises each inequality."""
        from scipy.optimize import linprog  # slow to import, and seldom needed

        raised = np.concatenate([(sign[:, None] * j)[kink] for j in (self.of_f, self.of_g)])

        def holds(on_f: np.ndarray) -> bool:
            equations = _unit_rows(self.newton(on_f)[~kink])
            rows = (-_unit_rows(raised), -np.ones(len(raised)), equations, np.zeros(len(equations)))
            feasible = linprog(np.zeros(len(kink)), *rows, bounds=(None, None)).success
            return bool(feasible) and self._independent(equations)

        return self._for_all(tie, holds)

    def _for_all(self, tie: np.ndarray, holds: Callable[[np.ndarray], bool]) -> bool | None:
        """Whether `holds` for every assignment of the ties; `None` if some were left untried."""
        ties = int(tie.sum())
        allowed = max(min(2**MAX_TIES, int(MAX_WORK / max(len(tie), 1) ** 3)), 1)
        complete = 2**ties <= allowed
        choices = itertools.product([True, False], repeat=ties)
        on_f = self.on_f.copy()
        for choice in itertools.islice(choices, None if complete else min(allowed, SAMPLE)):
            on_f[tie] = choice
            if not holds(on_f):
                return False
        return True if complete else None

    def _independent(self, rows: np.ndarray) -> bool:
        if rows.size == 0:
            return True
        singular = np.linalg.svd(_unit_rows(_unit_rows(rows).T), compute_uv=False)
        return bool(singular[-1] > 4 * len(rows) * self.eps * singular[0])


def row_sizes(matrix: np.ndarray) -> np.ndarray:
    size = np.abs(matrix).max(axis=1, initial=0)
    return np.where(size > 0, size, 1)


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    return matrix / row_sizes(matrix)[:, None]

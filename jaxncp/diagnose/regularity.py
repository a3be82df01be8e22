"""The paper's two conditions of regularity at a point, decided by enumerating its ties."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..linalg.sparse.superlu import factorise

MAX_TIES = 12
"""The most ties that are enumerated. Each one doubles the matrices to examine."""

MAX_WORK = 1e10
"""The most arithmetic that the enumeration may take, which is a few seconds' worth."""

SPARSE_WORK, POWERS = 2e4, 20
"""The work that is charged for each row of a sparse matrix, and the steps of a power iteration."""

SAMPLE = 16
"""Past those limits this many matrices are still examined, since one that fails is decisive."""

SHIFT = 1e-14
"""What is added to the diagonal of a singular matrix, so that it can be factorised."""


@dataclasses.dataclass
class Rows:
    """The gradients of F and G at the point, in CSR form, and the tests of regularity on them."""

    of_f: Any  # (n, n)
    of_g: Any  # (n, n)
    on_f: np.ndarray  # (n,)
    eps: float
    sparse: bool  # whether no dense matrix may be made

    def newton(self, on_f: np.ndarray) -> Any:
        return _scaled(self.of_f, on_f) + _scaled(self.of_g, ~on_f)

    def condition(self) -> float:
        largest, smallest = singular_range(self.newton(self.on_f), self.sparse)
        return largest / smallest if smallest > 0 else np.inf

    def undetermined(self, noise: float) -> np.ndarray:
        """The unknowns along directions in which the Newton matrix is within `noise` of zero.

        Inverse iteration from a random start finds a mixture of all such directions.
        """
        from scipy.sparse import diags_array

        matrix = _unit_rows(_unit_rows(self.newton(self.on_f)).T).T
        vector, shift = np.random.default_rng(0).uniform(1, 2, (2, len(self.on_f)))
        lu = factorise(matrix + diags_array(SHIFT * shift)) if len(vector) else None
        if lu is None:
            return np.zeros(len(vector), bool)
        vector = lu.solve(vector)
        vector /= np.abs(vector).max()
        return (np.abs(vector) > 1e-4) & (np.abs(matrix @ vector).max() <= noise)

    def nm_regular(self, tie: np.ndarray) -> bool | None:
        """Definition 2.1."""
        return self._for_all(tie, lambda on_f: self._independent(self.newton(on_f)))

    def qualified(self, tie: np.ndarray, kink: np.ndarray, sign: np.ndarray) -> bool | None:
        """(3.1b): independent equations, and a direction along them that raises each inequality."""
        from scipy import optimize, sparse  # slow to import, and seldom needed

        raised = sparse.vstack([_scaled(j[kink], sign[kink]) for j in (self.of_f, self.of_g)])

        def holds(on_f: np.ndarray) -> bool:
            equations = _unit_rows(self.newton(on_f)[~kink])
            rows = -_unit_rows(raised), -np.ones(2 * kink.sum()), equations, np.zeros((~kink).sum())
            feasible = optimize.linprog(np.zeros(len(kink)), *rows, bounds=(None, None)).success
            return bool(feasible) and self._independent(equations)

        return self._for_all(tie, holds)

    def _for_all(self, tie: np.ndarray, holds: Callable[[np.ndarray], bool]) -> bool | None:
        """Whether `holds` for every assignment of the ties; `None` if some were left untried."""
        ties = int(tie.sum())
        work = SPARSE_WORK * (len(tie) + 1000) if self.sparse else max(len(tie), 1) ** 3
        allowed = max(min(2**MAX_TIES, int(MAX_WORK / work)), 1)
        complete = 2**ties <= allowed
        choices = itertools.product([True, False], repeat=ties)
        on_f = self.on_f.copy()
        for choice in itertools.islice(choices, None if complete else min(allowed, SAMPLE)):
            on_f[tie] = choice
            if not holds(on_f):
                return False
        return True if complete else None

    def _independent(self, rows: Any) -> bool:
        if 0 in rows.shape:
            return True
        largest, smallest = singular_range(_unit_rows(_unit_rows(rows).T).T, self.sparse)
        terms = np.diff(rows.indptr).max() if self.sparse else rows.shape[0]
        return bool(smallest > 4 * terms * self.eps * largest)


def singular_range(matrix: Any, sparse: bool) -> tuple[float, float]:
    """The largest and the smallest singular value of a matrix with no more rows than columns.

    For a sparse one they are estimates, by power iteration with it and with its LU factors.
    """
    from scipy.sparse import block_array, eye_array

    rows, columns = matrix.shape
    if not sparse or rows == 0:
        values = np.linalg.svd(matrix.toarray(), compute_uv=False) if rows else [1.0]
        return float(values[0]), float(values[-1])
    largest = _norm(lambda v: matrix @ (matrix.T @ v), rows)
    if rows == columns:
        lu = factorise(matrix)
        inverse = lambda v: lu.solve(lu.solve(v), "T")
    else:  # the corner of this inverse is −α (A Aᵀ)⁻¹
        alpha = np.finfo(float).eps ** 0.5
        lu = factorise(block_array([[alpha * eye_array(columns), matrix.T], [matrix, None]]))
        inverse = lambda v: lu.solve(np.r_[np.zeros(columns), v])[columns:] / alpha
    return largest, 0.0 if lu is None else 1 / _norm(inverse, rows)


def _norm(square: Callable[[np.ndarray], np.ndarray], n: int) -> float:
    """Estimate the norm of a matrix A by power iteration, given the product with `A Aᵀ`."""
    vector, size = np.random.default_rng(0).standard_normal(n), 1.0
    for _ in range(POWERS):
        vector = square(vector / np.linalg.norm(vector))
        if not 0 < (size := float(np.linalg.norm(vector))) < np.inf:
            break
    return float(np.nan_to_num(size, nan=np.inf) ** 0.5)


def largest_in_rows(matrix: Any) -> np.ndarray:
    return abs(matrix).max(axis=1).toarray().ravel() if matrix.nnz else np.zeros(matrix.shape[0])


def row_sizes(matrix: Any) -> np.ndarray:
    size = largest_in_rows(matrix)
    return np.where(size > 0, size, 1)


def _scaled(matrix: Any, rows: np.ndarray) -> Any:
    matrix = matrix.tocsr(copy=True)
    factors = np.repeat(rows, np.diff(matrix.indptr))
    matrix.data = np.where(factors == 0, 0, matrix.data) * factors
    return matrix


def _unit_rows(matrix: Any) -> Any:
    return _scaled(matrix, 1 / row_sizes(matrix))

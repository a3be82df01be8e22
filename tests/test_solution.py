"""What a solution says about itself."""

import jax
import numpy as np
import pytest

import jaxncp
from jaxncp import NewtonMin, SolveError, Status, solve_lcp

from checks import run_python

one = lambda q: solve_lcp(np.eye(2), q, method=NewtonMin())


def test_one_solve():
    solved, failed = one([-1, 1]), one([np.nan, 1])
    solved.raise_if_failed()
    assert "SUCCESS" in repr(solved) and "x=[1. 0.]" in repr(solved)
    assert "nan" in failed.message and "NON_FINITE" in repr(failed)
    with pytest.raises(SolveError, match="non-finite"):
        failed.raise_if_failed()


def test_a_batch_says_which_failed_and_why():
    q = np.ones((2, 5, 2))
    q[1, 3] = np.nan
    solution = jax.vmap(jax.vmap(one))(q)
    assert "9 of 10 solved" in repr(solution) and "NON_FINITE at (1, 3)" in solution.message
    with pytest.raises(SolveError, match="9 of 10"):
        solution.raise_if_failed()
    jax.tree.map(lambda leaf: leaf[0], solution).raise_if_failed()


def test_a_traced_solution_prints_but_has_no_message():
    def inside(q):
        assert "Solution(" in repr(one(q))
        return one(q).message

    with pytest.raises(TypeError, match="need values"):
        jax.jit(inside)(np.ones(2))
    assert "shape=(2,)" in repr(jax.eval_shape(one, np.ones(2)))


def test_every_status_has_a_message_of_its_own():
    assert len({status.message for status in Status}) == len(Status)


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxncp
assert dict(jax.config.values) == before
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
print(jax.device_count(), {"jaxopt", "matplotlib", "tqdm"} & set(sys.modules))
"""
    assert run_python("-c", script).split() == ["3", "set()"]


def test_the_public_names_exist():
    for module in (jaxncp, jaxncp.plot, jaxncp.problems):
        assert all(hasattr(module, name) for name in module.__all__)


@pytest.mark.slow
def test_the_demonstration():
    printed = run_python("-m", "jaxncp", "--markets", 1001, "--firms", 4)
    assert "1,001 of 1,001" in printed
    gradient, differences = (float(line.split()[-1]) for line in printed.splitlines()[-2:])
    assert gradient == pytest.approx(differences, abs=1e-4)

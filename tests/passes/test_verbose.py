"""What a solve says about itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxncp import NewtonMin, StepKind, solve, solve_contact, solve_lcp, solve_qp

pytestmark = pytest.mark.slow

LIGHT = {"method": NewtonMin(ties="F")}


def root(c, **options):
    return solve(lambda x: x**2 - c, 1.0, lower=-np.inf, **LIGHT, **options)


def printed(capsys):
    jax.effects_barrier()
    return capsys.readouterr().out.splitlines()


def test_a_line_for_each_step_under_jit_and_grad(capsys):
    slope = jax.jit(jax.grad(lambda c: root(c, verbose=True).x))(4.0)
    first, header, *lines, last = printed(capsys)
    assert slope == pytest.approx(0.25) and "compiled" in first and "residual" in header
    assert [float(line.split()[3]) for line in lines[:3]] == pytest.approx([3, 2.25, 0.203], 0.01)
    assert lines[1].split() == ["1", "NEWTON", "NEWTON_MIN", "2.25e+00", "1"]
    assert last == f"jaxncp: SUCCESS after {len(lines) - 1} steps"


def test_the_lines_are_those_of_the_history(capsys):
    step = solve_contact(np.eye(3), [-1.0, 3, 4], 0.5, facets=None, verbose=True, history=True)
    kinds = [StepKind(kind).name for kind in step.history.kind[: step.steps + 1].tolist()]
    assert [line.split()[2] for line in printed(capsys)[2:-1]] == kinds


def test_a_summary_for_a_batch(capsys):
    jax.jit(jax.vmap(lambda c: root(c, verbose=True).x))(jnp.array([4.0, 9.0, jnp.nan]))
    first, summary = printed(capsys)
    assert "3 problems" in first and "2 of 3 solved, 1 NON_FINITE" in summary


def test_nothing_is_added_when_it_is_off():
    assert "callback" not in str(jax.make_jaxpr(root)(4.0))


def test_a_history_under_debug_nans():
    with jax.debug_nans(True):
        history = root(4.0, history=True).history
    assert history.x[1] == 2.5 and history.x[-1] == 0


@pytest.mark.parametrize(
    ("attempt", "named"),
    [
        (lambda: solve_lcp([[1, 0], [np.nan, 1]], [1, 1], **LIGHT), "M[1, 0] is nan"),
        (lambda: solve_lcp(np.eye(2), [1, -np.inf], **LIGHT), "q[1] is -inf"),
        (lambda: solve_lcp(np.eye(2), [1, 1], upper=[np.inf, np.nan], **LIGHT), "upper[1] is nan"),
        (lambda: solve_qp(np.eye(2), [1, 1], G=[[1, np.nan]], h=[1], **LIGHT), "G[0, 1] is nan"),
        (
            lambda: solve(lambda x, p: x - p["c"], 0.0, args=({"c": np.nan},), **LIGHT),
            "[0]['c'] is",
        ),
        (lambda: solve(lambda x: {"a": jnp.log(x["a"])}, {"a": [1, -1]}, **LIGHT), "F['a'][1] is"),
        (lambda: jax.vmap(root)(jnp.array([4, jnp.nan])), "In the first, F is nan"),
    ],
)
def test_a_value_that_is_not_finite_is_named(attempt, named):
    assert named in attempt().message

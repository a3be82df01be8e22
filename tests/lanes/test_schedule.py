import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxncp.lanes import schedule
from jaxncp.lanes.ops import when

WIDTH = 8


class Count:
    """Each member counts up to its own number, and does something costly at zero."""

    def __init__(self, ends, costly):
        self.ends, self.costly = ends, costly

    def start(self):
        return jnp.zeros_like(self.ends)

    def examine(self, state):
        return state, None

    def running(self, state):
        return state < self.ends

    def advance(self, state, findings):
        def first_step():
            jax.debug.callback(self.costly)
            return jnp.ones_like(state)

        return when(state == 0, first_step, state + 1)

    def result(self, state):
        return state


@pytest.mark.parametrize("members", [WIDTH, 5 * WIDTH])
def test_idle_lanes_do_not_repeat_their_first_step_while_a_slow_member_runs(members):
    ends, wanted, calls = jnp.arange(100, 100 + members), jnp.arange(members) == 3, []
    job = lambda ends: Count(ends, lambda: calls.append(1))
    results = schedule.run(job, ends, WIDTH, wanted=wanted, others=-ends)
    np.testing.assert_array_equal(results, np.where(wanted, ends, -ends))
    jax.effects_barrier()
    assert len(calls) == 1

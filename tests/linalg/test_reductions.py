import numpy as np
import pytest
from jax import lax

from jaxncp.lanes import ops


@pytest.mark.parametrize("shape", [(5, 1), (7, 40), (1024, 1), (1031, 1)])
def test_reductions_match_numpy_at_any_length(shape):
    vector = np.random.default_rng(0).standard_normal(shape)
    vector[-1] = -9  # in the part that a fold leaves over
    size = np.abs(vector)
    most, both, large = ops.reduce_together(
        (lax.max, size), (lax.add, size), (lax.bitwise_or, size > 8)
    )
    np.testing.assert_allclose(ops.total(vector), vector.sum(axis=0))
    np.testing.assert_allclose(both, size.sum(axis=0))
    np.testing.assert_array_equal(ops.max_of(size), size.max(axis=0))
    assert large.all() and (most == 9).all() and (ops.max_abs(vector) == 9).all()
    assert ops.every(size < 10).all() and not ops.every(size < 8).any()

"""`sparsity="auto"` finds every entry that any value could give, and few others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

from jaxncp import problems
from jaxncp.intake import flatten

N = 12
ORDER = np.random.default_rng(0).permutation(N)
BAND = sparse.diags_array([1.0, 2.0], offsets=[0, 2], shape=(N, N))
COO, CSR = BCOO.from_scipy_sparse(BAND), BCSR.from_scipy_sparse(BAND.tocsr())


def grid(x):
    return x.reshape(3, 4)


@jax.custom_jvp
def leaky(x):
    return x


leaky.defjvp(lambda x, dx: (x[0], dx[0] + jnp.roll(dx[0], 1)))

EXACT = {
    "roll": lambda x, p: jnp.sin(jnp.roll(x, 3)) * p,
    "pad": lambda x, p: jnp.pad(x, 1)[2:] - jnp.diff(x, prepend=p[0]),
    "transpose": lambda x, p: grid(x).T[::-1].ravel(),
    "gather": lambda x, p: x[ORDER] + x[(jnp.arange(N) * 5) % N],
    "fill": lambda x, p: x.at[ORDER + 4].get(mode="fill", fill_value=0),
    "add at": lambda x, p: jnp.zeros(N).at[ORDER // 2].add(x**2),
    "set": lambda x, p: jnp.roll(x, 1).at[ORDER[:4]].set(x[:4]).at[2:5].multiply(x[7]),
    "sum": lambda x, p: (grid(x) / grid(x).sum(axis=0)).ravel(),
    "matmul": lambda x, p: (grid(x) @ p[:8].reshape(4, 2) @ p[4:].reshape(2, 4)).ravel(),
    "einsum": lambda x, p: jnp.einsum("ij,ik,ik->ji", grid(p), grid(p), grid(x)).ravel(),
    "where": lambda x, p: jnp.where(p > 0, x[::-1], jnp.roll(x, 1)),
    "mask": lambda x, p: jnp.where(ORDER > 5, x[::-1], jnp.roll(x, 1)),
    "cond": lambda x, p: lax.cond(p[0] > 0, lambda: x[::-1], lambda: jnp.roll(x, 2)),
    "scan": lambda x, p: lax.scan(lambda c, v: (v, c * v), p[0], x, reverse=True)[1],
    "loop": lambda x, p: lax.fori_loop(1, N, lambda i, f: f.at[i].set(x[i - 1]), 0 * p),
    "update": lambda x, p: lax.dynamic_update_slice(p, lax.dynamic_slice(x, (7,), (3,)), (2,)),
    "convolve": lambda x, p: jnp.convolve(x, p[:3], "same"),
    "stack": lambda x, p: jnp.stack(jnp.split(x, 2), 1).ravel() + jnp.tile(x[:3], 4),
    "table": lambda x, p: jnp.interp(x[::-1], jnp.linspace(-9, 9, N), p),
    "own index": lambda x, p: jax.vmap(lambda r: r[jnp.argmax(r)] + 0 * r[:1] * p[:4])(
        grid(x)
    ).ravel(),
    "gradient": lambda x, p: jax.grad(lambda x: (jnp.diff(x) ** 4).sum())(x),
    "jit": lambda x, p: jax.jit(lambda x: jax.checkpoint(jax.nn.softplus)(x[ORDER]))(x),
    "window": lambda x, p: lax.reduce_window(x, 0.0, lax.add, (3,), (1,), "SAME"),
    "pooling": lambda x, p: jnp.tile(
        lax.reduce_window(
            grid(x), -jnp.inf, lax.max, (2, 2), (1, 2), "VALID", None, (2, 1)
        ).ravel(),
        6,
    ),
    "polyval": lambda x, p: jnp.polyval(p[:3], x[::-1]),
    "ldexp": lambda x, p: jnp.ldexp(x[::-1], 2),
    "custom rule": lambda x, p: leaky(x),
    "BCOO": lambda x, p: COO @ x,
    "transposed": lambda x, p: COO.T @ x + x @ (2 * COO),
    "BCSR": lambda x, p: CSR @ x,
}
WIDER = {
    "cumsum": lambda x, p: jnp.cumsum(grid(x), axis=1).ravel(),
    "sort": lambda x, p: jnp.sort(grid(x), axis=0).ravel(),
    "while": lambda x, p: lax.while_loop(
        lambda c: c[0] < p[0], lambda c: (c[0] + 1, c[1] + jnp.roll(c[1], 4)), (-2.0, x)
    )[1],
    "moving slice": lambda x, p: lax.dynamic_update_slice(x, x[:2], (jnp.argmax(p),)),
    "moving update": lambda x, p: x.at[jnp.argmax(p)].add(x[3]),
    "no rule": lambda x, p: jnp.fft.fft(x).real,
}


def detected(F, x, *args, mode="forward"):
    places = flatten.general_problem(F, x, None, args, 0, np.inf, mode, "auto")[0].functions.places
    return (
        sparse.coo_array((np.ones(len(places.rows)), (places.rows, places.columns))).toarray() > 0
    )


@pytest.mark.parametrize("name", EXACT | WIDER)
def test_the_pattern_is_that_of_all_values_though_they_are_zero_now(name):
    F, (x, p) = (EXACT | WIDER)[name], np.random.default_rng(0).standard_normal((2, 64, N))
    seen = (jax.jit(jax.vmap(jax.jacfwd(F)))(x, p) != 0).any(axis=0) | np.eye(N, dtype=bool)
    found = detected(F, np.zeros(N), jnp.zeros(N))
    assert (found >= seen).all() and (name in WIDER or (found == seen).all())


def test_a_zero_that_is_closed_over_is_an_entry_and_new_indices_give_a_new_pattern():
    weights = np.zeros(N)
    for order in (ORDER, ORDER[::-1].copy()):
        found = detected(lambda x: weights * x[order], np.zeros(N))  # noqa: B023
        assert (found == (np.eye(N) + np.eye(N)[order] > 0)).all()


@pytest.mark.parametrize("model", problems.published(), ids=lambda model: model.name)
def test_the_published_models(model):
    x = np.asarray(model.starts[0], float) + 0.1
    if x.size < 500:
        assert (detected(model.F, x) >= (jax.jit(jax.jacfwd(model.F))(x) != 0)).all()


def test_a_pattern_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match="entries, past the sparse solver's limit"):
        detected(lambda x: x - x.mean(), np.zeros(100_000))
    with pytest.raises(ValueError, match="sparsity of fft is not known"):
        detected(lambda x: jnp.fft.fft(x).real, np.zeros(100_000))


def test_every_entrywise_function_of_this_jax_has_a_diagonal_pattern():
    """NumPy knows which are entrywise."""
    functions = [jnp.sinc, jnp.i0, jax.scipy.special.erfinv, jax.scipy.special.gammaln, jax.nn.gelu]
    for name, theirs in vars(np).items():
        is_ufunc = isinstance(theirs, np.ufunc) and not theirs.signature and hasattr(jnp, name)
        if is_ufunc and any(kinds.startswith("d" * theirs.nin + "->d") for kinds in theirs.types):
            ours = getattr(jnp, name)
            functions.append(lambda x, f=ours, n=theirs.nin: jax.tree.leaves(f(*[x] * n))[0])
    assert len(functions) > 50
    for F in functions:
        assert detected(F, np.ones(3)).sum() == 3, F.__defaults__


def test_a_reverse_rule_gives_the_pattern():
    spectral = jax.custom_vjp(lambda x: jnp.fft.ifft(jnp.fft.fft(jnp.roll(x, 1))).real)
    spectral.defvjp(lambda x: (spectral(x), None), lambda _, weights: (jnp.roll(weights, -1),))
    expected = np.eye(N) + np.roll(np.eye(N), 1, axis=0) > 0
    np.testing.assert_array_equal(detected(spectral, np.ones(N), mode="reverse"), expected)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="an older JAX refuses it")
def test_a_broadcast_that_transposes():
    found = detected(lambda x: lax.broadcast_in_dim(grid(x), (4, 3), (1, 0)).ravel(), np.ones(N))
    np.testing.assert_array_equal(found, np.eye(N) + np.eye(N)[grid(np.arange(N)).T.ravel()] > 0)

"""Ordinary problems on which a verifier can easily err: rest, rounding, and near misses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.record.families import families
from benchmarks.robustness.programs import Program
from jaxncp import Status, diagnose, solve, solve_bodies, solve_contact, solve_lcp, solve_qp

pytestmark = pytest.mark.slow

GRAVITY, DT, INF = 9.8, 0.01, np.inf


@pytest.fixture(autouse=True)
def float32_unless_asked(request):
    wide = getattr(request.node, "callspec", None) and request.node.callspec.params.get("dtype")
    with jax.enable_x64(wide == "float64"):
        yield


def rollout(step, velocity, rows, length):
    """Warm-started steps under gravity, which acts on the first freedom."""

    def advance(state, _):
        found = step(state[0].at[0].add(-GRAVITY * DT), state[1])
        return (found.motion, found.impulse), found

    return jax.lax.scan(advance, (velocity, jnp.zeros(rows)), length=length)[1]


@pytest.mark.parametrize("facets", [None, 4])
def test_a_ball_rolls_to_rest_against_dry_friction(facets):
    contact = np.c_[np.eye(3), np.cross(np.eye(3), [-0.1, 0, 0]).T]
    J, mass = np.r_[contact, np.eye(6)[3:]], np.array([1, 1, 1, 0.004, 0.004, 0.004])
    rows = {"lower": [-1e-3] * 3, "upper": 1e-3, "facets": facets}
    step = lambda free, guess: solve_bodies(mass, J, free, 0.5, warm_start=guess, **rows)
    heading = np.linspace(0, 6, 30)
    thrown = 0.5 * np.pad(np.c_[np.cos(heading), np.sin(heading)], ((0, 0), (1, 3)))
    steps = jax.jit(jax.vmap(lambda v: rollout(step, v, 6, 150)))(thrown)
    assert np.abs(steps.motion[:, -40:]).max() < 1e-4 and steps.success.all()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_stack_of_boxes_rests_beside_a_joint_limit_without_a_load(dtype):
    corner = lambda *point: np.c_[np.eye(3), np.cross(np.eye(3), point).T]
    face = lambda up: np.vstack([corner(up, x, y) for x in (-0.3, 0.3) for y in (-0.2, 0.2)])
    J = np.kron(np.eye(2), face(-0.1)) - np.kron(np.eye(2, k=-1), face(0.1))
    J = np.r_[J, np.eye(12)[[7]]]  # the upper box may not move one way
    masses = np.repeat(np.random.default_rng(0).uniform(0.5, 5, (20, 2)), 6, axis=1)

    def rest(mass):
        fall = lambda free: free.at[6].add(-GRAVITY * DT)
        step = lambda free, r: solve_bodies(
            mass, J, fall(free), 0.5, lower=[0], dim=3, warm_start=r
        )
        return rollout(step, jnp.zeros(12), 25, 30)

    steps = jax.jit(jax.vmap(rest))(masses)
    assert np.abs(steps.motion).max() < {"float64": 1e-8, "float32": 1e-4}[dtype]
    assert steps.success.all()


def test_a_heavy_mass_rests_on_two_light_ones():
    J = np.kron(np.eye(3) - np.eye(3, k=-1), np.eye(2))

    def rest(heavy):
        mass, fall = jnp.array([1, 1, 1, 1, heavy, heavy]), -GRAVITY * DT * np.eye(6)[[2, 4]].sum(0)
        step = lambda free, guess: solve_bodies(mass, J, free + fall, 0.5, dim=2, warm_start=guess)
        return rollout(step, jnp.zeros(6), 6, 50)

    heavy = np.geomspace(10, 3000, 40)
    steps = jax.jit(jax.vmap(rest))(heavy)
    np.testing.assert_allclose(steps.impulse[..., 0].mean(1), GRAVITY * DT * (heavy + 2), rtol=0.01)
    assert np.abs(steps.motion).max() < 1e-3 and steps.success.all()


def test_an_ill_conditioned_program_is_solved_as_well_as_rounding_allows():
    angle = np.linspace(0.1, 1.4, 40)
    turn = np.moveaxis([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], -1, 0)
    P = np.float32(turn * [1, 1e-5] @ turn.mT)
    found = jax.vmap(lambda P: solve_qp(P, [1, 0], lower=-1e7))(P)
    np.testing.assert_allclose(found.x, -np.linalg.inv(np.float64(P))[..., 0], rtol=0.01)
    assert found.success.all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_root_at_the_last_numbers_before_a_pole(dtype):
    z = np.linspace(1, 40, 79)
    found = jax.vmap(lambda z: solve(lambda p: jnp.log(p / (1 - p)) - z, 0.5, upper=1))(z)
    error = np.abs(np.float64(found.x) - 1 / (1 + np.exp(-z)))
    assert error.max() < {"float64": 1e-9, "float32": 1e-4}[dtype] and found.success.all()


@pytest.mark.parametrize("dtype", ["float64"])
def test_an_inequality_that_is_nearly_parallel_to_an_equation(dtype):
    P, q, A, b = np.eye(3), np.array([1.0, -9, 2]), np.array([[1.0, 2, 3]]), np.ones(1)
    for e in np.logspace(-12, -3, 19):
        G, h = np.array([[-0.3 - e, -0.6 + e, -0.9]]), np.array([-0.3 + e])
        found = solve_qp(P, q, A, b, G, h)
        program = Program(P, q, A, b, G, h, np.full(3, -INF), np.full(3, INF))
        assert program.error(*map(np.asarray, (found.x, found.y, found.z))) < 1e-8 and found.success


def test_opposite_constraints_that_miss_each_other_never_succeed():
    rng, count = np.random.default_rng(0), 3000
    row, x, aside = rng.standard_normal((3, count, 4))
    load = 10 ** rng.uniform(-1, 3, (count, 1))
    aside -= row * (np.vecdot(aside, row) / np.vecdot(row, row))[:, None]
    q = -x - load * np.where(np.arange(count)[:, None] % 2, row, aside)
    level = np.vecdot(row, x)
    nearest = -q + row * ((level + np.vecdot(row, q)) / np.vecdot(row, row))[:, None]
    miss = np.geomspace(3e-5, 1e-3, count) * np.vecdot(np.abs(row), np.abs(nearest))
    each = jax.jit(jax.vmap(lambda q, G, h: solve_qp(np.eye(4), q, G=G, h=h).success))
    G = np.stack([row, -row], axis=1)
    assert not each(q, G, np.c_[level, -level - miss]).any()
    assert each(q, G, np.c_[level, -level]).mean() > 0.995


def test_a_feasible_program_without_a_minimum_is_unbounded():
    assert solve_qp([[-1]], [0], G=[[-1]], h=[0], lower=1).status == Status.UNBOUNDED


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_huge_bounds_do_not_hide_a_conflict(dtype):
    rng = np.random.default_rng(0)
    G, h = rng.standard_normal((200, 4, 3)), rng.standard_normal((200, 4))
    G[:, 3], h[:, 3] = -G[:, :3].sum(axis=1), -h[:, :3].sum(axis=1) - 4
    one = lambda G, h: solve_qp(np.eye(3), np.ones(3), G=G, h=h, lower=-1e20, upper=1e20)
    found = jax.vmap(one)(G, h)
    np.testing.assert_allclose(found.certificate["z"], 1, atol=1e-2)
    assert (found.status == Status.INFEASIBLE).all()


def test_a_string_that_lies_on_a_hill_rises_with_it():
    s = jnp.linspace(-1, 1, 2001)
    tension = lambda height: -jnp.diff(height, 2, prepend=0, append=0)
    options = lambda lift: {"lower": 1 - 4 * s**2 + lift, "sparsity": "auto"}
    string = lambda lift: solve(tension, jnp.zeros_like(s), **options(lift)).x
    x, rise = jax.jit(lambda lift: jax.jvp(string, (lift,), (1.0,)))(0.0)
    touches = 1 - np.sqrt(3) / 2
    np.testing.assert_allclose(rise, np.minimum((1 - abs(s)) / (1 - touches), 1), atol=0.01)
    assert "x[1000]" in diagnose(tension, x, **options(0)).at_lower


def test_a_constraint_that_is_barely_slack_has_no_part_in_the_gradient():
    first = lambda p: solve_qp(jnp.eye(2), -p, G=[[1, 1]], h=[40]).x[0]
    slack = np.geomspace(1e-4, 1, 30)
    gradient = jax.vmap(jax.grad(first))(np.c_[20 + 0 * slack, 20 - slack])
    np.testing.assert_allclose(gradient, [[1, 0]] * 30, atol=1e-5)


@pytest.mark.parametrize("facets", [None, 4])
def test_a_contact_that_barely_opens_is_separating_and_passes_on_no_gradient(facets):
    W = np.kron([[1.0, 0.5], [0.5, 1]], np.eye(2))

    def second(gap):
        step = solve_contact(W, jnp.array([-1, 0, gap - 0.5, 0]), [0.5, 0.5], facets=facets)
        return step.velocity[2], step.separating

    slope, separating = jax.vmap(jax.grad(second, has_aux=True))(np.geomspace(1e-5, 1, 30))
    np.testing.assert_allclose(slope, 1, atol=1e-4)
    assert (separating == np.array([False, True])).all()


def test_the_same_for_a_row_of_an_lcp():
    second = lambda gap: solve_lcp([[1, 0.5], [0.5, 1]], jnp.array([-1, gap - 0.5])).F[1]
    np.testing.assert_allclose(jax.vmap(jax.grad(second))(np.geomspace(2e-6, 1, 30)), 1, atol=1e-5)


def test_a_start_of_zero_that_solves_a_sparse_function():
    F = lambda x: jnp.array([[2.0, 1], [-1, 2]]) @ x + x**3
    found = solve(F, jnp.zeros(2), lower=-np.inf, sparsity="auto")
    assert not found.x.any() and found.success


def test_a_triple_root_at_zero_beside_other_rows():
    """This family plants degenerate rows, in which only a cube is left."""
    name = "own G, linear program, n = 5"
    with jax.enable_x64(True):
        claimed, right = dict(families())[name](np.random.default_rng(0), "float64")
    assert right.all() and claimed.all()

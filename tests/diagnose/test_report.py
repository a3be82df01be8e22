import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxncp
from jaxncp import diagnose, problems

CLASSES = ("at_lower", "at_upper", "free", "degenerate", "fixed", "outside")


def diagnose_lcp(M, q, x, dtype=float, **options):
    M, q, x = (np.asarray(array, dtype) for array in (M, q, x))
    return diagnose(lambda x: M @ x + q, x, **options)


def names(indices):
    return tuple(f"x[{i}]" for i in indices)


def classes(report):
    return {name: getattr(report, name) for name in CLASSES if getattr(report, name)}


def test_the_worst_rows_are_named_by_their_pytree_paths():
    x = {"flow": np.full((2, 2), 9.0), "price": (9.0, np.array([9.0]))}
    f = {"flow": np.array([[0.0, 1.0], [-7.0, 0.0]]), "price": (3.0, np.array([-2.0]))}
    report = diagnose(lambda x: f, x)
    assert report.worst[:4] == (
        ("x['flow'][1, 0]", -7, -7, 9),
        ("x['price'][0]", 3, 3, 9),
        ("x['price'][1][0]", -2, -2, 9),
        ("x['flow'][0, 1]", 1, 1, 9),
    )
    assert report.residual == 7
    assert not report.is_solution and not report.unique_derivative
    assert "Residual 7.00e+00: not a solution." in str(report)
    assert "x['flow'][1, 0]   H = -7.00e+00  F = -7.00e+00  G =  9.00e+00" in str(report)
    assert "x['price'][0] and 1 more" in str(report)


def test_each_entry_falls_in_one_class():
    x = np.array([0.0, 2.0, 1.0, 0.0, 2.0, 1.0, 3.0, 2.0])
    f = np.array([1.0, -1.0, 0.0, 0.0, 0.0, 5.0, 0.0, 0.0])
    lower, upper = [0, 0, 0, 0, 0, 1, 0, 1], [2, 2, 2, 2, 2, 1, 2, 1]
    report = diagnose_lcp(np.eye(8), f - x, x, lower=lower, upper=upper)
    assert classes(report) == {
        "at_lower": names([0]),
        "at_upper": names([1]),
        "free": names([2]),
        "degenerate": names([3, 4]),
        "fixed": names([5]),
        "outside": names([6, 7]),
    }
    assert report.ties == names([3, 4])
    assert report.residual == 1


@pytest.mark.parametrize(
    ("x", "f", "solves"),
    [(0, 1, True), (0, -1, False), (2, -1, True), (2, 1, False), (1, 0, True), (1, 1e-6, False)],
)
def test_the_sign_of_f_must_suit_the_bound(x, f, solves):
    assert diagnose_lcp([[1]], [f - x], [x], upper=2.0).is_solution == solves


def test_a_regular_solution_has_a_unique_derivative():
    report = diagnose_lcp([[2, 1], [1, 2]], [-4, 1], [2, 0])
    assert report.is_solution and report.nm_regular and report.qualified
    assert report.unique_derivative and "Derivative: unique." in str(report)
    # The singular values of [[2, 1], [0, 1]] are the roots of 3 ± √5.
    assert report.condition == pytest.approx((3 + 5**0.5) / 2)


def test_bounds_apply_to_g_and_args_reach_both_functions():
    F, G = lambda x, a: x - a, lambda x, a: a * x[::-1] - 6
    report = diagnose(F, np.array([4.0, 3.0]), G=G, args=(np.array([2.0, 3.0]),))
    assert report.is_solution
    assert classes(report) == {"at_lower": names([0]), "free": names([1])}
    assert report.nm_regular is False  # both active rows depend on x[1] alone


def test_the_derivative_at_a_degenerate_entry_is_the_one_that_the_report_names():
    report = diagnose(lambda x: x, 0.0)
    assert report.degenerate == ("x",)
    assert report.nm_regular and not report.unique_derivative
    words = " ".join(str(report).split())
    assert "keeps F = 0" in words and "need not be a one-sided derivative" in words
    root = lambda a: jaxncp.solve(lambda x: x - a, 1.0, method=jaxncp.NewtonMin()).x
    assert jax.jit(jax.grad(root))(0.0) == 1


def test_redundant_rows_are_not_regular():
    report = diagnose_lcp([[1, 1], [1, 1]], [-2, -2], [1, 1])
    assert report.is_solution and report.condition > 1e15
    assert report.nm_regular is False and report.qualified is False
    assert not report.unique_derivative and "not unique, as a Newton system is singular" in str(
        report
    )


def test_with_every_index_tied_nm_regular_means_that_no_principal_minor_vanishes():
    subsets = [s for k in (1, 2, 3) for s in itertools.combinations(range(3), k)]
    verdicts = set()
    for M in np.random.default_rng(0).integers(-2, 3, (25, 3, 3)):
        expected = all(round(np.linalg.det(M[np.ix_(s, s)])) != 0 for s in subsets)
        assert diagnose_lcp(M, np.zeros(3), np.zeros(3)).nm_regular is expected
        verdicts.add(expected)
    assert verdicts == {True, False}


@pytest.mark.parametrize(("sign", "bounds"), [(1, {}), (-1, {"lower": -np.inf, "upper": 0.0})])
class TestNegativeKinksAndTheirMirrorImages:
    def test_counter_example_3_3_is_qualified_but_not_nm_regular(self, sign, bounds):
        lcp = problems.unsolvable()
        report = diagnose_lcp(lcp.M, sign * lcp.q, sign * lcp.start, **bounds)
        assert report.ties == names([0, 1])
        assert report.nm_regular is False and report.qualified is True
        assert "NM-regular (definition 2.1): no\nConstraint qualification (3.1): yes" in str(report)

    def test_opposed_gradients_are_nm_regular_but_not_qualified(self, sign, bounds):
        report = diagnose_lcp([[-1]], [-2 * sign], [-sign], **bounds)
        assert report.nm_regular is True and report.qualified is False

    def test_opposed_gradients_at_a_positive_kink_are_qualified(self, sign, bounds):
        report = diagnose_lcp([[-1]], [2 * sign], [sign], **bounds)
        assert report.ties == names([0]) and report.qualified is True

    @pytest.mark.parametrize(("coupling", "qualified"), [(0.5, True), (2.0, False)])
    def test_the_direction_must_keep_to_the_equations(self, sign, bounds, coupling, qualified):
        # Along the equation d₂ = −d₁, the first row of F has the slope 1 − coupling.
        M, x, f = np.array([[1, coupling], [1, 1]]), np.array([-1, 3]), np.array([-1, 1])
        report = diagnose_lcp(M, sign * (f - M @ x), sign * x, **bounds)
        assert report.ties == names([0]) and report.qualified is qualified


def test_a_tie_with_the_farther_bound_counts():
    report = diagnose(lambda x: 0 * x - 9, 1.0, upper=10.0)
    assert report.ties == ("x",) and report.nm_regular is False


def test_too_many_ties_are_left_undecided():
    report = diagnose(lambda x: x, np.zeros(70))
    assert report.nm_regular is None and report.qualified is None
    assert "too many ties (70) to enumerate" in str(report)


def test_one_singular_matrix_decides_however_many_ties_there_are():
    assert diagnose(lambda x: x.sum() + 0 * x, np.zeros(70)).nm_regular is False


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_non_finite_value_is_the_worst_row(value):
    report = diagnose_lcp(np.eye(3), [-5, value, -1], [1, 0, 1])
    assert report.residual == np.inf and not report.is_solution
    assert [row[0] for row in report.worst] == ["x[1]", "x[0]", "x[2]"]
    assert classes(report) == {"at_lower": names([1]), "free": names([0, 2])}
    assert report.nm_regular is None and "non-finite" in str(report)


def test_a_non_finite_x_is_outside_its_bounds():
    report = diagnose(lambda x: x - 1, np.array([1.0, np.nan]))
    assert classes(report) == {"free": names([0]), "outside": names([1])}


def test_an_infinite_slope_matters_only_on_a_row_that_is_used():
    unused = diagnose(lambda x: jnp.sqrt(x) + jnp.array([1.0, -2.0]), np.array([0.0, 4.0]))
    assert unused.unique_derivative and unused.condition == pytest.approx(4)
    used = diagnose(lambda x: jnp.cbrt(x - 1), 1.0)
    assert used.is_solution and used.nm_regular is None and not used.unique_derivative


@pytest.mark.parametrize(("dtype", "solves"), [(np.float32, True), (np.float64, False)])
def test_the_default_tolerance_follows_the_dtype(dtype, solves):
    assert diagnose_lcp([[3]], [-1], [0.33333], dtype).is_solution == solves
    assert not diagnose_lcp([[3]], [-1], [0.33], dtype).is_solution


def test_a_matrix_that_is_singular_but_for_float32_rounding_is_singular():
    M = np.outer([0.1, 0.7], [0.3, 1.1])
    assert diagnose_lcp(M, -M.sum(axis=1), [1, 1], np.float32).nm_regular is False


def test_tol_sets_what_counts_as_zero():
    assert diagnose(lambda x: x, 1e-3).free == ("x",)
    assert diagnose(lambda x: x, 1e-3, tol=1e-2).degenerate == ("x",)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("rows", "columns"),
    [(1e-10, 1), (1e10, 1), (1, 1e-10), (1, 1e10), ([1e8, 1, 1e-8], 1), (1, [1e3, 1e-2, 1])],
)
def test_units_do_not_change_the_verdict(rows, columns, dtype):
    M = np.array([[2.1, 0.3, 1.0], [-0.7, 1.9, 0.2], [0.4, 0.5, 1.3]])
    x, f = np.array([1.3, 0.7, 0.0]), np.array([0.0, 0.0, 0.9])
    rows, columns = np.broadcast_to(rows, 3), np.broadcast_to(columns, 3)
    scaled = rows[:, None] * M / columns, rows * (f - M @ x)
    report = diagnose_lcp(*scaled, columns * x, dtype)
    assert report.unique_derivative
    assert classes(report) == {"free": names([0, 1]), "at_lower": names([2])}
    assert not diagnose_lcp(*scaled, columns * x * 1.1, dtype).is_solution


def test_rounding_noise_on_a_solution_at_zero_is_zero():
    report = diagnose_lcp(np.eye(2), [1, 2], [1e-17, 0])
    assert report.is_solution and report.at_lower == names([0, 1])


def test_a_point_that_has_run_off_is_not_a_solution():
    assert not diagnose_lcp([[1, -1], [-1, 1]], [-1, -1], [1e12, 1e12]).is_solution


def test_the_published_solutions_of_kojima_and_shindo_are_told_apart():
    F = problems.kojshin().F
    assert diagnose(F, np.array([1.0, 0, 3, 0])).unique_derivative
    report = diagnose(F, np.array([6**0.5 / 2, 0, 0, 0.5]))
    assert report.is_solution and report.degenerate == names([2])


def test_an_empty_problem_is_solved():
    report = diagnose(lambda x: x, np.zeros(0))
    assert report.is_solution and report.residual == 0 and "a solution" in str(report)


def test_a_traced_point_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: diagnose(lambda x: x, x).residual)(1.0)

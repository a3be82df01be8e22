import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from matplotlib.contour import ContourSet
from matplotlib.markers import MarkerStyle

import jaxncp
from jaxncp import plot, problems

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error")

UPHILL = problems.uphill()


def uphill(x):
    return UPHILL.M @ x + UPHILL.q


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def runs():
    methods = {"plain": jaxncp.NewtonMin(ties="F"), "hybrid": jaxncp.Hybrid(ties="F")}
    return {
        name: jaxncp.solve_lcp(UPHILL.M, UPHILL.q, UPHILL.start, method=method, history=True)
        for name, method in methods.items()
    }


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, label):
    return next(line.get_xydata() for line in ax.lines if line.get_label() == label)


def marked(ax, marker):
    """The points that carry this marker."""
    style = MarkerStyle(marker)
    shape = style.get_path().transformed(style.get_transform()).vertices
    dots = [c for c in ax.collections if isinstance(c, PathCollection)]
    dots = [c for c in dots if np.array_equal(c.get_paths()[0].vertices, shape)]
    return np.vstack([np.asarray(c.get_offsets()) for c in dots])


def contours(ax):
    return [c for c in ax.collections if isinstance(c, ContourSet)]


def kinks(ax, style):
    curves = [c.get_paths()[0].vertices for c in contours(ax)[1:] if c.linestyles == style]
    return np.vstack([np.empty((0, 2)), *curves])


def test_convergence_draws_the_residuals_of_counter_example_2_3(runs):
    ax = plot.convergence(runs)
    np.testing.assert_allclose(line(ax, "plain"), [[0, 2], [1, 3], [2, 0]])
    np.testing.assert_allclose(line(ax, "hybrid"), [[0, 2], [1, 0]])
    assert ax.get_yscale() == "symlog" and ax.get_ylim()[0] <= 0
    ax.figure.canvas.draw()


def test_the_axis_is_logarithmic_when_no_residual_is_zero(runs):
    ax = plot.convergence(dataclasses.replace(runs["plain"], steps=1))
    assert ax.get_yscale() == "log"


def test_each_step_is_marked_with_its_kind(runs):
    ax = plot.convergence(runs)
    assert marked(ax, "*")[:, 0].tolist() == [0, 0]
    assert marked(ax, "o")[:, 0].tolist() == [1, 2]
    assert marked(ax, "s")[:, 0].tolist() == [1]
    assert legend(ax)[-3:] == ["start", "Newton-min step", "polyhedral step"]


def test_one_solution_is_drawn_on_the_axes_given(runs):
    ax = pyplot.subplots()[1]
    assert plot.convergence(runs["hybrid"], ax=ax) is ax
    assert legend(ax) == ["start", "polyhedral step"]
    assert len(pyplot.get_fignums()) == 1


def test_landscape_draws_the_iterates_inside_its_window(runs):
    ax = plot.landscape(uphill, runs)
    np.testing.assert_allclose(line(ax, "plain"), [[-2, 1], [-3, 2], [0, 2]], atol=1e-12)
    np.testing.assert_allclose(line(ax, "hybrid"), [[-2, 1], [0, 2]], atol=1e-12)
    assert ax.get_xlim()[0] < -3 and ax.get_xlim()[1] > 0
    assert ax.get_ylim()[0] < 1 and ax.get_ylim()[1] > 2
    ax.figure.canvas.draw()


def test_the_level_curves_are_those_of_the_merit():
    curves = contours(plot.landscape(uphill, xlim=(-4, 2), ylim=(0, 4)))[0]
    assert len(curves.levels) > 10
    for level, path in zip(curves.levels, curves.get_paths(), strict=True):
        x = path.vertices
        merit = 0.5 * (np.minimum(x, x @ UPHILL.M.T + UPHILL.q) ** 2).sum(axis=1)
        np.testing.assert_allclose(merit**0.5, level**0.5, atol=0.02)


@pytest.mark.parametrize(("sign", "bounds"), [(1, {}), (-1, {"lower": -np.inf, "upper": 0.0})])
def test_the_kink_is_solid_where_it_is_negative(sign, bounds):
    # F₁ = x₁ on the line x₂ = 1, and F₂ = x₂ nowhere.
    ax = plot.landscape(lambda x: sign * uphill(sign * x), **bounds)
    solid, dashed = sign * kinks(ax, "solid"), sign * kinks(ax, "dashed")
    np.testing.assert_allclose(np.vstack([solid, dashed])[:, 1], 1, atol=1e-9)
    np.testing.assert_allclose([solid[:, 0].min(), solid[:, 0].max()], [-3, 0], atol=0.1)
    np.testing.assert_allclose([dashed[:, 0].min(), dashed[:, 0].max()], [0, 3], atol=0.1)
    assert legend(ax) == ["negative kink", "other kink"]


def test_kinks_follow_g_and_args():
    ax = plot.landscape(lambda x, a: a + 0 * x, G=lambda x, a: 2 * x, args=(np.array([-1.0, 99]),))
    np.testing.assert_allclose(kinks(ax, "solid")[:, 0], -0.5)
    assert legend(ax) == ["negative kink"]


@pytest.mark.parametrize("bounds", [{"lower": -np.inf}, {"lower": 1.0, "upper": 1.0}])
def test_equations_and_fixed_rows_have_no_kinks(bounds):
    assert len(contours(plot.landscape(uphill, **bounds))) == 1


def test_nothing_is_drawn_where_f_is_undefined():
    curves = contours(plot.landscape(lambda x: jnp.log(x)))[0]
    assert np.vstack([path.vertices for path in curves.get_paths()]).min() > 0
    assert not contours(plot.landscape(lambda x: jnp.log(x - 9)))


def test_a_pytree_of_two_float32_scalars_is_drawn():
    F = lambda x: {"a": x["a"] - 1, "b": x["b"] + 1}
    x0 = {"a": np.float32(3), "b": np.float32(2)}
    solution = jaxncp.solve(F, x0, method=jaxncp.NewtonMin(), history=True)
    np.testing.assert_allclose(marked(plot.landscape(F, solution), "o"), [[1, 0]])


def test_misuse_is_named_and_leaves_no_figure(runs):
    solution = runs["plain"]
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(dataclasses.replace(solution, history=None))
    with pytest.raises(ValueError, match="member i of a batch"):
        plot.convergence(jax.tree.map(lambda leaf: leaf[None], solution))
    with pytest.raises(TypeError, match="a dict of them, got list"):
        plot.convergence([solution])
    with pytest.raises(ValueError, match="empty dict"):
        plot.convergence({})
    longer = solution.history._replace(x=np.tile(solution.history.x, 2))
    with pytest.raises(ValueError, match="2 unknowns, got 4"):
        plot.landscape(lambda x: x, dataclasses.replace(solution, history=longer))
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_package_imports_and_the_error_names_the_extra():
    code = "import sys; sys.modules['matplotlib'] = None; import jaxncp; jaxncp.plot.landscape(abs)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    error = result.stderr.splitlines()[-1]
    assert error.startswith("ImportError") and 'the extra "plot"' in error

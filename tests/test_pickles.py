"""What earlier releases pickled still opens. 47b3ad0 wrote format 1, and e684979 format 2."""

import pickle

import jax
import numpy as np

from jaxncp import Auto, Hybrid, Lemke, NewtonMin, Polyhedral, SolveError, Stage, Status, StepKind

from checks import ROOT


def test_format_1():
    stored = pickle.loads((ROOT / "tests" / "format_1.pickle").read_bytes())
    solution, contact = (jax.tree.map(np.asarray, stored[key]) for key in ("solution", "contact"))
    np.testing.assert_allclose([solution.x, solution.history.x[solution.steps]], [[2, 0]] * 2)
    np.testing.assert_allclose(contact.impulse, [1, -0.5], atol=1e-5)
    assert "SUCCESS" in repr(solution) and "SUCCESS" in repr(contact)
    assert "a solution" in repr(stored["diagnosis"]) and stored["diagnosis"].free == ("x[0]",)
    paper = [Hybrid(memory=3), Polyhedral(eta=0.5), NewtonMin("F")]
    assert stored["methods"] == [Auto(), Auto(stages=(Stage.NEWTON,)), *paper]
    assert not np.any(solution.certificate) and solution.certificate.shape == (2,)
    assert stored["codes"] == [Status.QP_FAILED, Stage.RESTARTS, StepKind.RESTART] == [8, 2, 6]
    assert isinstance(stored["error"], SolveError) and stored["lcp"].M.shape == (3, 3)


def test_format_2():
    stored = pickle.loads((ROOT / "tests" / "format_2.pickle").read_bytes())
    found = stored["solution"].x, stored["program"].x, stored["bodies"].motion
    np.testing.assert_allclose(found, [[2, 0], [1, 0], [0, 1.5]], atol=1e-5)
    np.testing.assert_allclose(stored["game"].x, 3, atol=1e-5)
    assert all("SUCCESS" in repr(stored[key]) for key in ("solution", "program", "game", "bodies"))
    assert stored["methods"] == [Auto(), Auto(stages=tuple(Stage)[:3]), Lemke()]
    assert stored["codes"] == [Status.WRONG_SPARSITY, Stage.PIVOTING, StepKind.INTERIOR]


def test_a_new_pickle_of_the_three_old_stages_gains_no_fourth():
    method = Auto(stages=(Stage.NEWTON, Stage.SMOOTHING, Stage.RESTARTS))
    assert pickle.loads(pickle.dumps(method)) == method != Auto()

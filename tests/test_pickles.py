"""What an earlier release pickled still opens. `format_1.pickle` was written by 47b3ad0."""

import pickle

import jax
import numpy as np

from jaxncp import Auto, Hybrid, NewtonMin, Polyhedral, SolveError, Stage, Status, StepKind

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


def test_a_new_pickle_of_the_three_old_stages_gains_no_fourth():
    method = Auto(stages=(Stage.NEWTON, Stage.SMOOTHING, Stage.RESTARTS))
    assert pickle.loads(pickle.dumps(method)) == method != Auto()

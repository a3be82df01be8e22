"""The stated answers of the models from other fields satisfy those models. Nothing is solved."""

import pytest

from benchmarks.robustness.outside import FAMILIES, MODELS


@pytest.mark.parametrize("name", MODELS)
def test_the_answers_satisfy_the_model(name):
    model = MODELS[name]()
    model.confirm()
    assert ((model.lower <= model.start) & (model.start <= model.upper)).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_answers_satisfy_the_family(name):
    FAMILIES[name](20, 0).confirm()


def test_a_wrong_answer_is_refused():
    model = MODELS["circuits/diode_on_mains"]()
    model.answers[:] = 324.4
    with pytest.raises(ValueError, match="off by"):
        model.confirm()

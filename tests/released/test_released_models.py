import json

import pytest

from tests.released.models import MODELS, RECORD, evaluated

RELEASED = json.loads(RECORD.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_it_keeps_its_labels_and_its_likelihood(name):
    now = evaluated(name)
    then = RELEASED[name]
    assert now["labels"] == then["labels"]
    assert now["loglik"] == pytest.approx(then["loglik"], abs=then["tolerance"])

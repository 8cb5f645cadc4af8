"""Problems as users type them, with default settings, against closed forms and independent solves."""

import pytest

from tests.references.everyday import EVERYDAY


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERYDAY)
def test_everyday_problems(name):
    known = EVERYDAY[name]
    result = known.solve()
    assert result.converged
    assert known.error(result) <= known.tolerance
    assert result.summary["method"]["control"] == ("direct" if name == "rod in still air" else "residual")

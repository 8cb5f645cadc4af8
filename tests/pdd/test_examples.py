import itertools

import numpy as np
import pytest

import pdd
from pdd import examples
from pdd.cases.reading import read_case
from tests.accuracy import assert_within_one
from tests.references.examples import REFERENCES

# Those that take seconds are run at so many times their tolerance, as they need about ten seeds.
LOOSER = {"handle": 4, "exit-time": 3, "dispersion": 3, "profile": 3, "aquifer": 3, "darcy": 3, "heston": 3}
OVERRIDES = {
    "aquifer": {"output": [{"name": "from the river", "flux": "river", "tolerance": 9}], "method.max_levels": 3}
}


@pytest.mark.slow
@pytest.mark.parametrize("name", examples.names())
def test_an_example_gives_its_reference(name):
    reference, options, case = REFERENCES[name], {"overrides": OVERRIDES.get(name)}, read_case(name, {}).table
    if name in LOOSER:
        options["tolerance"] = LOOSER[name] * case["tolerance"]

    def errors(seed):
        result = pdd.solve(name, seed=seed, **options)
        assert result.converged
        _, *columns = zip(*reference.rows(result), strict=True)
        found, exact, tolerances = np.array(columns)
        return (found - exact) / (tolerances + reference.margin)

    if case["kind"] in ("elliptic", "forecast"):
        assert np.abs(errors(0)).max() <= 1
    else:
        assert_within_one(map(errors, itertools.count()))


def test_the_sequential_test_tells_an_error_of_one_and_a_half_tolerances_from_one():
    def passes(errors):
        try:
            assert_within_one(errors)
        except AssertionError:
            return False
        return True

    noise = np.random.default_rng(0).standard_normal((200, 1000, 1))
    assert all(map(passes, noise))
    assert sum(map(passes, 1.5 * noise)) < 30
    assert not any(map(passes, 1.5 + 0.3 * noise))

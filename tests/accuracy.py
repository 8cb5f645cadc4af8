"""The test that a root-mean-square error is within its tolerance."""

import itertools
import math

import numpy as np

import pdd

_TOO_LARGE = 1.5  # tolerances
_MISSED, _FALSE_ALARM = 0.1, 1e-4  # the chances that noise of that size passes, and that noise of one tolerance fails


def assert_within_one(errors):
    """Wald's sequential test, on errors in tolerances, of a root mean square of 1 against one of 1.5.

    It takes from `errors` until each quantity is decided, which is about ten. A steady error of 1.5 always fails.
    """
    evidence, passed, seen = 0, False, []
    for error in errors:
        seen.append(error)
        evidence = evidence + np.square(error) * (1 - _TOO_LARGE**-2) / 2 - math.log(_TOO_LARGE)
        assert (passed | (evidence < -math.log(_FALSE_ALARM))).all(), f"in tolerances: {np.round(seen, 1).T}"
        passed = passed | (evidence < math.log(_MISSED))
        if passed.all():
            return
    raise AssertionError("the errors ran out before the test was decided")


def assert_error_is_honest(solve, exact):
    """For a run without a fixed tolerance: the errors of `solve(seed)` count in units of those that it reports."""
    assert_within_one((result.estimate[0] - exact) / result.error for result in map(solve, itertools.count()))


def assert_accurate(problem, tolerance, exact, **options):
    """Solves with one seed after another. `exact` is for the first quantities. Returns the first result."""
    results = []

    def errors():
        for seed in itertools.count():
            results.append(result := pdd.solve(problem, tolerance, seed=seed, **options))
            assert result.converged, result.cause
            yield ((result.estimate[: np.size(exact)] - exact) / tolerance)

    assert_within_one(errors())
    return results[0]

"""Telling which levels the rows of an old checkpoint belong to."""

import numpy as np
import pytest

from pdd.multilevel import migration
from pdd.multilevel.levels import Role
from pdd.sampling.moments import Moments

KNOWN_LEVELS = 20
SAMPLED = [0, 2, 3, 6, 7, 9, 12, 13, 17, 19, 20, 21]  # one of 646,646 ways to choose 12 of 22 levels


def row(number, draws, decay):
    """Return the first `draws` corrections of a level, whose mean and deviation are `decay`^`number`."""
    samples = decay**number * (1 + np.random.default_rng(number).standard_normal((1, draws)))
    moments = Moments.of(samples, np.array([draws]))
    return migration._Row(moments, moments, totals=np.array([draws, 0.0, 0.0]))


def places_and_rows(numbers, draws, decay):
    return {migration._Place(number, Role.CORRECTION): row(number, draws, decay) for number in numbers}


def test_levels_that_differ_are_matched_at_once():
    known = places_and_rows(range(KNOWN_LEVELS), draws=500, decay=0.5)
    sampled = places_and_rows(SAMPLED, draws=2000, decay=0.5)
    matches = list(migration._matches(list(sampled.values()), known))
    assert matches[0] == list(sampled)
    assert len(matches) <= len(SAMPLED)


@pytest.mark.parametrize("finished", [True, False])
def test_the_key_decides_between_levels_that_look_alike(finished):
    known = places_and_rows(range(5), draws=500, decay=1)
    sampled = places_and_rows([1, 4, 5], draws=2000, decay=1)
    key = migration._key(list(sampled.values()), list(sampled), known)
    stored = sampled if finished else places_and_rows([1, 4, 5], draws=1000, decay=1)
    places = migration._places_of(migration._Loop(key, list(stored.values())), known)
    assert places == (list(sampled) if finished else None)

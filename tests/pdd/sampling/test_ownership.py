from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pdd.sampling.ownership import Ownership, balanced, merged_sums, partial_sums, total
from pdd.sampling.ranks.mail import family
from solvers.geometry.block_tree import BlockTree


@given(st.integers(1, 200), st.integers(1, 40))
def test_each_rank_starts_with_a_run_of_nearly_equal_length(items, ranks):
    bounds = Ownership.even_bounds(items, ranks)
    assert (bounds[0], bounds[-1], len(bounds)) == (0, items, ranks + 1)
    assert np.ptp(np.diff(bounds)) <= 1


@given(st.integers(1, 200), st.integers(1, 40))
def test_ownership_follows_the_work(items, ranks):
    work = np.random.default_rng(items).lognormal(0, 2, items)
    bounds = balanced(work, Ownership.even_bounds(items, ranks))
    shares = np.diff(np.append(0, work.cumsum())[bounds])
    assert (bounds[0], bounds[-1], len(bounds)) == (0, items, ranks + 1)
    assert 0 <= shares.min() <= shares.max() <= 1.21 * (work.sum() / ranks + work.max())


@given(st.integers(1, 200), st.integers(1, 40), st.integers(0, 40))
def test_a_sum_has_the_same_bits_on_any_number_of_ranks(items, ranks, cut):
    rows, bounds = np.random.default_rng(items).lognormal(0, 5, (items, 3)), Ownership.even_bounds(items, ranks)
    parts = [partial_sums(rows[start:end], int(start)) for start, end in pairwise(bounds)]
    halves = [merged_sums(parts[:cut]), merged_sums(parts[cut:])]
    np.testing.assert_array_equal(total(merged_sums(halves)), total(partial_sums(rows, 0)))
    np.testing.assert_allclose(total(merged_sums(halves)), rows.sum(axis=0))
    assert max(map(len, halves)) <= 2 * items.bit_length()


@given(st.integers(1, 700))
def test_replies_come_up_the_tree_in_order_of_rank(size):
    def branch(rank):
        children = family(rank, size)[1]
        assert all(family(each, size)[0] == rank for each in children)
        return [rank, *(each for child in children for each in branch(child))]

    assert branch(0) == list(range(size))


@given(st.integers(1, 40), st.integers(1, 40))
def test_the_tree_cuts_a_grid_into_two_rectangles(columns, rows):
    places = np.argwhere(np.ones((columns + 1, rows)))
    tree = BlockTree((columns + 1, rows), places)
    for half in np.split(places[tree.order], [tree.middle(0, len(places))]):
        assert len(places) / 3 <= len(half) == np.prod(np.ptp(half, axis=0) + 1)

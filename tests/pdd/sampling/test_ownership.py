import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pdd.sampling.ownership import owners_of, partial_sums, total


@given(st.integers(1, 200), st.integers(1, 40))
def test_each_rank_owns_a_run_of_nearly_equal_length(items, ranks):
    owners = owners_of(items, ranks)
    assert owners == sorted(owners)
    assert np.ptp(np.bincount(owners, minlength=ranks)) <= 1


@given(st.integers(1, 200), st.integers(1, 40))
def test_a_sum_has_the_same_bits_on_any_number_of_ranks(items, ranks):
    rows, owners = np.random.default_rng(items).lognormal(0, 5, (items, 3)), np.array(owners_of(items, ranks))
    parts = [partial_sums(rows[owners == rank], int(np.argmax(owners == rank))) for rank in range(ranks)]
    np.testing.assert_array_equal(total(parts), total([partial_sums(rows, 0)]))
    np.testing.assert_allclose(total(parts), rows.sum(axis=0))
    assert max(map(len, parts)) <= 2 * items.bit_length()

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pdd.sampling.batches import cut
from pdd.sampling.moments import Moments


@given(st.lists(st.tuples(st.integers(0, 3000), st.floats(1, 300)), min_size=1, max_size=12))
def test_batches_hold_every_sample_once_within_the_budget(items):
    counts, costs = (np.array(each) for each in zip(*items, strict=True))
    reached = np.full(len(counts), 10)
    for batch in cut(np.arange(len(counts)), reached.copy(), counts, costs, 20_000):
        np.testing.assert_array_equal(batch.firsts, reached[batch.places])
        assert batch.counts.min() > 0
        assert batch.counts @ costs[batch.places] <= 20_000 + 300
        reached[batch.places] += batch.counts
    np.testing.assert_array_equal(reached, counts + 10)


def test_moments_merge_by_runs_and_places():
    samples, counts = 1e6 + np.random.default_rng(0).exponential(size=(2, 999)), np.array([1, 0, 39, 460, 499])
    runs, total = Moments.of(samples, counts), Moments.empty(3, 2)
    for run in range(len(counts)):
        total.absorb(runs[[run]], np.array([1]))
    np.testing.assert_array_equal(total.count, [[0, 0], [999, 999], [0, 0]])
    np.testing.assert_allclose(total[1].mean, samples.mean(axis=1), atol=1e-9, rtol=0)
    np.testing.assert_allclose(total[1].variance, samples.var(axis=1, ddof=1), rtol=1e-9)
    np.testing.assert_allclose(total[1].kurtosis, stats.kurtosis(samples, axis=1, fisher=False), rtol=1e-8)


def test_merged_moments_survive_a_huge_mean():
    samples = 1e9 + np.random.default_rng(0).standard_normal(1000)
    total = Moments.empty(1)
    for part in np.split(samples, [1, 10, 600]):
        total.absorb(Moments.of(part, np.array([len(part)])))
    assert total.count == 1000
    assert total.mean == pytest.approx(samples.mean(), abs=1e-6)
    assert total.variance == pytest.approx(samples.var(ddof=1), rel=1e-6)

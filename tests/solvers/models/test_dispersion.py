import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy import stats

import pdd
from solvers.models.dispersion.sampler import DispersionSampler
from solvers.models.dispersion.schemes import SCHEMES
from solvers.models.dispersion.smoothing import share_below
from solvers.models.sampler import Noise
from tests.accuracy import assert_accurate
from tests.references.atmosphere import BOX, variance_decay
from tests.references.scalar_particles import scalar_particles

EVERY_KERNEL = pytest.mark.parametrize(("scheme", "adaptive"), [(s, a) for s in SCHEMES for a in (False, True)])


@pytest.mark.slow
@EVERY_KERNEL
def test_references_and_the_well_mixed_condition(scheme, adaptive):
    keys = {"scheme": scheme, "adaptive": adaptive}
    height = assert_accurate(pdd.Dispersion(**keys), 4e-4, 0.12979)
    assert not height.summary["warnings"]
    assert_accurate(pdd.Dispersion(**keys, **BOX), 3e-3, 0.1666)
    uniform = pdd.Dispersion(**keys, release_height="uniform", quantity="profile", bins=8, time=[1, 3])
    mixed = assert_accurate(uniform, 4.5e-3, np.full(16, 1 / 8))
    assert mixed.estimate.sum() == pytest.approx(2)


@pytest.mark.slow
@EVERY_KERNEL
def test_the_signs_double_the_decay_of_the_variance(scheme, adaptive):
    assert variance_decay(20_000, scheme=scheme, adaptive=adaptive) > 1.7
    assert variance_decay(20_000, signed=False, scheme=scheme, adaptive=adaptive) < 1.2


def test_smoothing_restores_the_decay():
    assert variance_decay(100_000, **BOX, smoothing="none") == pytest.approx(1, abs=0.25)
    assert variance_decay(100_000, **BOX) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_lanes_give_the_law_of_a_scalar_loop(scheme):
    ours = DispersionSampler(pdd.Dispersion(scheme=scheme)).sample(0, Noise(0, 0, 0, 200_000), False)[0][0]
    assert (
        stats.ks_2samp(
            ours, scalar_particles(scheme == "symplectic-euler", 40, 200_000, np.random.default_rng(0))
        ).pvalue
        > 1e-3
    )


@pytest.mark.parametrize("order", [0, 1, 4, 9])
def test_the_smoothed_step_has_the_moments_of_the_sharp_one(order):
    s, weights = legendre.leggauss(30)
    powers = np.arange(order)
    moments = (weights * share_below(0.5 + s / 4, 0.5, 0.25, order)) @ s[:, None] ** powers
    np.testing.assert_allclose(moments, (-1.0) ** powers / (powers + 1), atol=1e-12)
    np.testing.assert_allclose(share_below(np.array([0.25 + 1e-12, 0.75 - 1e-12]), 0.5, 0.25, order), [1, 0], atol=1e-8)


def test_other_units_and_a_profile_of_ones_own():
    metres = pdd.Dispersion(height=1000, time=1000, release_velocity=0.1)
    assert_accurate(metres, 0.6, 129.79)
    # Far from the walls, homogeneous turbulence gives Taylor's normal cloud.
    taylor = pdd.Dispersion(
        deviation=0.1,
        decorrelation_time=0.5,
        release_height=0.5,
        release_velocity="random",
        quantity="concentration",
        interval=(0, 0.55),
    )
    spread = np.sqrt(2 * 0.01 * 0.25 * (2 - 1 + np.exp(-2)))
    assert_accurate(taylor, 2e-3, stats.norm.cdf(0.05 / spread))


def test_an_unstable_step_is_refined_unless_the_user_fixed_it():
    keys = {"scheme": "symplectic-euler", "regularisation": 0.002}
    assert pdd.solve(pdd.Dispersion(**keys), 1e-2).summary["coarsest_steps"] > 130
    with pytest.raises(pdd.InputError, match=r"model\.steps.*stable"):
        pdd.solve(pdd.Dispersion(**keys, steps=40), 1e-2)

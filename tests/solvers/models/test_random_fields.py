import numpy as np
import pytest
from scipy.spatial.distance import cdist

import pdd
from solvers.models.random_elliptic.sampler import RandomEllipticSampler
from solvers.models.sampler import Noise

HOLES = [pdd.Ball((0.6, 0.5), 0.25), pdd.Box((1.3, 0.2), (1.5, 0.8))]
# With each covariance, and the ratio by which its error must fall over two levels: 4^(2 nu) in the limit.
FIELDS = [
    (pdd.GaussianField("matern", length=0.3, variance=2), lambda r: 2 * (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r), 16),
    (pdd.GaussianField("gaussian", length=[0.6, 0.2]), lambda r: np.exp(-(r**2) / 2), 64),
    (pdd.GaussianField("exponential", length=0.5), lambda r: np.exp(-r), 3.5),
    (
        pdd.GaussianField("matern", length=50, smoothness=2.5),
        lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
        64,
    ),
]


def sampler_of(field):
    plate = pdd.Elliptic(pdd.Box((0, 0), (2, 1)), holes=HOLES, f="g", boundary=pdd.Dirichlet(0))
    return RandomEllipticSampler(pdd.RandomElliptic(plate, {"g": field}), [(0.1, 0.1)], 2)


def at_vertices(sampler, number, normals, order):
    """The field at the first mesh's vertices, which every level shares, (vertices, samples)."""
    lots = sampler.level(number).draws(normals, sampler.inputs(order))
    return np.hstack([draws.fields["g"][: len(sampler.meshes[0].vertices), :count] for draws, count in lots])


@pytest.mark.slow
@pytest.mark.parametrize(("field", "covariance"), [each[:2] for each in FIELDS])
def test_sampled_fields_have_their_covariance_on_a_domain_with_holes(field, covariance):
    sampler, count = sampler_of(field), 4000
    values = at_vertices(sampler, 3, Noise(1, 0, 0, count).normals(sampler.inputs(3).dimension), 3)
    points = sampler.level(0).system.space.equation.frame.physical(sampler.meshes[0].vertices) / field.length
    exact = covariance(cdist(points, points))
    standard_errors = np.sqrt((exact**2 + field.variance**2) / count)
    assert (np.abs(values @ values.T / count - exact) < 5 * standard_errors).all()


@pytest.mark.parametrize(("field", "covariance", "gain"), FIELDS)
def test_the_covariance_converges_with_the_level(field, covariance, gain):
    """A field is linear in its normals, so the columns of the identity give its covariance with no sampling."""
    sampler, errors = sampler_of(field), []
    points = sampler.level(0).system.space.equation.frame.physical(sampler.meshes[0].vertices) / field.length
    for number in (0, 2):
        factor = at_vertices(sampler, number, np.eye(sampler.inputs(number).dimension), number)
        errors.append(np.abs(factor @ factor.T - covariance(cdist(points, points))).max() / field.variance)
    assert errors[1] < max(errors[0] / gain, 1e-5)


def test_fine_and_coarse_levels_see_one_realisation_and_the_coarse_one_keeps_its_law():
    sampler = sampler_of(FIELDS[0][0])
    normals = np.eye(sampler.inputs(2).dimension)
    fine, coarse = (at_vertices(sampler, number, normals, 2) for number in (2, 1))
    alone = at_vertices(sampler, 1, np.eye(sampler.inputs(1).dimension), 1)
    assert ((fine - coarse) ** 2).sum(axis=1).max() < 0.1  # two independent fields would give 4
    np.testing.assert_allclose(coarse @ coarse.T, alone @ alone.T, atol=1e-12)

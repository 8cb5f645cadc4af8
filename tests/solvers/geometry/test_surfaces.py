import numpy as np
import pytest

import pdd
from pdd.sampling.codecache import compile_kernels
from solvers.geometry.surfaces.solid import KERNELS, Solid
from tests.references.closed_surfaces import prism, sphere, together

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE = prism(SQUARE, 1)


@pytest.fixture(scope="module", autouse=True)
def searches():
    compile_kernels(KERNELS)


def moved(surface, offset=0, scale=1):
    return pdd.Surface(scale * surface.points + offset, surface.triangles)


def checked(surface):
    solid = Solid(surface)
    solid.refuse_overlaps()
    return solid


def test_distances_around_a_box_far_from_the_origin():
    points = np.random.default_rng(0).uniform(-0.5, 1.5, (2000, 3))
    beyond = np.abs(points - 0.5) - 0.5
    exact = -np.linalg.norm(np.maximum(beyond, 0), axis=1) - np.minimum(beyond.max(axis=1), 0)
    solid = checked(moved(CUBE, 1e5))
    np.testing.assert_allclose(solid.nearest(points + 1e5)[0], np.abs(exact), atol=1e-9)
    np.testing.assert_array_equal(solid.contains(points + 1e5), exact > 0)
    np.testing.assert_allclose(
        np.linalg.norm(solid.project(points + 1e5) - 1e5 - points, axis=1), abs(exact), atol=1e-9
    )


def test_a_quick_distance_is_a_lower_bound_within_a_factor_of_two():
    solid, points = Solid(sphere(20_000)), np.random.default_rng(1).uniform(-0.57, 0.57, (500, 3))
    exact, quick = solid.nearest(points)[0], solid.nearest(points, 0)[0]
    np.testing.assert_allclose(exact, 1 - np.linalg.norm(points, axis=1), atol=1e-3)
    assert (quick <= exact + 1e-12).all()
    assert (quick >= exact / 2).all()


def test_a_search_from_the_last_triangle_finds_what_one_from_the_root_does():
    rough, random = sphere(20_000), np.random.default_rng(2)
    solid = Solid(pdd.Surface(rough.points * random.uniform(0.98, 1, (len(rough.points), 1)), rough.triangles))
    path = np.array([1, 0, 0]) + np.cumsum(random.normal(0, 0.01, (3000, 3)), axis=0)
    path *= random.uniform(0.97, 1.01, (len(path), 1)) / np.linalg.norm(path, axis=1, keepdims=True)
    np.testing.assert_allclose(solid.nearest(path)[0], [solid.nearest(each[None])[0][0] for each in path], atol=1e-14)


def test_cavities_islands_and_separate_shells():
    solid = checked(together(sphere(200), sphere(200, 0.6), sphere(200, 0.3), moved(CUBE, 2)))
    points = np.array([[0.8, 0, 0], [0.45, 0, 0], [0, 0, 0], [2.5, 2.5, 2.5], [1.5, 1.5, 1.5]])
    assert solid.contains(points).tolist() == [True, False, True, True, False]


def test_what_exporters_leave_is_mended():
    corners = CUBE.points[CUBE.triangles]
    a, b, c = corners[0]
    split = [[a, (a + b) / 2, c], [(a + b) / 2, b, c]]  # a corner on the neighbour's side
    soup = np.concatenate([corners[1:], corners[3:4, ::-1], [[a, a, b]], split]).reshape(-1, 3)
    soup += np.random.default_rng(2).uniform(-1e-7, 1e-7, soup.shape)
    solid = checked(pdd.Surface(soup, np.arange(len(soup)).reshape(-1, 3)))
    assert len(solid.triangles) == 13
    assert solid.contains(np.array([[0.5, 0.5, 0.5], [0.5, 0.5, -0.1]])).tolist() == [True, False]


def test_the_wall_between_two_bodies_with_the_same_triangles_goes():
    solid = checked(together(CUBE, moved(CUBE, [0, 0, 1])))
    assert solid.nearest(np.array([[0.5, 0.5, 1]]))[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("surface", "message"),
    [
        (pdd.Surface(CUBE.points, CUBE.triangles[1:]), r"gap along the side from \(0, 0, 0\) to \(1, 1, 0\)"),
        (together(CUBE, moved(CUBE, 0.4)), "passes through itself"),
        (together(CUBE, moved(CUBE, [0.5, 0, 0])), "passes through itself|against each other"),
        (together(CUBE, moved(CUBE, [0.6, 0.1, 1], 0.1)), "against each other"),
        (pdd.Surface(CUBE.points, CUBE.triangles + 1), "numbered from 0"),
        (pdd.Surface(CUBE.points[:, :2], CUBE.triangles), "three coordinates"),
        (moved(CUBE, np.nan), "not finite"),
    ],
)
def test_a_bad_surface_is_refused(surface, message):
    with pytest.raises(pdd.InputError, match=message):
        checked(surface)

"""The walks against the Green's functions and exit laws of problems that are one-dimensional in effect."""

import numpy as np
import pytest

import pdd
from solvers.geometry.partition import Partition, Patch
from solvers.interfaces.skeleton import Skeleton
from solvers.problems.form import Form
from solvers.problems.plane.equation import PlaneEquation
from solvers.walks.endings import TrappedWalks
from solvers.walks.patch_walker import walk_patch
from solvers.walks.patches import WALK_NODES, PatchWalker, node_gaps
from tests.references.manufactured import DISC, VARIABLE
from tests.references.scalar_walker import scalar_walk_patch
from tests.references.walkers import patch_task, tallies_for

SQUARE = pdd.Box((0, 0), (1, 1))
ENDS = [pdd.Dirichlet(0, "x < 1e-9 or x > 1 - 1e-9"), pdd.Neumann(0)]


def walk(problem, grid, patch=None, walks=4000, chosen=slice(None), halvings=0):
    """From the free nodes inside the patch. Returns the equation, the skeleton and what the walks found."""
    equation = PlaneEquation(Form(problem))
    partition = Partition(equation.domain, grid)
    patch = patch or partition.whole
    skeleton = Skeleton.whole(partition, WALK_NODES)
    for _ in range(halvings):
        skeleton = skeleton.halved(skeleton.spans[:, 0] == 0)
    low, high = partition.bounds(patch)
    low, high = np.where(low > 0, low, -1), np.where(high < equation.domain.bounds[1], high, 2)
    inside = ((skeleton.points > low) & (skeleton.points < high)).all(axis=1)
    nodes = np.flatnonzero(skeleton.free_nodes(equation) & inside)[chosen]
    walker = PatchWalker(equation, partition, seed=3, longest=5000, walks=walks)
    return equation, skeleton, walker(patch, skeleton, nodes, node_gaps(skeleton)[nodes])


def response(problem, **options):
    """u on the line x = 1/2 for a unit source on each length of it."""
    equation, skeleton, found = walk(problem, (2, 1), **options)
    weights = np.array([np.trapezoid(np.eye(WALK_NODES), each) for each in skeleton.positions])
    return (found.green * weights).sum(axis=(1, 2)) * equation.source_in_local_units(1.0)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({}, 1 / 4),
        ({"a": [[3, 0], [0, 0.1]]}, 1 / 12),
        ({"b": [6, 0]}, np.tanh(6 / 4) / 6),
        ({"b": [-300, 0]}, 1 / 300),
        ({"c": -16}, np.tanh(2) / 8),
        ({"k": "exp(4*x - 2)"}, np.tanh(1) / 4),
        ({"boundary": [pdd.Robin(2, 0, "x < 1e-9 or x > 1 - 1e-9"), pdd.Neumann(0)]}, 1 / 2),
    ],
)
def test_the_greens_function_of_a_line(keys, exact):
    assert response(pdd.Elliptic(SQUARE, **{"boundary": ENDS, **keys})).mean() == pytest.approx(exact, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("known", [VARIABLE, DISC])
def test_lanes_find_what_a_scalar_loop_finds(known):
    task = patch_task(known, 200_000)
    ours, theirs = tallies_for(task), tallies_for(task)
    assert walk_patch(*task, ours) == pytest.approx(scalar_walk_patch(*task, theirs), rel=0.01)
    assert (np.abs(ours - theirs) < 0.02 * theirs.max(axis=(0, 2), keepdims=True)).all()


def test_a_node_among_tiny_panels_is_as_right_as_the_others():
    np.testing.assert_allclose(response(pdd.Elliptic(SQUARE, boundary=ENDS), halvings=20), 1 / 4, rtol=0.15)


@pytest.mark.parametrize("drift", [1e-6, 5, -5])
def test_the_exit_law_of_a_strip(drift):
    *_, found = walk(pdd.Elliptic(SQUARE, b=[drift, 0], boundary=ENDS), (3, 1), Patch((0, 0), (2, 1)))
    assert found.exits.sum(axis=1).mean() == pytest.approx(np.expm1(-drift / 3) / np.expm1(-2 * drift / 3), abs=0.02)


def test_walls_reflect_along_the_conormal():
    """With this a, x - 0.8 y has no flux through the walls, so it is what walks keep on average. x alone is not."""
    problem = pdd.Elliptic(SQUARE, a=[[1, 0.4], [0.4, 0.5]], boundary=ENDS)
    _, skeleton, found = walk(problem, (4, 1), Patch((1, 0), (3, 1)), walks=20_000)
    numbers = {key: number for number, key in enumerate(skeleton.keys)}
    kept = found.exits @ (skeleton.points[[numbers[key] for key in found.exit_keys]] @ [1, -0.8])
    starts = skeleton.points[[numbers[key] for key in found.keys]]
    np.testing.assert_allclose(kept, starts @ [1, -0.8], atol=0.015)


def test_no_walk_slips_out_through_a_sharp_corner_or_a_thin_wall():
    corners = [(0.893, 0.426), (0.972, 0.507), (-0.52, 0.416), (-0.959, 0.484), (-0.733, -0.043), (0.164, -0.585)]
    slit = pdd.Polygon([(0.2, 0), (0.5, 0.3), (0.5, 0.3001)])
    problem = pdd.Elliptic(pdd.Polygon(corners), holes=[slit], b=(3, 2), boundary=pdd.Robin(1e-9, 0))
    *_, found = walk(problem, (4, 3), Patch((2, 1), (4, 3)), walks=500)
    np.testing.assert_allclose(found.exits.sum(axis=1), 1, atol=1e-6)


def test_the_walks_from_a_node_do_not_depend_on_the_other_nodes():
    problem = pdd.Elliptic(SQUARE, boundary=pdd.Dirichlet(0))
    whole, part = (walk(problem, (2, 2), walks=100, chosen=each)[2] for each in (slice(None), slice(5, 7)))
    np.testing.assert_array_equal(part.green, whole.green[5:7])


def test_walks_that_do_not_end_are_given_up():
    with pytest.raises(TrappedWalks):
        walk(pdd.Elliptic(SQUARE, boundary=pdd.Robin(1e-6, 0)), (2, 2), walks=100)

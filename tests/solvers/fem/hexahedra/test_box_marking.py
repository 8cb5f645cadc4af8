"""The error estimate and the refinement on boxes, for interpolants of known functions."""

import numpy as np
import pytest

from pdd import Box, Dirichlet, Elliptic
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.fem.hexahedra.lines import Line
from solvers.fem.hexahedra.marking import CHECK_ORDERS, SolidReport, compared, refined
from solvers.problems.form import Form
from solvers.problems.solid.equation import SolidEquation
from solvers.problems.solid.exclusions import SolidExclusions
from solvers.problems.solid.layout import SolidLayout

CUBE = Box((0, 0, 0), (1, 1, 1))


def exclusions_of(boundary):
    layout = SolidLayout(SolidEquation(Form(Elliptic(CUBE, boundary=boundary))), [np.array([0.0, 1.0])] * 3)
    return SolidExclusions(layout, 1e-3, np.empty((0, 3)))


def one_element(order):
    return [[Line(0, 1, (0, 1), (order,))] for _ in range(3)]


def interpolant(u, lines):
    return BoxFunction(lines, u(*np.meshgrid(*(line.nodes for line in lines), indexing="ij")))


def report_on(u, mesh, place=(0, 0, 0), caution=1.0, boundary=None):
    lines = [mesh[axis][k] for axis, k in enumerate(place)]
    check = interpolant(u, [line.lowered(CHECK_ORDERS) for line in lines])
    return compared(interpolant(u, lines), check, exclusions_of(boundary or Dirichlet(0)), mesh, place, caution)


def true_error(u, mesh):
    lines = [intervals[0] for intervals in mesh]
    places = [np.append(line.points, np.geomspace(1e-9, 1, 60)) for line in lines]
    return np.abs(interpolant(u, lines).on_grid(places) - u(*np.ix_(*places))).max()


@pytest.mark.parametrize("order", [6, 9, 12])
def test_the_estimate_covers_a_smooth_error_closely(order):
    def u(x, y, z):
        return np.sin(7 * x + 1) * np.exp(y) + z

    mesh = one_element(order)
    assert 1 < report_on(u, mesh).error / true_error(u, mesh) < 10


@pytest.mark.parametrize("power", [1 / 3, 1 / 2, 2 / 3])
@pytest.mark.parametrize("order", [4, 6])
def test_the_estimate_covers_a_singular_error_closely(power, order):
    def u(x, y, z):
        return np.hypot(x, y) ** power

    mesh = one_element(order)
    assert 1 < report_on(u, mesh).error / true_error(u, mesh) < 6


def test_caution_raises_only_a_singular_estimate():
    mesh = one_element(8)
    for u, ratio in ((lambda x, y, z: x**0.3, 5), (lambda x, y, z: np.exp(x), 1)):
        assert report_on(u, mesh, caution=5).error == pytest.approx(ratio * report_on(u, mesh).error)


def test_a_solution_that_is_not_finite_has_an_infinite_error():
    assert report_on(lambda x, y, z: np.where(x > 0.9, np.nan, x), one_element(4)).error == np.inf


@pytest.mark.parametrize("axis", range(3))
def test_a_wave_raises_the_order_along_its_own_axis(axis):
    mesh = one_element(8)
    report = report_on(lambda *point: np.sin(5 * point[axis]), mesh)
    expected = one_element(8)
    expected[axis] = [Line(0, 1, (0, 1), (11,))]
    assert refined(mesh, report, report.error / 10, 1e-8) == expected


def test_a_wave_halves_an_element_of_the_highest_order():
    mesh = one_element(20)
    report = report_on(lambda x, y, z: np.sin(25 * x), mesh)
    assert refined(mesh, report, report.error / 10, 1e-8)[0] == [Line(0, 1, (0, 0.5, 1), (15, 15))]


@pytest.mark.parametrize(
    ("u", "breaks", "orders"),
    [
        (lambda x, y, z: x**0.5, (0, 0.008, 0.04, 0.2, 1), (4, 5, 6, 7)),
        (lambda x, y, z: (1 - x) ** 0.5, (0, 0.8, 0.96, 0.992, 1), (7, 6, 5, 4)),
    ],
)
def test_a_singular_end_is_graded(u, breaks, orders):
    mesh = one_element(6)
    report = report_on(u, mesh)
    (line,), *unchanged = refined(mesh, report, report.error / 100, 1e-8)
    assert line.breaks == pytest.approx(breaks)
    assert line.orders == orders
    assert unchanged == mesh[1:]


def test_refinement_stops_at_the_smallest_element_and_at_zero():
    mesh = one_element(6)
    assert refined(mesh, report_on(lambda x, y, z: x**0.5, mesh), 1e-6, smallest=0.5) is None
    assert refined(mesh, report_on(lambda x, y, z: 0 * x, mesh), 1e-6, smallest=1e-8) is None


def test_refinement_reaches_a_goal_at_an_edge():
    def u(x, y, z):
        return np.hypot(x, y) ** (2 / 3) * np.exp(z)

    mesh, goal = one_element(6), 1e-4
    for _ in range(6):
        report = report_on(u, mesh)
        if report.error > goal:
            mesh = refined(mesh, report, goal, 1e-8)
    assert goal / 30 < true_error(u, mesh) < report.error < goal
    assert mesh[0] == mesh[1]
    assert len(mesh[2][0].orders) == 1


def test_reports_of_two_boxes_refine_only_the_interval_with_the_error():
    def u(x, y, z):
        return np.exp(12 * (x - 1))

    mesh = one_element(6)
    mesh[0] = [Line(0, 0.2, (0, 0.5, 1), (6, 6)), Line(0.2, 1, (0, 0.25, 1), (6, 6))]
    parts = [report_on(u, mesh, (k, 0, 0)) for k in range(2)]
    report = SolidReport.of_all([SolidReport.empty(mesh), *parts])
    assert (report.error, report.largest_value) == (parts[1].error, 1)
    assert report.worst == pytest.approx([0.7, 0.5, 0.5])
    first, second = refined(mesh, report, report.error / 10, 1e-8)[0]
    assert first == mesh[0][0]
    assert second.orders[0] == 6 < second.orders[1]


def test_the_error_leaves_out_an_edge_where_the_data_jump():
    def u(x, y, z):
        return np.arctan2(y, x) * 2 / np.pi

    graded = Line(0, 1, (0, *0.2 ** np.arange(5, -1, -1)), (8,) * 6)
    mesh = [[graded], [graded], [Line(0, 1, (0, 1), (4,))]]
    assert report_on(u, mesh).error > 0.1
    assert report_on(u, mesh, boundary=[Dirichlet(1, "x == 0"), Dirichlet(0)]).error < 1e-3

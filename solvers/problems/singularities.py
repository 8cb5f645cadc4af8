"""The power of the distance that u goes as, at corners and where materials meet.

Near such a point the equation is div(k grad u) = 0 in some wedges, each with a constant k. In one with k = L L^T,
u + i psi / sqrt(det k) = C (L^-1 x)^power as a complex function, and u and the stream function psi are continuous.
"""

import itertools

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.geometry.crossings import merged
from solvers.geometry.edges import Edges
from solvers.geometry.meshing.arrangement import SEAM
from solvers.problems.equation import Equation

WEAK = 1.3  # the power that is given for any point with a higher one: the data may be singular where it is not
_TRIED = np.geomspace(1e-7, WEAK, 200)
_INSIDE = 1e-6  # the distance at which each wedge's k is taken
_STRAIGHT = 0.03  # the angle within which a curve goes straight on


def singular_powers(equation: Equation, curves: Edges) -> tuple[Floats, Floats]:
    """Points (n, 2) at which the walls and seams among the `curves` meet or turn, and the least power at each."""
    which = np.tile(np.arange(len(curves)), 2)
    ends, leaving = np.vstack([curves.starts, curves.ends]), np.repeat([1, -1], len(curves))
    rays = -1j * leaving * (curves.normals(which, ends) @ [1, 1j])
    labels, lengths = curves.labels[which], curves.lengths[which]
    size = equation.domain.bounds[1]
    period = size * np.isin([0, 1], equation.periodic)
    ends = np.where(np.abs(ends - period) < 1e-12, 0, ends)
    for axis, sign in itertools.product(equation.periodic, (1, -1)):  # k may jump across a periodic side too
        room = (ends[:, 1 - axis] != size[1 - axis] * (sign > 0)) | (1 - axis in equation.periodic)
        more = np.ones(np.count_nonzero(on_side := (ends[:, axis] == 0) & room), dtype=int)
        ends, rays = np.vstack([ends, ends[on_side]]), np.append(rays, sign * (1j, 1)[axis] * more)
        labels, lengths, leaving = np.append(labels, SEAM * more), np.append(lengths, more), np.append(leaving, more)
    vertices = np.unique(merged(ends), return_inverse=True)[1]
    order, counts = np.argsort(vertices, kind="stable"), np.bincount(vertices)
    firsts = np.cumsum(counts) - counts
    dirichlet = np.append(equation.boundary.dirichlet[equation.boundary.of_edges], False)[labels]
    one, other = order[firsts], order[np.minimum(firsts + 1, len(order) - 1)]
    plain = (counts == 2) & (np.abs(rays[one] + rays[other]) < _STRAIGHT) & (dirichlet[one] == dirichlet[other])
    plain &= (labels[one] == SEAM) | (labels[one] == labels[other]) | (lengths[one] < 0.02)

    points, powers = [np.empty((0, 2))], [np.empty(0)]
    for count in np.unique(counts[~plain]).tolist():
        members = order[firsts[~plain & (counts == count), None] + np.arange(count)]
        # The wedges run anticlockwise, from the wall that leaves the point if there is one.
        start = np.take_along_axis(members, ((labels[members] >= 0) & (leaving[members] > 0)).argmax(1)[:, None], 1)
        angles = np.angle(rays[members] / rays[start]) % (2 * np.pi)
        angles = np.where(members == start, 0, np.where((angles < 1e-12) & (labels[members] >= 0), 2 * np.pi, angles))
        members, angles = (np.take_along_axis(each, angles.argsort(axis=1), axis=1) for each in (members, angles))
        walled = labels[members[:, 0]] >= 0
        angles = np.c_[angles, np.where(walled, angles[:, -1], 2 * np.pi)]
        reach = np.minimum(_INSIDE, 0.3 * lengths[members].min(axis=1, keepdims=True))
        sides, bisectors = (rays[start] * np.exp(1j * each) for each in (angles, angles[:, :-1] + np.diff(angles) / 2))
        within = (ends[start] @ [1, 1j] + reach * bisectors)[..., None].view(float)
        within = np.where(period > 0, within % np.where(period > 0, period, 1), within)
        held = dirichlet[members[:, [0, -1]]]
        points.append(ends[members[:, 0]])
        powers.append(_least_powers(*_wedges(equation, within, sides, np.diff(angles)), walled, held))
    return np.concatenate(points), np.concatenate(powers)


def _wedges(equation: Equation, within: Floats, sides: Floats, angles: Floats) -> tuple[Floats, Floats]:
    """For each wedge: sqrt(det k), and the complex logarithm of the ratio of its two sides where k is isotropic."""
    (a11, a12), (_, a22) = ([each(equation.frame.physical(within)) for each in row] for row in equation.a)
    with np.errstate(all="ignore"):
        conductance = np.broadcast_to(np.sqrt(a11 * a22 - a12**2), angles.shape)
        first, last = (conductance * z.real + 1j * (a11 * z.imag - a12 * z.real) for z in (sides[:, :-1], sides[:, 1:]))
        turns = angles + np.angle(last / first * np.exp(-1j * angles))
        real = (angles > 1e-9) & (conductance > 0)
        return np.where(real, conductance, 1), np.where(real, np.log(np.abs(last / first)) + 1j * turns, 0)


def _least_powers(conductance: Floats, logarithms: Floats, walled: Integers, held: Integers) -> Floats:
    """The first power at which u and psi come back to themselves, or meet the conditions on two walls."""
    conductance = conductance / conductance[:, :1]

    def mismatch(powers: Floats) -> Floats:
        transfer = np.eye(2)
        for own, logarithm in zip(conductance.T[..., None], logarithms.T[..., None], strict=True):
            z = np.exp(powers * logarithm)
            transfer = np.stack([z.real, -z.imag / own, z.imag * own, z.real], -1).reshape(*z.shape, 2, 2) @ transfer
        on_walls = transfer[np.arange(len(held)), :, 1 - held[:, 1].astype(int), held[:, 0].astype(int)]
        return np.where(walled[:, None], on_walls, np.linalg.det(transfer - np.eye(2)))

    tried, found = np.tile(_TRIED, (len(held), 1)), np.ones(len(held), dtype=bool)
    for _ in range(8):
        signs = mismatch(tried) > 0
        changes = signs[:, 1:] != signs[:, :1]
        found &= changes.any(axis=1)
        bracket = np.take_along_axis(tried, changes.argmax(axis=1)[:, None] + np.arange(2), axis=1)
        tried = np.linspace(bracket[:, 0], bracket[:, 1], 9, axis=1)
    return np.where(found, tried[:, 4], WEAK)

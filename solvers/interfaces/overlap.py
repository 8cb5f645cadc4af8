"""The local correction in three dimensions: a solve on a box and its neighbours, kept on the box's own faces.

The walks blur all that varies within a face, and a face's own block of S would not mend that at its edges. This is
restricted additive Schwarz, with a separable model of the 3 x 3 x 3 boxes. Across a neighbour it keeps only a few
profiles, which decay at rates from that of the whole box to that of the smallest element.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from solvers.arrays import Floats
from solvers.fem.hexahedra.lines import along, from_front, others, to_front
from solvers.fem.hexahedra.separable import Axis, Separable, diagonalised, eigenvalue_sums

_RATIO, _MOST_PROFILES = 5.0, 8  # between their rates of decay
_SHIFT = 0.3  # of the lowest rate of diffusion, which keeps boxes with only fluxes given from being singular


def _profiles(axis: Axis, near: int, rates: Floats) -> Floats:
    """Columns that span the solutions of (stiffness + rate mass) u = 0 that are 1 at the `near` end, 0 or 1, less that
    end's basis function. They are on the nodes that are not given."""
    stiffness, mass, inner = axis.stiffness, axis.mass, axis.inner
    if len(rates) >= len(mass[inner]):
        return np.eye(len(mass[inner]))
    matrices = stiffness + rates[:, None, None] * mass
    found = np.linalg.solve(matrices[:, inner, inner], -matrices[:, inner, -near, None])[..., 0].T
    energy = matrices[0, inner, inner]
    found[:, :-1] -= found[:, 1:]  # or all would look alike beside a thin first element
    found /= np.sqrt(np.einsum("ij,ij->j", found, energy @ found)) + 1e-300
    sizes, mixtures = np.linalg.eigh(found.T @ energy @ found)
    return found @ mixtures[:, sizes > 1e-7 * sizes[-1]]


def _widened(own: Separable, axis: int, neighbours: Sequence[Separable | None], raised: Floats) -> tuple[Axis, Floats]:
    """The line through a box and its two neighbours, whose conductivities are `raised` by these factors; and its
    basis, on all their nodes."""
    line = own.axes[axis]
    slowest = min(each.diffusion / each.width**2 for each in own.axes)
    fastest = max((each.stiffness.diagonal() / each.mass.diagonal()).max() for each in others(own.axes, axis))
    count = int(np.clip(np.log(fastest / slowest) / 2 / np.log(_RATIO), 2, _MOST_PROFILES - 1)) + 1
    parts, blocks, width = [(line, line.stiffness, line.mass)], [np.eye(len(line.mass))], line.width
    for side, beyond in ((side, each) for side, each in enumerate(neighbours) if each):
        theirs, ratio = beyond.axes[axis], np.mean([beyond.a[k, k] / own.a[k, k] for k in range(3) if k != axis])
        stiffness = theirs.stiffness + max(ratio * min(own.c, 0) - beyond.c, 0) * theirs.mass
        scaled = dataclasses.replace(
            theirs, stiffness=raised[side] * stiffness, mass=raised[side] * ratio * theirs.mass
        )
        place = len(parts) * side
        parts.insert(place, (theirs, scaled.stiffness, scaled.mass))
        blocks.insert(place, _profiles(scaled, 1 - side, np.geomspace(slowest, fastest, count) + max(-own.c, 0)))
        width += theirs.width
    size, first = sum(len(each.mass) - 1 for each, _, _ in parts) + 1, 0
    matrices = np.zeros((3, size, size))
    for each, stiffness, mass in parts:
        nodes = slice(first, first + len(mass))
        matrices[:, nodes, nodes] += stiffness, mass, each.drift
        first += len(mass) - 1
    basis, row, column = (
        np.zeros((size, sum(each.shape[1] for each in blocks))),
        int(bool(neighbours[0]) and parts[0][0].ends[0]),
        0,
    )
    for block in blocks:
        basis[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    ends = (line.ends[0] and not neighbours[0], line.ends[1] and not neighbours[1])
    speed = max((each.speed * line.diffusion / each.diffusion for each, _, _ in parts), key=abs)
    stiffness, mass, drift = basis.T @ matrices @ basis
    return Axis(stiffness, mass, drift, line.diffusion, speed, width, ends), basis


def _raised(conductivities: Floats) -> Floats:
    """(3, 2): factors for the six neighbours, with which the model conducts nearly as well as each box that touches
    only an edge or a corner. The large fluxes of a better conductor would else be applied to a poor one."""
    factors, places = np.ones((3, 2)), np.argwhere(np.ones((3, 3, 3)))
    across = np.array([conductivities[::2, 1, 1], conductivities[1, ::2, 1], conductivities[1, 1, ::2]])
    for place in places[np.argsort((places != 1).sum(axis=1), kind="stable")][7:]:
        sides = np.flatnonzero(place != 1), place[place != 1] // 2
        if 0 < (model := (across * factors)[sides].prod()) < (least := conductivities[*place] / 2):
            factors[sides] *= (least / model) ** (1 / len(sides[0]))
    return factors


class OverlapSolve:
    """For the model of the `own` box, and those of its `neighbours` [axis][side], which are None beyond a wall. The
    `conductivities` (3, 3, 3) are those of all the boxes round it, with 0 for a hole.

    Along each axis it spans the nodes of the three, of which so many lie `before` the box's own first.
    """

    def __init__(
        self, own: Separable, neighbours: Sequence[Sequence[Separable | None]], conductivities: Floats
    ) -> None:
        raised = _raised(conductivities / conductivities[1, 1, 1])
        axes, bases = zip(
            *(_widened(own, axis, each, raised[axis]) for axis, each in enumerate(neighbours)), strict=True
        )
        self.before = [len(each[0].axes[axis].mass) - 1 if each[0] else 0 for axis, each in enumerate(neighbours)]
        self.shape, pairs = [len(each) for each in bases], diagonalised(axes)[0]
        self.sides = [np.array([side for side in (0, 1) if each[side]], dtype=int) for each in neighbours]
        # From the jump to the eigenvectors, and from those to the own nodes; and the same for the interfaces alone.
        owns = [slice(first, first + len(each.mass)) for first, each in zip(self.before, own.axes, strict=True)]
        self._gather = [pairs[k][2] @ bases[k][:, each.inner].T for k, each in enumerate(axes)]
        self._scatter = [bases[k][owns[k], each.inner] @ pairs[k][1] for k, each in enumerate(axes)]
        self._loads = [each[:, owns[k]][:, -self.sides[k]] for k, each in enumerate(self._gather)]
        self._values = [each[-sides] for each, sides in zip(self._scatter, self.sides, strict=True)]
        shift = _SHIFT * min(each.diffusion / each.width**2 for each in axes)
        self._reciprocals = 1 / eigenvalue_sums([each[0] for each in pairs], min(own.c, 0) - shift)

    def __call__(self, planes: Sequence[Floats]) -> list[Floats]:
        """From the jump on the planes of its interfaces, (sides, n, n) across each axis and as far as it spans: the
        correction on those interfaces."""
        modes, found = np.zeros_like(self._reciprocals), []
        for axis in (each for each in range(3) if len(self.sides[each])):
            one, other = others(self._gather, axis)
            modes += along(self._loads[axis], from_front(one @ planes[axis] @ other.T, axis), axis)
        modes *= self._reciprocals
        for axis in range(3):
            one, other = others(self._scatter, axis)
            found.append(
                (one @ np.ascontiguousarray(to_front(along(self._values[axis], modes, axis), axis)) @ other.T).real
            )
        return found

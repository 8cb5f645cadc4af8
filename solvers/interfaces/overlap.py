"""The local correction in three dimensions: a solve on a box and its neighbours, kept on the box's own faces.

The walks blur all that varies within a face, and a face's own block of S would not mend that at its edges. This is
restricted additive Schwarz, with a separable model of the 3 x 3 x 3 boxes. Across a neighbour it keeps only a few
profiles, which decay at rates from that of the whole box to that of the smallest element.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from solvers.arrays import Floats
from solvers.fem.hexahedra.lines import along, from_front, others, to_front, transformed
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


def _widened(own: Separable, axis: int, neighbours: Sequence[Separable | None]) -> tuple[Axis, Floats]:
    """The line through a box and its two neighbours, and its basis on all their nodes but those at given ends."""
    line = own.axes[axis]
    slowest = min(each.diffusion / each.width**2 for each in own.axes)
    fastest = max((each.stiffness.diagonal() / each.mass.diagonal()).max() for each in others(own.axes, axis))
    count = int(np.clip(np.log(fastest / slowest) / 2 / np.log(_RATIO), 2, _MOST_PROFILES - 1)) + 1
    parts, blocks, width = [(line, line.stiffness, line.mass)], [np.eye(len(line.mass))], line.width
    for side, beyond in ((side, each) for side, each in enumerate(neighbours) if each):
        theirs, ratio = beyond.axes[axis], np.mean([beyond.a[k, k] / own.a[k, k] for k in range(3) if k != axis])
        stiffness = theirs.stiffness + max(ratio * min(own.c, 0) - beyond.c, 0) * theirs.mass
        scaled = dataclasses.replace(theirs, stiffness=stiffness, mass=ratio * theirs.mass)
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


class OverlapSolve:
    """For the model of the `own` box, and those of its `neighbours` [axis][side], which are None beyond a wall.

    Along each axis it spans the nodes of the three, of which so many lie `before` the box's own first.
    """

    def __init__(self, own: Separable, neighbours: Sequence[Sequence[Separable | None]]) -> None:
        axes, bases = zip(*(_widened(own, axis, each) for axis, each in enumerate(neighbours)), strict=True)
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
        self._shares = [np.ones(1)] * 3

    def trust(self, conductivities: Floats) -> None:
        """Take less of the jump where the 3 x 3 x 3 boxes conduct better than the model, as one that touches only an
        edge can. Its large fluxes would else be applied to a poor conductor."""
        own = conductivities / conductivities[1, 1, 1]
        model = np.einsum("i,j,k->ijk", own[:, 1, 1], own[1, :, 1], own[1, 1])
        nodes = [np.arange(size)[:, None] - before for size, before in zip(self.shape, self.before, strict=True)]
        lasts = [len(each) - 1 for each in self._scatter]
        members = [
            np.hstack([each <= 0, (each >= 0) & (each <= last), each >= last]).astype(float)
            for each, last in zip(nodes, lasts, strict=True)
        ]
        for axis in range(3) if (own > 2 * model).any() else ():
            chosen = [
                each[self.before[k] + self.sides[k] * lasts[k]] if k == axis else each for k, each in enumerate(members)
            ]
            shares = 2 * transformed(chosen, model) / (transformed(chosen, own) + 1e-300)
            self._shares[axis] = np.moveaxis(np.minimum(shares, 1), axis, 0)

    def __call__(self, planes: Sequence[Floats]) -> list[Floats]:
        """From the jump on the planes of its interfaces, (sides, n, n) across each axis and as far as it spans: the
        correction on those interfaces."""
        modes, found = np.zeros_like(self._reciprocals), []
        for axis in (each for each in range(3) if len(self.sides[each])):
            one, other = others(self._gather, axis)
            modes += along(
                self._loads[axis], from_front(one @ (planes[axis] * self._shares[axis]) @ other.T, axis), axis
            )
        modes *= self._reciprocals
        for axis in range(3):
            one, other = others(self._scatter, axis)
            found.append(
                (one @ np.ascontiguousarray(to_front(along(self._values[axis], modes, axis), axis)) @ other.T).real
            )
        return found

"""The local correction in three dimensions: a solve on a box and its neighbours, kept on the box's own faces.

The walks blur all that varies within a face, and a face's own block of S would not mend that at its edges. This is
restricted additive Schwarz, with a separable model of the 3 x 3 x 3 boxes. Across a neighbour it keeps only a few
profiles, which decay at rates from that of the whole box to that of the smallest element.

A model that is too stiff only slows the rounds. One that is too soft anywhere stalls them, as it answers the large
fluxes of a better conductor with a far too large correction. So it is made nearly as stiff as each of the 27 boxes.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.fem.hexahedra.lines import along, from_front, others, to_front
from solvers.fem.hexahedra.separable import Axis, Separable, diagonalised, eigenvalue_sums
from solvers.geometry.cells import FACES

_RATIO, _MOST_PROFILES = 5.0, 8  # between their rates of decay
_SHIFT = 0.3  # of the lowest rate of diffusion, which keeps boxes with only fluxes given from being singular
_SOFTEST = 0.5  # the model's conductivity in any box, over the true one
Place = tuple[int, ...]  # among the 3 x 3 x 3 boxes
_OWN = (1, 1, 1)


@dataclass(frozen=True)
class _Neighbour:
    """The line of a box beyond one side, with what the model adds there: a `stiffness` and a `mass`."""

    line: Axis
    stiffness: Floats
    mass: Floats


def _stand_ins(boxes: Mapping[Place, Separable]) -> dict[tuple[int, int], Place]:
    """For each face, the box whose line continues the own box's. Beyond a wall without Dirichlet data that is any box
    in the next layer, if there is one: the model then fills the hole."""
    found = {}
    for axis, side in FACES:
        layer = sorted((each for each in boxes if each[axis] == 2 * side), key=lambda each: (-each.count(1), each))
        if layer and (layer[0].count(1) == 2 or not boxes[_OWN].axes[axis].ends[side]):
            found[axis, side] = layer[0]
    return found


def _conductivities(
    boxes: Mapping[Place, Separable], stand_ins: Mapping[tuple[int, int], Place]
) -> dict[tuple[int, int], float]:
    """The model's beyond each face, over the own box's. In any other box it has their product."""
    own = boxes[_OWN]
    true = {place: each.a.trace() / own.a.trace() for place, each in boxes.items()}
    found = {face: true[place] for face, place in stand_ins.items()}
    real = {face for face, place in stand_ins.items() if place.count(1) == 2}
    for face in found.keys() - real:  # a thin plate must not be clamped by what fills the holes beside it
        axis, layer = (
            face[0],
            (each for each in boxes if each[face[0]] == 2 * face[1] and each.count(1) == stand_ins[face].count(1)),
        )
        # Beside a better conductor the own box is clamped already, and that one is raised in its place.
        beside = {each: true.get((*each[:axis], 1, *each[axis + 1 :]), 1) for each in layer}
        enough = max(true[each] / other / max(other, 1) for each, other in beside.items())
        found[face] = _SOFTEST * min(own.axes[axis].width / boxes[stand_ins[face]].axes[axis].width, enough, 1)
    for place in sorted(boxes, key=lambda each: (-each.count(1), each)):
        faces = [(axis, each // 2) for axis, each in enumerate(place) if each != 1]
        if len(faces) > 1 and all(each in found for each in faces):
            lack = max(_SOFTEST * true[place] / np.prod([found[each] for each in faces]), 1)
            filled = [each for each in faces if each not in real]
            for face in (raised := filled if len(filled) > 1 else [each for each in faces if each in real]):
                found[face] *= lack ** (1 / len(raised))
    return found


def _neighbours(boxes: Mapping[Place, Separable], goes_on: Mask) -> dict[tuple[int, int], _Neighbour]:
    own, stand_ins, found = boxes[_OWN], _stand_ins(boxes), {}
    for (axis, side), conductivity in _conductivities(boxes, stand_ins).items():
        box, filled = boxes[stand_ins[axis, side]], stand_ins[axis, side].count(1) < 2
        line, factor = box.axes[axis], conductivity * own.a.trace() / box.a.trace()
        if filled or goes_on[axis, side]:
            line = dataclasses.replace(line, ends=(True, True), drift=line.drift * (not filled))
        across = np.mean(np.delete(box.a.diagonal() / own.a.diagonal(), axis))
        stiffness = line.stiffness + max(across * min(own.c, 0) - box.c, 0) * line.mass
        found[axis, side] = _Neighbour(line, factor * stiffness, factor * across * line.mass)
    return found


def _profiles(beyond: _Neighbour, near: int, rates: Floats) -> Floats:
    """Columns that span the solutions of (stiffness + rate mass) u = 0 that are 1 at the `near` end, 0 or 1, less that
    end's basis function. They are on the line's inner nodes."""
    inner = beyond.line.inner
    if len(rates) >= len(beyond.mass[inner]):
        return np.eye(len(beyond.mass[inner]))
    matrices = beyond.stiffness + rates[:, None, None] * beyond.mass
    found = np.linalg.solve(matrices[:, inner, inner], -matrices[:, inner, -near, None])[..., 0].T
    energy = matrices[0, inner, inner]
    found[:, :-1] -= found[:, 1:]  # or all would look alike beside a thin first element
    found /= np.sqrt(np.einsum("ij,ij->j", found, energy @ found)) + 1e-300
    sizes, mixtures = np.linalg.eigh(found.T @ energy @ found)
    return found @ mixtures[:, sizes > 1e-7 * sizes[-1]]


def _widened(own: Separable, axis: int, before: _Neighbour | None, after: _Neighbour | None) -> tuple[Axis, Floats]:
    """The line through a box and its two neighbours; and its basis, on all their nodes."""
    line = own.axes[axis]
    slowest = min(each.diffusion / each.width**2 for each in own.axes)
    fastest = max((each.stiffness.diagonal() / each.mass.diagonal()).max() for each in others(own.axes, axis))
    count = int(np.clip(np.log(fastest / slowest) / 2 / np.log(_RATIO), 2, _MOST_PROFILES - 1)) + 1
    rates = np.geomspace(slowest, fastest, count) + max(-own.c, 0)
    parts = [each for each in (before, _Neighbour(line, line.stiffness, line.mass), after) if each]
    size, first = sum(len(each.mass) - 1 for each in parts) + 1, 0
    matrices, columns = np.zeros((3, size, size)), []
    for each in parts:
        nodes, beside = slice(first, first + len(each.mass)), each is before or each is after
        matrices[:, nodes, nodes] += each.stiffness, each.mass, each.line.drift
        block = _profiles(each, int(each is before), rates) if beside else np.eye(len(each.mass))
        columns.append(np.zeros((size, block.shape[1])))
        columns[-1][nodes][each.line.inner if beside else slice(None)] = block
        first = nodes.stop - 1
    basis, ends = np.hstack(columns), (line.ends[0] and not before, line.ends[1] and not after)
    speed = max((each.line.speed * line.diffusion / each.line.diffusion for each in parts), key=abs)
    stiffness, mass, drift = basis.T @ matrices @ basis
    return Axis(stiffness, mass, drift, line.diffusion, speed, sum(each.line.width for each in parts), ends), basis


class OverlapSolve:
    """For the models of a box and of the `boxes` about it, by their places among the 3 x 3 x 3. `goes_on` (3, 2) says
    whether any of them touches a further box, beyond the low and the high side along each axis.

    Along each axis it spans so many nodes, its `shape`, of which so many lie `before` the box's own first. It takes
    the jump on the `planes` of the box's faces that it reaches beyond, and corrects the `sides` that are interfaces.
    """

    def __init__(self, boxes: Mapping[Place, Separable], goes_on: Mask) -> None:
        own, beyond = boxes[_OWN], _neighbours(boxes, goes_on)
        axes, bases = zip(*(_widened(own, k, beyond.get((k, 0)), beyond.get((k, 1))) for k in range(3)), strict=True)
        self.before = [len(beyond[k, 0].mass) - 1 if (k, 0) in beyond else 0 for k in range(3)]
        self.shape, pairs = [len(each) for each in bases], diagonalised(axes)[0]
        self.planes = [np.flatnonzero([(k, side) in beyond for side in (0, 1)]) for k in range(3)]
        self.sides = [np.flatnonzero([(*_OWN[:k], end, *_OWN[k + 1 :]) in boxes for end in (0, 2)]) for k in range(3)]
        # From the jump to the eigenvectors, and from those to the own nodes; and the same across the faces.
        owns = [slice(first, first + len(each.mass)) for first, each in zip(self.before, own.axes, strict=True)]
        self._gather = [pairs[k][2] @ bases[k][:, each.inner].T for k, each in enumerate(axes)]
        self._scatter = [bases[k][owns[k], each.inner] @ pairs[k][1] for k, each in enumerate(axes)]
        self._loads = [each[:, owns[k]][:, -self.planes[k]] for k, each in enumerate(self._gather)]
        self._values = [each[-sides] for each, sides in zip(self._scatter, self.sides, strict=True)]
        shift = _SHIFT * min(each.diffusion / each.width**2 for each in axes)
        self._reciprocals = 1 / eigenvalue_sums([each[0] for each in pairs], min(own.c, 0) - shift)

    def __call__(self, jumps: Sequence[Floats]) -> list[Floats]:
        """From the `jumps` (planes, n, n) across each axis: the corrections (sides, n, n)."""
        modes, found = np.zeros_like(self._reciprocals), []
        for axis in (each for each in range(3) if len(self.planes[each])):
            one, other = others(self._gather, axis)
            modes += along(self._loads[axis], from_front(one @ jumps[axis] @ other.T, axis), axis)
        modes *= self._reciprocals
        for axis in range(3):
            (one, other), sides = others(self._scatter, axis), to_front(along(self._values[axis], modes, axis), axis)
            found.append((one @ np.ascontiguousarray(sides) @ other.T).real)
        return found

"""The local correction in three dimensions: a solve on a box and its neighbours, kept on the box's own faces.

The walks blur all that varies within a face, and a face's own block of the interface matrix would not mend that at its
edges. This is restricted additive Schwarz, with one separable *model* of the 3 x 3 x 3 boxes round the *central* one.
Along each axis the model has the central box's line, and a neighbour's line beyond either side. Across a neighbour it
keeps only a few *profiles*, which decay at rates from that of the whole box to that of the smallest element.

A separable model has no holes. Beyond a wall it either ends, or *fills* the hole with the line of another box in that
layer.

A model that is too stiff only slows the rounds. One that is too soft anywhere stalls them, as it answers the large
fluxes of a better conductor with a far too large correction. So it is made nearly as stiff as each of the 27 boxes.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- The *jump* is the residual of the interface system: the mismatch of the flux across the interfaces.
- A *wall* is a part of the domain's boundary.
- An end of a line is *given* if its value is prescribed, as on an interface or a Dirichlet wall.
- A *rate* is an eigenvalue of diffusion along a face. The larger it is, the faster that mode decays away from the face.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.fem.hexahedra.lines import along, from_front, others, to_front
from solvers.fem.hexahedra.products import Face
from solvers.fem.hexahedra.separable import Axis, Separable, diagonalised, eigenvalue_sums
from solvers.geometry.cells import FACES
from solvers.geometry.vectors import TINY

Place = tuple[int, ...]  # of a box among the 3 x 3 x 3: its index 0, 1 or 2 along each axis
_CENTRE = (1, 1, 1)


@dataclass(frozen=True)
class OverlapPolicy:
    """The tuning of the model. It sets the number of rounds, and not the answer. The values were chosen by trial."""

    # The ratio between the lengths over which two successive profiles decay.
    profile_ratio: float = 5.0
    # There are at least so many. Without this floor, two of eleven problems take one round more.
    fewest_profiles: int = 3
    # A mixture of profiles is dropped if its energy is under this share of the largest, as it adds only rounding.
    least_energy: float = 1e-7
    # This share of the lowest rate of diffusion is added as absorption. A model with no given end would be singular.
    shift: float = 0.3
    # The least conductivity of the model in any box, over the true one. At 1/2 a correction is at most twice too large.
    softest: float = 0.5


OVERLAP = OverlapPolicy()


@dataclass(frozen=True)
class _Segment:
    """One box's part of a line of the model: that box's `line`, and the `stiffness` and `mass` of the model there."""

    line: Axis
    stiffness: Floats
    mass: Floats


def _steps(place: Place) -> int:
    """Return 0 for the central box, and 1, 2 or 3 for a box that shares a face, an edge or a corner with it."""
    return 3 - place.count(1)


def _nearest_first(place: Place) -> tuple[int, Place]:
    return _steps(place), place


def _moved(place: Place, axis: int, index: int) -> Place:
    """Return the place with this index along one axis."""
    return (*place[:axis], index, *place[axis + 1 :])


def _layer(boxes: Mapping[Place, Separable], face: Face) -> list[Place]:
    """Return the places of the boxes beyond the plane of a face of the central box."""
    axis, side = face
    return [place for place in boxes if place[axis] == 2 * side]


def _stand_ins(boxes: Mapping[Place, Separable]) -> dict[Face, Place]:
    """Return the box whose line continues the central box's beyond each face. A face where the model ends is left out.

    Beyond an interface that is the neighbour. Beyond a wall without Dirichlet data it is the nearest box in the layer.
    """
    stand_ins = {}
    for axis, side in FACES:
        layer = _layer(boxes, (axis, side))
        if not layer:
            continue
        nearest = min(layer, key=_nearest_first)
        is_given = boxes[_CENTRE].axes[axis].ends[side]
        if _steps(nearest) == 1 or not is_given:
            stand_ins[axis, side] = nearest
    return stand_ins


def _conductivities(boxes: Mapping[Place, Separable], stand_ins: Mapping[Face, Place]) -> dict[Face, float]:
    """Return the model's conductivity beyond each face, over that of the central box.

    In a box that lies beyond two or three faces the model has the product of theirs. Where that would be too soft, they
    are raised: the filled faces if there are several, and else the interfaces.
    """
    central_trace = boxes[_CENTRE].a.trace()
    true = {place: box.a.trace() / central_trace for place, box in boxes.items()}
    filled = {face for face, place in stand_ins.items() if _steps(place) > 1}
    conductivities = {}
    for face, place in stand_ins.items():
        conductivities[face] = _filling_conductivity(boxes, true, face, place) if face in filled else true[place]

    for place in sorted(boxes, key=_nearest_first):
        faces = [(axis, index // 2) for axis, index in enumerate(place) if index != 1]
        if len(faces) < 2 or not all(face in conductivities for face in faces):
            continue
        modelled = np.prod([conductivities[face] for face in faces])
        shortfall = max(OVERLAP.softest * true[place] / modelled, 1)
        raised = [face for face in faces if face in filled]
        if len(raised) < 2:
            raised = [face for face in faces if face not in filled]
        for face in raised:
            conductivities[face] *= shortfall ** (1 / len(raised))
    return conductivities


def _filling_conductivity(
    boxes: Mapping[Place, Separable], true: Mapping[Place, float], face: Face, stand_in: Place
) -> float:
    """Return the conductivity of what fills the hole beyond a wall. `true` has each box's, over the central box's.

    It is no more than the nearest boxes of that layer need. It is also at most the central box's width over the hole's,
    since a thin plate must not be clamped by what fills the holes beside it.
    """
    axis = face[0]
    needs = []
    for place in _layer(boxes, face):
        if _steps(place) == _steps(stand_in):
            beside = true.get(_moved(place, axis, 1), 1)
            # Beside a better conductor the central box is clamped already, and that one is raised in its place.
            needs.append(true[place] / beside / max(beside, 1))
    thinness = boxes[_CENTRE].axes[axis].width / boxes[stand_in].axes[axis].width
    return OVERLAP.softest * min(thinness, max(needs), 1)


def _segments_beyond(boxes: Mapping[Place, Separable], goes_on: Mask) -> dict[Face, _Segment]:
    """Return the model's segment beyond each face at which it does not end. `OverlapSolve` explains `goes_on`."""
    central = boxes[_CENTRE]
    stand_ins = _stand_ins(boxes)
    segments = {}
    for (axis, side), conductivity in _conductivities(boxes, stand_ins).items():
        place = stand_ins[axis, side]
        box = boxes[place]
        line = box.axes[axis]
        if _steps(place) > 1:  # a filled hole has no drift
            line = dataclasses.replace(line, ends=(True, True), drift=np.zeros_like(line.drift))
        elif goes_on[axis, side]:
            line = dataclasses.replace(line, ends=(True, True))

        scale = conductivity * central.a.trace() / box.a.trace()
        # The mass along this axis multiplies the central box's operators along the other two, and its c.
        crosswise = np.mean(np.delete(box.a.diagonal() / central.a.diagonal(), axis))
        missing_absorption = max(crosswise * min(central.c, 0) - box.c, 0)
        stiffness = line.stiffness + missing_absorption * line.mass
        segments[axis, side] = _Segment(line, stiffness=scale * stiffness, mass=scale * crosswise * line.mass)
    return segments


def _profile_rates(central: Separable, axis: int) -> Floats:
    """Return the rates of the profiles along an axis. They span the eigenvalues of the other two axes."""
    slowest = min(line.diffusion_rate for line in central.axes)
    fastest = max((line.stiffness.diagonal() / line.mass.diagonal()).max() for line in others(central.axes, axis))
    steps = np.log(fastest / slowest) / 2 / np.log(OVERLAP.profile_ratio)  # a rate goes as 1 / length^2
    count = max(int(steps) + 1, OVERLAP.fewest_profiles)
    return np.geomspace(slowest, fastest, count) + max(-central.c, 0)


def _profiles(segment: _Segment, near_node: int, rates: Floats) -> Floats:
    """Return a basis (the segment's nodes, n) for the profiles across a neighbour. It is zero at the given ends.

    The profile for a rate solves (stiffness + rate mass) u = 0, with u = 1 at the `near_node`, 0 or -1, which the
    segment shares with the central box. That node's own basis function is the central box's, and is left out.
    """
    inner = segment.line.inner
    inner_count = len(segment.mass[inner])
    if len(rates) >= inner_count:
        on_inner = np.eye(inner_count)
    else:
        matrices = segment.stiffness + rates[:, None, None] * segment.mass
        profiles = np.linalg.solve(matrices[:, inner, inner], -matrices[:, inner, near_node, None])[..., 0].T
        profiles[:, :-1] -= profiles[:, 1:]  # or all would look alike beside a thin first element
        energy = matrices[0, inner, inner]
        profiles /= np.sqrt(np.einsum("ij,ij->j", profiles, energy @ profiles)) + TINY
        energies, mixtures = np.linalg.eigh(profiles.T @ energy @ profiles)
        on_inner = profiles @ mixtures[:, energies > OVERLAP.least_energy * energies[-1]]
    basis = np.zeros((len(segment.mass), on_inner.shape[1]))
    basis[inner] = on_inner
    return basis


def _widened(central: Separable, axis: int, before: _Segment | None, after: _Segment | None) -> tuple[Axis, Floats]:
    """Return the model's line through the central box and the segments before and after it, and the line's basis.

    The basis (all their nodes, n) has the profiles before, the central box's own functions, and the profiles after.
    """
    line = central.axes[axis]
    rates = _profile_rates(central, axis)
    segments = [_Segment(line, line.stiffness, line.mass)]
    blocks = [np.eye(len(line.mass))]
    if before:
        segments.insert(0, before)
        blocks.insert(0, _profiles(before, -1, rates))
    if after:
        segments.append(after)
        blocks.append(_profiles(after, 0, rates))

    node_count = sum(len(segment.mass) - 1 for segment in segments) + 1
    matrices = np.zeros((3, node_count, node_count))  # the stiffness, the mass and the drift
    columns = []
    first = 0
    for segment, block in zip(segments, blocks, strict=True):
        nodes = slice(first, first + len(segment.mass))
        matrices[:, nodes, nodes] += segment.stiffness, segment.mass, segment.line.drift
        on_all_nodes = np.zeros((node_count, block.shape[1]))
        on_all_nodes[nodes] = block
        columns.append(on_all_nodes)
        first = nodes.stop - 1
    basis = np.hstack(columns)

    stiffness, mass, drift = basis.T @ matrices @ basis
    speeds = [segment.line.speed * line.diffusion / segment.line.diffusion for segment in segments]
    widened = Axis(
        stiffness=stiffness,
        mass=mass,
        drift=drift,
        diffusion=line.diffusion,
        speed=max(speeds, key=abs),
        width=sum(segment.line.width for segment in segments),
        ends=(line.ends[0] and not before, line.ends[1] and not after),
    )
    return widened, basis


class OverlapSolve:
    """The solve round one box, given the separable models of the `boxes` among the 3 x 3 x 3, by their places.

    `goes_on` (3, 2) says whether any of them touches a further box, beyond the low and the high side along each axis.

    Each attribute is a list with an entry for each axis:

    - `shape` is the number of nodes that the model spans, and `before` is how many precede the central box's first.
    - `planes` has the sides, 0 or 1, beyond which the model reaches. The jump is taken on their whole planes.
    - `sides` has the sides that are interfaces. The correction is returned on those faces.
    """

    def __init__(self, boxes: Mapping[Place, Separable], goes_on: Mask) -> None:
        central = boxes[_CENTRE]
        beyond = _segments_beyond(boxes, goes_on)
        widened = [_widened(central, axis, beyond.get((axis, 0)), beyond.get((axis, 1))) for axis in range(3)]
        lines = [line for line, _ in widened]
        pairs = diagonalised(lines).pairs

        self.shape = [len(basis) for _, basis in widened]
        self.before = []
        self.planes = []
        self.sides = []
        self._from_nodes = []  # from a load on all the model's nodes to the load on the eigenvectors
        self._from_planes = []  # the columns of that at the planes
        self._to_nodes = []  # from the eigenvectors to the central box's nodes
        self._to_sides = []  # the rows of that at the sides
        for axis, (line, basis) in enumerate(widened):
            before = len(beyond[axis, 0].mass) - 1 if (axis, 0) in beyond else 0
            central_nodes = slice(before, before + len(central.axes[axis].mass))
            planes = np.flatnonzero([(axis, side) in beyond for side in (0, 1)])
            sides = np.flatnonzero([_moved(_CENTRE, axis, 2 * side) in boxes for side in (0, 1)])
            from_nodes = pairs[axis].left @ basis[:, line.inner].T
            to_nodes = basis[central_nodes, line.inner] @ pairs[axis].right
            self.before.append(before)
            self.planes.append(planes)
            self.sides.append(sides)
            self._from_nodes.append(from_nodes)
            self._to_nodes.append(to_nodes)
            # A side of 0 picks the central box's first node, and a side of 1 its last.
            self._from_planes.append(from_nodes[:, central_nodes][:, -planes])
            self._to_sides.append(to_nodes[-sides])

        shift = OVERLAP.shift * min(line.diffusion_rate for line in lines)
        self._reciprocals = 1 / eigenvalue_sums([pair.values for pair in pairs], min(central.c, 0) - shift)

    def __call__(self, jumps: Sequence[Floats]) -> list[Floats]:
        """Return the corrections of u on the central box's interfaces, for the jumps of the flux on the planes.

        `jumps[axis]` is (planes, n, m), on the model's nodes along the other two axes. The result for an axis is
        (sides, n, m), on the central box's nodes along them.
        """
        coefficients = np.zeros_like(self._reciprocals)
        for axis in range(3):
            if len(self.planes[axis]):
                first, second = others(self._from_nodes, axis)
                on_planes = first @ jumps[axis] @ second.T
                coefficients += along(self._from_planes[axis], from_front(on_planes, axis), axis)
        coefficients *= self._reciprocals

        corrections = []
        for axis in range(3):
            first, second = others(self._to_nodes, axis)
            on_sides = np.ascontiguousarray(to_front(along(self._to_sides[axis], coefficients, axis), axis))
            corrections.append((first @ on_sides @ second.T).real)
        return corrections

"""A box as its neighbours see it: values on its faces go in, and a flux comes out."""

from collections.abc import Sequence

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.fem.hexahedra.forms import BoxForm
from solvers.fem.hexahedra.lines import face_of, others
from solvers.fem.hexahedra.separable import FastDiagonal, Separable
from solvers.geometry.cells import CellGrid


class NodeLattice:
    """The nodes of a tensor-product mesh of a whole grid, which has `counts[d][i]` intervals between them in the cells
    i along axis d. A node's key is its flat index in the lattice."""

    def __init__(self, grid: CellGrid, counts: Sequence[Sequence[int]]) -> None:
        self._grid, self.firsts = grid, [np.cumsum([0, *each]) for each in counts]
        self.shape = tuple(int(each[-1]) + (axis not in grid.periodic) for axis, each in enumerate(self.firsts))

    def indices(self, number: int) -> list[Integers]:
        """Those of a cell's nodes, along each axis."""
        return [
            np.arange(each[k], each[k + 1] + 1) for each, k in zip(self.firsts, self._grid.places[number], strict=True)
        ]

    def keys(self, indices: Sequence[Integers]) -> Integers:
        """Of the product of these."""
        x, y, z = np.ix_(*(each % size for each, size in zip(indices, self.shape, strict=True)))
        return (x * self.shape[1] + y) * self.shape[2] + z

    def entities(self, keys: Integers) -> tuple[Integers, ...]:
        """The entity of the grid that each node lies in."""
        indices = zip(self.firsts, np.unravel_index(keys, self.shape), strict=True)
        return tuple(
            (each.searchsorted(every := np.arange(each[-1] + 1)) + each.searchsorted(every, "right") - 1)[k]
            for each, k in indices
        )


def exposed_nodes(shape: Sequence[int], faces: Mask) -> Integers:
    """The flat indices of a box's nodes that lie on the chosen `faces` (3, 2)."""
    found = np.zeros(shape, dtype=bool)
    for face in np.argwhere(faces):
        found[face_of(*face)] = True
    return np.flatnonzero(found)


class BoxSubdomain:
    """Its part of the system S v = g that the rounds solve.

    Its unknowns are the values at the `exposed` nodes, on interfaces and Dirichlet walls. If its operator is separable,
    the rest are eliminated. If not, it has so many `private` unknowns too: u is the separable operator's extension of
    the exposed values, plus those.
    """

    def __init__(self, form: BoxForm) -> None:
        self.form, self.model = form, Separable.of(form)
        self._solver = solver = FastDiagonal(self.model)
        self.exposed = exposed_nodes(form.shape, np.array([each.ends for each in self.model.axes]))
        self._inside = np.empty(form.shape, dtype=bool)[solver.inner].shape
        self.private = 0 if solver.exact else int(np.prod(self._inside))
        numbers = np.empty(form.shape, dtype=np.int32)
        numbers.flat[self.exposed] = np.arange(len(self.exposed))
        self._faces = [np.moveaxis(numbers, axis, 0)[ends] for axis, ends in enumerate(solver.ends)]

    def __len__(self) -> int:
        return len(self.exposed) + self.private

    def _fluxes(self, coefficients: Floats) -> Floats:
        found = np.empty(len(self.exposed))
        for numbers, values in zip(self._faces, self._solver.fluxes(coefficients), strict=True):
            found[numbers] = values
        return found

    def on_exposed(self, faces: Sequence[Floats], sides: Sequence[Integers]) -> Floats:
        """From values (sides, n, n) on some of the faces across each axis, those at the exposed nodes, or zero."""
        found = np.zeros(len(self.exposed))
        for numbers, values, own in zip(self._faces, faces, sides, strict=True):
            found[numbers[-own]] = values
        return found

    def _extended(self, unknowns: Floats) -> Floats:
        return self._solver.extended([unknowns[each] for each in self._faces])

    def _function(self, unknowns: Floats, coefficients: Floats) -> Floats:
        found = self._solver.nodal(coefficients)
        found.flat[self.exposed] = unknowns[: len(self.exposed)]
        if self.private:
            found[self._solver.inner] += unknowns[len(self.exposed) :].reshape(self._inside)
        return found

    def _condensed(self, residual: Floats) -> tuple[Floats, Floats]:
        inside = self._solver.solved(residual[self._solver.inner])
        flux = residual.flat[self.exposed] - self._fluxes(inside)
        return np.append(flux, residual[self._solver.inner]) if self.private else flux, inside

    def __matmul__(self, unknowns: Floats) -> Floats:
        if not self.private:
            return self._fluxes(self._extended(unknowns))
        return self._condensed(self.form.apply(self._function(unknowns, self._extended(unknowns))))[0]

    def solve_inside(self, load: Floats) -> Floats:
        """With the separable operator, for the private unknowns."""
        return self._solver.nodal(self._solver.solved(load.reshape(self._inside)))[self._solver.inner].ravel()

    def pose(self, guess: Floats) -> Floats:
        """Its part of g, for the correction to this guess at all its nodes."""
        flux, inside = self._condensed(self.form.load - self.form.apply(guess))
        self._particular = 0 if self.private else inside
        return flux

    def correction(self, unknowns: Floats) -> Floats:
        """At all its nodes, from the unknowns that the rounds have found."""
        coefficients, self._particular = self._extended(unknowns) + self._particular, 0
        return self._function(unknowns, coefficients)

    def sizes(self) -> Floats:
        """About those of the rows of S. Beside a thin element they are far below those of the stiffness matrix."""
        found, axes = np.zeros(len(self)), self.model.axes
        if self.private:
            x, y, z = np.ix_(*(each.mass.diagonal()[each.inner] for each in axes))
            rates = np.ix_(
                *((np.abs(each.stiffness + each.drift).sum(axis=1) / each.mass.diagonal())[each.inner] for each in axes)
            )
            found[len(self.exposed) :] = (x * y * z * (sum(rates) + abs(self.model.c))).ravel()
        for axis, numbers in enumerate(self._faces):
            (one, other), own = others(axes, axis), axes[axis]
            masses = one.mass.sum(axis=1)[:, None], other.mass.sum(axis=1)
            rate = np.sqrt(
                one.stiffness.diagonal()[:, None] / masses[0]
                + other.stiffness.diagonal() / masses[1]
                + abs(self.model.c)
            )
            found[numbers] = np.maximum(
                found[numbers],
                masses[0] * masses[1] * (rate * np.sqrt(own.diffusion) + own.diffusion / own.width + abs(own.speed)),
            )
        return found

"""The element matrices and loads of a random equation, for many samples. All that is not random is made once.

    A(u, v) = int a grad u . grad v - (b . grad u + c u) v  +  int_walls kappa u v
    F(v)    = - int f v  +  int_walls g v  -  strength v(source)

The walls in these integrals are the *Robin* ones, which here include Neumann walls, with kappa = 0. Matrices are arrays
(elements, 36, samples), with the test function first in each pair, and loads are arrays (elements, 6, samples).

- A *wall* is a part of the domain's boundary.
- *Draws* are the random inputs of some samples.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.fem.assembly import VALUE, WallEdges, coefficient_matrices, element_matrices, pairing
from solvers.fem.batched.space import NO_DRAWS, NODES, Draws, Formulas, Sites, Space
from solvers.problems.plane.equation import Coefficients
from solvers.problems.random.equation import RandomEquation

_NAMES = [each.name for each in fields(Coefficients)]  # a11, a12, a22, b1, b2 and c
_USE_LOGNORMAL = "A normal input takes any value; use a lognormal or a uniform one, or exp(...) of a field"


class InteriorOperator:
    """The element matrices of the integral over the domain in A.

    They are linear in the coefficients. So a sample's are a fixed part, plus each random coefficient's values at the
    points of the quadrature times matrices that are stored for the value 1.
    """

    def __init__(self, random: RandomEquation, space: Space) -> None:
        self._space = space
        self._keys = dict.fromkeys(("a11", "a12", "a22"), random.diffusion_key)
        self._keys |= {"b1": "equation.b", "b2": "equation.b", "c": "equation.c"}
        formulas = dict(zip(_NAMES, random.operator, strict=True))
        self._formulas = Formulas(space.interior, list(formulas.values()))
        self.symmetric = formulas["b1"].constant == 0 and formulas["b2"].constant == 0
        self._is_scalar = formulas["a11"].program == formulas["a22"].program and formulas["a12"].constant == 0
        jacobians = space.maps.jacobians(space.element.quadrature_points)

        random_names = [name for name in _NAMES if random.is_random(formulas[name])]
        fixed_names = [name for name in _NAMES if name not in random_names and formulas[name].constant != 0]
        self._fixed: Floats | None = None
        if fixed_names:
            fixed_values = Formulas(space.interior, [formulas[name] for name in fixed_names])(NO_DRAWS)
            coefficients = {}
            for name, values in zip(fixed_names, fixed_values, strict=True):
                space.interior.require_finite(values, self._keys[name])
                coefficients[name] = values[..., 0]
            matrices = element_matrices(self._form(coefficients, jacobians), space.element)
            self._fixed = matrices.reshape(-1, NODES**2, 1)

        self._unit_matrices: dict[str, Floats] = {}
        for name in random_names:
            if self._is_scalar and name == "a22":
                continue  # a scalar diffusion is one coefficient, which goes by the name a11
            unit = {"a11": 1.0, "a22": 1.0} if self._is_scalar and name == "a11" else {name: 1.0}
            self._unit_matrices[name] = coefficient_matrices(self._form(unit, jacobians), space.element)

    @property
    def is_random(self) -> bool:
        return bool(self._unit_matrices)

    def matrices(self, draws: Draws) -> Floats:
        """Return the element matrices of each sample, in a new array."""
        coefficients = dict(zip(_NAMES, self._formulas(draws), strict=True))
        matrices = None
        for name, unit_matrices in self._unit_matrices.items():
            self._space.interior.require_finite(coefficients[name], self._keys[name])
            term = unit_matrices @ np.ascontiguousarray(coefficients[name])
            if matrices is not None:
                term += matrices
            matrices = term
        if self._unit_matrices.keys() & {"a11", "a12", "a22"}:
            self._require_positive(coefficients["a11"], coefficients["a12"], coefficients["a22"])
        if matrices is None:
            matrices = np.zeros((len(self._space.dofs), NODES**2, draws.samples))
        if self._fixed is not None:
            matrices += self._fixed
        return matrices

    def _form(self, coefficients: Mapping[str, Floats | float], jacobians: Floats) -> Floats:
        """Return the form at the points of the quadrature for some named coefficients. The others are zero."""
        space = self._space
        weight = np.broadcast_to(space.equation.weight(space.interior.points), space.volumes.shape)
        weighted = Coefficients(**{name: coefficients.get(name, 0) * weight for name in _NAMES})
        return pairing(weighted, jacobians, weight.shape[1])

    def _require_positive(self, a11: Floats, a12: Floats, a22: Floats) -> None:
        least_minor = a11 if self._is_scalar else np.minimum(a11, a11 * a22 - a12**2)
        if least_minor.min() <= 0:
            place = self._space.interior.describe_first(least_minor.min(axis=-1) <= 0)
            raise InputError(self._keys["a11"], f"is not positive at {place} in some samples. {_USE_LOGNORMAL}")


class Sources:
    """The elements' loads from f and from the point sources."""

    def __init__(self, random: RandomEquation, space: Space) -> None:
        self._space = space
        self._f = None if random.source.constant == 0 else Formulas(space.interior, [random.source])
        self._tests = -space.element.jets[:, VALUE].T * space.volumes[:, None]
        self._strengths = None
        equation = random.typical
        if len(equation.sources):
            points = space.located(equation.domain.off_boundary(equation.sources[:, :2]))
            self._strengths = Formulas(points, [random.strength], entries=np.arange(len(equation.sources)))

    def loads(self, draws: Draws) -> Floats:
        """Return the elements' loads in each sample, in a new array."""
        if self._f is None:
            loads = np.zeros((*self._space.dofs.shape, draws.samples))
        else:
            (f,) = self._f(draws)
            self._space.interior.require_finite(f, "equation.f")
            loads = self._tests @ np.ascontiguousarray(f)
        if self._strengths is not None:
            points = self._strengths.sites
            (strengths,) = self._strengths(draws)
            points.require_finite(strengths, "source.strength")
            np.subtract.at(loads, points.elements, points.basis[..., None] * strengths[:, None])
        return loads


class RobinData(NamedTuple):
    """The data of  n . a grad u + kappa u = g  at the Gauss points of the Robin walls, (walls, points, samples)."""

    kappa: Floats
    g: Floats


class RobinWalls:
    """The terms of A and F on some `walls` (n, 2) of the space. `entries` numbers their boundary conditions."""

    def __init__(self, random: RandomEquation, space: Space, walls: Integers, entries: Integers) -> None:
        edges = WallEdges(space.maps, space.element, walls, entries)
        self._elements = edges.elements
        self._conditions = edges.conditions
        self._sites = Sites(space, edges.points, space.dofs[edges.elements, None], edges.basis.transpose(0, 2, 1))
        self._kappa, g = random.robin
        self._formulas = Formulas(self._sites, [self._kappa, g], self._conditions)
        # These integrate data at the points against each basis function, and against each pair of them.
        self._tests = edges.basis * (edges.lengths * space.equation.weight(edges.points))[:, None]
        self._pairs = (self._tests[:, :, None] * edges.basis[:, None]).reshape(len(walls), NODES**2, -1)
        # An element may have several walls, but only one in each of these groups.
        self._groups = [np.flatnonzero(walls[:, 1] == local_edge) for local_edge in range(3)]

    def data(self, draws: Draws) -> RobinData:
        """Return kappa and g in each sample. Refuses values that are not finite, and a negative kappa."""
        data = RobinData(*self._formulas(draws))
        for values in data:
            self._sites.require_finite(values, "boundary")
        if data.kappa.min() < 0:
            raise InputError("boundary", f"a robin coefficient is negative in some samples. {_USE_LOGNORMAL}")
        return data

    def fixed_kappa(self) -> Floats:
        """Return kappa as one sample. It must not be random."""
        return Formulas(self._sites, [self._kappa], self._conditions)(NO_DRAWS)[0]

    def add_to_matrices(self, matrices: Floats, kappa: Floats) -> None:
        """Add the integrals of kappa u v to the element `matrices` in place, given kappa (walls, points, samples)."""
        if self._kappa.constant != 0:
            self._add(matrices, self._pairs @ np.ascontiguousarray(kappa))

    def add_to_loads(self, loads: Floats, g: Floats) -> None:
        """Add the integrals of g v to the elements' `loads` in place, given g (walls, points, samples)."""
        self._add(loads, self._tests @ np.ascontiguousarray(g))

    def fluxes(self, data: RobinData, u: Floats) -> Floats:
        """Return the integral of g - kappa u over each wall, (walls, samples), given u (nodes, samples)."""
        density = data.g - data.kappa * self._sites.values(u)
        return np.einsum("eq,eqs->es", self._tests.sum(axis=1), density)

    def _add(self, by_element: Floats, by_wall: Floats) -> None:
        """Add each row of `by_wall` to the row of `by_element` for that wall's element, in place."""
        for group in self._groups:
            by_element[self._elements[group]] += by_wall[group]

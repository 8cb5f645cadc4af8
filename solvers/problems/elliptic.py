"""An elliptic problem as the user states it, in public classes that hold what they are given. `Form` checks them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TypeAlias

from solvers.errors import InputError
from solvers.geometry.domains import Ball, Box
from solvers.geometry.outlines import Outline, make_shape
from solvers.geometry.shapes import Shape
from solvers.problems.fields import Data

Matrix: TypeAlias = Data | Sequence[Sequence[Data]]


@dataclass(frozen=True)
class Dirichlet:
    """The value of u on a part of the boundary.

    Args:
        value: The value of u there.
        where: A condition in the coordinates, such as "x < 1e-9", that chooses the part. Left out, it is all the rest.
        tag: In place of `where`, the tag of a mesh's sides, or of a `Polygon`'s.
        name: The name by which an `Output` can ask for the flux through the part.

    Example:
        pdd.Dirichlet(20, where="y < 1e-9", name="inside")
    """

    value: Data
    where: Data | None = None
    _: KW_ONLY
    tag: str | int | None = None
    name: str | None = None


@dataclass(frozen=True)
class Robin:
    """An exchange through a part of the boundary: n . (a grad u) + coefficient u = value, for the outward normal n.

    Args:
        coefficient: The transfer coefficient h, which may not be negative.
        value: The right-hand side. For cooling toward a temperature T, it is h T.
        where: A condition in the coordinates, such as "x < 1e-9", that chooses the part. Left out, it is all the rest.
        tag: In place of `where`, the tag of a mesh's sides, or of a `Polygon`'s.
        name: The name by which an `Output` can ask for the flux through the part.

    Example:
        pdd.Robin(25, 25 * 20)
    """

    coefficient: Data
    value: Data
    where: Data | None = None
    _: KW_ONLY
    tag: str | int | None = None
    name: str | None = None


@dataclass(frozen=True)
class Neumann:
    """The flux through a part of the boundary: n . (a grad u) = value, for the outward normal n.

    Args:
        value: The flux. Zero insulates, and a positive value heats.
        where: A condition in the coordinates, such as "x < 1e-9", that chooses the part. Left out, it is all the rest.
        tag: In place of `where`, the tag of a mesh's sides, or of a `Polygon`'s.
        name: The name by which an `Output` can ask for the flux through the part.

    Example:
        pdd.Neumann(0)
    """

    value: Data
    where: Data | None = None
    _: KW_ONLY
    tag: str | int | None = None
    name: str | None = None


Condition: TypeAlias = Dirichlet | Robin | Neumann


@dataclass(frozen=True)
class Material:
    """Coefficients that hold in a part of the domain. Those that are left out are the problem's own.

    Args:
        shape: The part, as a `Box`, a `Ball` or a `Polygon`.
        where: In place of `shape`, a condition in the coordinates.
        tag: In place of `shape`, the tag of a mesh's group of cells.
        k: The diffusion there, in div(k grad u).
        b: The drift there.
        c: The coefficient of u there.
        f: The right-hand side there.

    Example:
        pdd.Material(pdd.Ball((0, 0), 0.3), k=50)
    """

    shape: Outline | None = None
    _: KW_ONLY
    where: str | None = None
    tag: str | int | None = None
    k: Matrix | None = None
    b: Sequence[Data] | None = None
    c: Data | None = None
    f: Data | None = None


@dataclass(frozen=True)
class Source:
    """A point source: it adds a multiple of a delta function to f.

    Args:
        at: The point.
        strength: The multiple. It is negative for a heater or an injecting well. In a `RandomElliptic` it may be an
            expression in the random inputs.

    Example:
        pdd.Source((0.2, 0.1), -1)
    """

    at: Sequence[float]
    strength: float | str


@dataclass(frozen=True)
class Output:
    """A number to find from the solution, with an error estimate of its own: a flux, an integral or an average.

    Args:
        name: Its key in `Result.outputs`.
        flux: The name or the tag of a boundary part, over which n . (k grad u) is integrated, for the outward n.
        integral: In place of `flux`, an expression in the coordinates, u, ux, uy and uz, to integrate over the domain.
        average: In place of `flux`, such an expression to average over the domain.
        tolerance: The error that is allowed in it. Left out, the error is still estimated.

    Example:
        pdd.Output("loss", flux="inside", tolerance=1e-3)
    """

    name: str
    _: KW_ONLY
    flux: str | int | None = None
    integral: str | float | None = None
    average: str | float | None = None
    tolerance: float | None = None


@dataclass(frozen=True)
class Elliptic:
    """The equation sum a_ij u_ij + b . grad u + c u = f, solved for the whole field in two or three dimensions.

    Data are numbers, expressions in the coordinates and the `parameters`, or functions of a NumPy array for each
    coordinate. With no Dirichlet or Robin part and c = 0, u is the solution whose mean is zero.

    Args:
        domain: A `Box`, a `Ball` or a `Polygon`. In three dimensions it is a box, as are its holes and materials.
        holes: Shapes to cut out of it.
        a: The diffusion: a scalar or a symmetric matrix, positive definite. The default is 1. It may not jump.
        k: In place of `a`: the first term is then div(k grad u). It may jump.
        b: The drift, with an entry for each coordinate.
        c: The coefficient of u. A negative one absorbs.
        f: The right-hand side. A negative one heats.
        boundary: A `Dirichlet`, `Neumann` or `Robin` condition, or a list of them. The first that matches applies.
        exact: A known solution. It gives the true error, and the data that are left out. No solver sees it.
        parameters: Names for numbers or expressions.
        materials: A list of `Material`s. The first that holds at a point applies.
        sources: A list of `Source`s.
        outputs: A list of `Output`s.
        periodic: The axes, of "x", "y" and "z", along which a box repeats.
        axisymmetric: Whether x is a radius and y the axis. Fluxes and integrals are then over the solid.

    Example:
        pdd.solve(pdd.Elliptic(pdd.Ball((0, 0), 1), k="1 + x^2", f=-1, boundary=pdd.Dirichlet(0)), 1e-4)(0, 0)
    """

    domain: Outline
    _: KW_ONLY
    holes: Sequence[Outline] = ()
    a: Matrix | None = None
    k: Matrix | None = None
    b: Sequence[Data] = (0, 0)
    c: Data = 0
    f: Data | None = None
    boundary: Condition | Sequence[Condition] = ()
    exact: Data | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    materials: Sequence[Material] = ()
    sources: Sequence[Source] = ()
    outputs: Sequence[Output] = ()
    periodic: Sequence[str] = ()
    axisymmetric: bool = False

    def region(self) -> Shape:
        """Return a plane domain less its holes, with any slits still closed."""
        require_plane(self.domain)
        return make_shape(self.domain, self.holes)


def require_plane(outline: Outline) -> None:
    """Refuse a box or a ball that the solver for the plane was given, though it has another dimension."""
    if not isinstance(outline, Box | Ball):
        return
    dimension = outline.bounds.shape[1]
    if dimension != 2:
        reason = f"a field is solved in two or three dimensions, and this domain has {dimension}"
        raise InputError("domain", f'{reason}; kind = "points" gives u at the probes, in any number')

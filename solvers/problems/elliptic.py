"""The problem as the user states it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TypeAlias

from solvers.checks import is_list
from solvers.errors import InputError
from solvers.geometry.domains import Ball, Box
from solvers.geometry.outlines import Outline, make_shape
from solvers.geometry.shapes import Shape
from solvers.problems.fields import Data

Matrix: TypeAlias = Data | Sequence[Sequence[Data]]


@dataclass(frozen=True)
class Dirichlet:
    """u = `value` on the part of the boundary where `where` holds, or that has the `tag`; else on all the rest.

    An `Output` can ask for the flux through the part by its `name`.
    """

    value: Data
    where: Data | None = None
    _: KW_ONLY
    tag: str | int | None = None
    name: str | None = None


@dataclass(frozen=True)
class Robin:
    """n . (a grad u) + `coefficient` u = `value`, for the outward normal n. The part is chosen as for Dirichlet."""

    coefficient: Data
    value: Data
    where: Data | None = None
    _: KW_ONLY
    tag: str | int | None = None
    name: str | None = None


@dataclass(frozen=True)
class Neumann:
    """The flux n . (a grad u) is `value`, for the outward normal n. The part is chosen as for Dirichlet."""

    value: Data
    where: Data | None = None
    _: KW_ONLY
    tag: str | int | None = None
    name: str | None = None


Condition: TypeAlias = Dirichlet | Robin | Neumann


@dataclass(frozen=True)
class Material:
    """Coefficients that hold in a `shape`, or where the expression `where` holds, or in a mesh's cells with a `tag`.

    Those that are left out are the problem's own. For example `Material(Ball((0, 0), 0.3), k=50)`.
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
    """Adds `strength` times a delta function `at` a point to f. A heater or an injecting well has a negative one.

    In a `RandomElliptic`, the strength may be an expression in the random inputs.
    """

    at: Sequence[float]
    strength: float | str


@dataclass(frozen=True)
class Output:
    """A number to find from the solution, with its own error estimate, which is within `tolerance` if one is given.

    It is the `flux` n . (k grad u) out through the boundary part with that name or tag, or the `integral` or the
    `average` over the domain of an expression in x, y, z, u, ux, uy and uz. For example
    `Output("loss", flux="inside")`.
    """

    name: str
    _: KW_ONLY
    flux: str | int | None = None
    integral: str | float | None = None
    average: str | float | None = None
    tolerance: float | None = None


@dataclass(frozen=True)
class Elliptic:
    """sum a_ij u_ij + b . grad u + c u = f in `domain` less `holes`. With `k` for `a`, the first term is div(k grad u).

    Data are numbers, expressions in the coordinates and `parameters`, or functions of a NumPy array for each
    coordinate. `a` and `k` are scalars or symmetric matrices. In three dimensions the domain, its holes and its
    materials are boxes. Of the `boundary` conditions, the first that matches applies. `exact` is used to report the
    true error, and to derive `f` and boundary data that are left out; no solver sees it.

    Of the `materials`, the first that holds at a point applies. `periodic` lists the axes, of "x", "y" and "z", along
    which a box repeats. If `axisymmetric`, x is the radius and y the axis, and fluxes and integrals are over the
    solid. With no Dirichlet or Robin part and c = 0, u is the solution whose mean is zero.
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
        """The domain less its holes, with any slits still closed."""
        if isinstance(self.domain, Box | Ball) and (dimension := self.domain.bounds.shape[1]) != 2:
            reason = f"a field is solved in two or three dimensions, and this domain has {dimension}"
            raise InputError("domain", f'{reason}; kind = "points" gives u at the probes, in any number')
        if not is_list(self.holes):
            raise InputError("domain.holes", f"must be a list; got {self.holes!r}")
        return make_shape(self.domain, self.holes)

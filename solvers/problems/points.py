"""A problem whose solution is wanted at a few points alone, as the user states it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from solvers.geometry.outlines import Outline
from solvers.geometry.surfaces.solid import Surface
from solvers.problems.elliptic import Condition, Matrix


@dataclass(frozen=True)
class Points:
    """The equation of `Elliptic`, solved by random walks at the probes alone, in any dimension and with no mesh.

    Data are numbers, or expressions in x1, x2, ... (x, y and z are the first three), t and the `parameters`.

    Args:
        domain: A `Box` or a `Ball` of any dimension, a `Polygon`, or the solid within a `Surface`.
        holes: Shapes to cut out of a plane domain.
        a: The diffusion in sum a_ij u_ij: a scalar or a symmetric matrix. The default is 1.
        k: In place of `a`, for div(k grad u). It must be continuous.
        b: The drift, with an entry for each coordinate.
        c: The coefficient of u. A steady problem needs c <= 0.
        f: The right-hand side.
        boundary: A `Dirichlet`, `Neumann` or `Robin` condition, or a list of them. The first that matches applies.
        exact: A known solution. It gives the true error, and the data that are left out. No solver sees it.
        end: Makes the equation u_t = sum a_ij u_ij + b . grad u + c u - f, and asks for u at this time.
        initial: u at time 0, if there is an `end`.
        parameters: Names for numbers or expressions.

    Example:
        pdd.solve(pdd.Points(pdd.Ball([0] * 5, 1), f=-1, boundary=pdd.Dirichlet(0)), 0.01, probes=[[0] * 5])
    """

    domain: Outline | Surface
    _: KW_ONLY
    holes: Sequence[Outline] = ()
    a: Matrix | None = None
    k: Matrix | None = None
    b: Sequence[float | str] | None = None
    c: float | str = 0
    f: float | str | None = None
    boundary: Condition | Sequence[Condition] = ()
    exact: float | str | None = None
    end: float | None = None
    initial: float | str | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)

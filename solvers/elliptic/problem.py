"""The problem as the user states it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from solvers.elliptic.fields import Data
from solvers.geometry.domains import Domain


@dataclass(frozen=True)
class Dirichlet:
    """u = `value` on the part of the boundary where the condition `where` holds; without one, on all the rest."""

    value: Data
    where: Data | None = None


@dataclass(frozen=True)
class Elliptic:
    """sum a_ij u_ij + b . grad u + c u = f in `domain`. With `k` in place of `a`, the first term is div(k grad u).

    Data are numbers, expressions in x, y and `parameters`, or functions of two NumPy arrays. `a` and `k` are scalars
    or symmetric 2 x 2 matrices. Of the `boundary` conditions, the first that matches applies. `exact` is used to
    report the true error, and to derive `f` and boundary data that are left out; no solver sees it.
    """

    domain: Domain
    _: KW_ONLY
    a: Data | Sequence[Sequence[Data]] | None = None
    k: Data | Sequence[Sequence[Data]] | None = None
    b: Sequence[Data] = (0, 0)
    c: Data = 0
    f: Data | None = None
    boundary: Dirichlet | Sequence[Dirichlet] = ()
    exact: Data | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)

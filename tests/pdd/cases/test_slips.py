"""The same slips in a case go to every kind that solves the form, and each kind must refuse them alike."""

from dataclasses import dataclass, field

import pytest

import pdd
from pdd.cases.kinds import job_of_case
from pdd.cases.reading import Case, assign
from pdd.decomposition.plane.worker import PlaneWorker
from pdd.jobs import Context
from solvers.models.points.sampler import PointsSampler
from solvers.models.random_elliptic.sampler import RandomEllipticSampler


@dataclass(frozen=True)
class Kind:
    """A sound case on the unit square or cube. The kind takes none of the keys in `lacks`."""

    name: str
    dimension: int
    keys: dict = field(default_factory=dict)
    lacks: tuple = ()

    def table(self):
        return {
            "kind": self.name,
            "tolerance": 0.01,
            "probes": [point(0.5)(self.dimension)],
            "domain": {"box": box(0, 1)(self.dimension)},
            "equation": {"f": -1},
            "boundary": [{"dirichlet": 0}],
            **self.keys,
        }


ONLY_FIELDS = ("material", "source", "output", "domain.periodic", "domain.axisymmetric")
KINDS = {
    "plane": Kind("elliptic", 2),
    "boxes": Kind("elliptic", 3),
    "points in 2D": Kind("points", 2, lacks=ONLY_FIELDS),
    "points in 3D": Kind("points", 3, lacks=ONLY_FIELDS),
    "points in 5D": Kind("points", 5, lacks=ONLY_FIELDS),
    "random": Kind("random-elliptic", 2, {"random": {"g": {"field": "matern", "length": 0.5}}}),
}


# A value that depends on the dimension is a function of it.
def point(coordinate):
    return lambda dimension: [coordinate] * dimension


def box(low, high):
    return lambda dimension: [[low] * dimension, [high] * dimension]


def matrix(upper, lower):
    """The identity, but for the first entries above and below the diagonal."""

    def build(dimension):
        rows = [[float(i == j) for j in range(dimension)] for i in range(dimension)]
        rows[0][1] = upper
        rows[1][0] = lower
        return rows

    return build


def resolved(value, dimension):
    if isinstance(value, dict):
        return {key: resolved(item, dimension) for key, item in value.items()}
    if isinstance(value, list):
        return [resolved(item, dimension) for item in value]
    return value(dimension) if callable(value) else value


@dataclass(frozen=True)
class Slip:
    """`changes` spoil a sound case. The refusal names `key`, and its reason holds `cause`.

    If the slip can be made only in some kinds, `kinds` lists them. One that `needs_u` shows only in a solution.
    """

    changes: dict
    key: str
    cause: str
    kinds: tuple = tuple(KINDS)
    needs_u: bool = False


REST = {"dirichlet": 0}
NO_PART = "matches no part of the boundary"
NOWHERE = "applies nowhere"
IN_THE_PLANE = ("plane", "points in 2D", "random")
FIELDS = ("plane", "boxes", "random")
POINT_VALUES = ("points in 2D", "points in 3D", "points in 5D")
RANDOM_R = {"random.r": {"normal": [0, 1]}}
RARE = {"where": "r > 2", "f": -2}  # a material that applies nowhere at the usual values of r
SLIPS = {
    # The terms
    "constant not finite": Slip({"equation.f": "1/0"}, "equation.f", "is not finite"),
    "f not finite": Slip({"equation.f": "log(x - 0.5)"}, "equation.f", "is not finite at"),
    "c not finite": Slip({"equation.c": "-sqrt(y - 0.2)"}, "equation.c", "is not finite at"),
    "negative diffusion": Slip({"equation.a": -1}, "equation.a", "is not positive definite"),
    "k changes sign": Slip({"equation.k": "x - 0.3"}, "equation.k", "is not positive definite"),
    "indefinite matrix": Slip({"equation.a": matrix(2, 2)}, "equation.a", "smallest eigenvalue is -1"),
    "asymmetric matrix": Slip({"equation.k": matrix("x/2", 0)}, "equation.k", "is not symmetric at"),
    "both a and k": Slip({"equation.a": 1, "equation.k": 1}, "equation.k", "not both"),
    "short drift": Slip({"equation.b": [1]}, "equation.b", "entries, such as [1, 0"),
    "unknown name": Slip({"equation.f": "depth"}, "equation.f", "unknown name 'depth'"),
    "nonlinear": Slip({"equation.k": "1 + u^2"}, "equation.k", "pdd solves linear equations"),
    "nonlinear parameter": Slip({"parameters.p": "exp(u)"}, "parameters.p", "pdd solves linear equations"),
    "time in a steady problem": Slip({"equation.f": "sin(t)"}, "equation.f", "is steady"),
    "parameter hides a coordinate": Slip({"parameters.y": 1}, "parameters.y", "built in"),
    "misspelt key": Slip({"equation.exakt": 0}, "equation.exakt", "did you mean 'exact'"),
    "k vanishes on a fixed wall": Slip({"equation.k": "x"}, "equation.k", "eigenvalue is 0 at", FIELDS),
    "k vanishes at a probe": Slip(
        {"equation.k": "(x - 0.5)^2"}, "equation.k", "eigenvalue is 0 at (0.5, 0.5", POINT_VALUES
    ),
    "f not finite at a probe": Slip({"equation.f": "1/(x - 0.5)"}, "equation.f", "finite at (0.5, 0.5", POINT_VALUES),
    # The boundary
    "no condition": Slip({"boundary": []}, "boundary", "no condition is given"),
    "uncovered wall": Slip({"boundary.0.where": "x < 1e-9"}, "boundary", "no condition applies at"),
    "where matches nothing": Slip(
        {"boundary": [{"where": "x > 100", "dirichlet": 5}, REST]}, "boundary[0].where", NO_PART
    ),
    "where matches only an edge": Slip(
        {"boundary": [{"where": "x == 0.3 and y == 0", "dirichlet": 5}, REST]}, "boundary[0].where", NO_PART
    ),
    "entry hidden by a larger one": Slip(
        {"boundary": [{"where": "x > 0.5", "dirichlet": 1}, {"where": "x > 0.7", "neumann": 1}, REST]},
        "boundary[1].where",
        NO_PART,
    ),
    "entry after the rest": Slip({"boundary": [REST, {"where": "x == 0", "neumann": 1}]}, "boundary[1].where", NO_PART),
    "two entries for the rest": Slip({"boundary": [REST, {"neumann": 1}]}, "boundary[1]", NO_PART),
    "unknown tag": Slip({"boundary": [{"tag": "inlet", "dirichlet": 1}, REST]}, "boundary[0].tag", "has no tags"),
    "negative Robin coefficient": Slip(
        {"boundary": [{"robin": {"coefficient": -1, "value": 0}}]}, "boundary[0].robin.coefficient", "is negative at"
    ),
    "Robin coefficient changes sign": Slip(
        {"boundary": [{"where": "y == 1", "robin": {"coefficient": "x - 0.2"}}, REST]},
        "boundary[0].robin.coefficient",
        "is negative at",
    ),
    "value not finite": Slip({"boundary.0.dirichlet": "sqrt(x - 0.5)"}, "boundary[0].dirichlet", "is not finite at"),
    "flux not finite": Slip(
        {"boundary": [{"where": "x == 0", "neumann": "log(x)"}, REST]}, "boundary[0].neumann", "is not finite at"
    ),
    # Materials, sources, probes and outputs
    "material outside": Slip({"material": [{"box": box(200, 300), "k": 100}]}, "material[0]", NOWHERE),
    "material only touches": Slip({"material": [{"box": box(1, 2), "k": 100}]}, "material[0]", NOWHERE),
    "material's where holds nowhere": Slip({"material": [{"where": "x + y > 3", "k": 2}]}, "material[0]", NOWHERE),
    "material hidden": Slip(
        {"material": [{"box": box(0.2, 0.8), "k": 2}, {"box": box(0.2, 0.6), "k": 3}]}, "material[1]", NOWHERE
    ),
    "material's k negative": Slip(
        {"material": [{"box": box(0.3, 0.301), "k": -2}]}, "equation.k or a material's", "is not positive definite"
    ),
    "source outside": Slip({"source": [{"at": point(2), "strength": 1}]}, "source[0].at", "is outside the domain"),
    "source on a fixed wall": Slip({"source": [{"at": point(1), "strength": 1}]}, "source[0].at", "Dirichlet boundary"),
    "probe outside": Slip({"probes": [point(0.5), point(1.5)]}, "probes[1]", "is outside the domain"),
    "flux through no part": Slip({"output": [{"name": "q", "flux": "wall"}]}, "output[0].flux", "is named 'wall'"),
    "two outputs of one name": Slip({"output": [{"name": "q", "average": "u"}] * 2}, "output[1].name", "no other"),
    "integrand not finite": Slip(
        {"output": [{"name": "q", "integral": "log(u - 0.01)"}]}, "output[0].integral", "is not finite at", needs_u=True
    ),
    "averaged function not finite": Slip(
        {"output": [{"name": "q", "average": "sqrt(ux)"}]}, "output[0].average", "is not finite at", needs_u=True
    ),
    # The domain
    "box of no width": Slip({"domain.box": box(1, 1)}, "domain.box", "must be below"),
    "polygon of no area": Slip(
        {"domain": {"polygon": [[0, 0], [1, 1], [2, 2]]}}, "domain.polygon", "has no area", IN_THE_PLANE
    ),
    "f not finite in a polygon": Slip(
        {"domain": {"polygon": [[0, 0], [2, 0], [0, 2]]}, "equation.f": "log(1.5 - x)"},
        "equation.f",
        "Look for a division by zero",
        IN_THE_PLANE,
    ),
    "where misses a polygon": Slip(
        {
            "domain": {"polygon": [[0, 0], [2, 0], [0, 2]]},
            "boundary": [{"where": "x > 1.2 and y > 1.2", "dirichlet": 1}, REST],
        },
        "boundary[0].where",
        NO_PART,
        IN_THE_PLANE,
    ),
    "where misses a sphere": Slip(
        {
            "domain": {"ball": {"center": point(0.5), "radius": 1}},
            "boundary": [{"where": "x > 1.3 and y > 1.3", "dirichlet": 1}, REST],
        },
        "boundary[0].where",
        NO_PART,
        (*IN_THE_PLANE, "points in 3D", "points in 5D"),
    ),
    "unknown periodic axis": Slip({"domain.periodic": ["w"]}, "domain.periodic", "must be 'x'"),
    # Random inputs
    "unknown key of an input": Slip(
        {"random.g.angle": 30}, "random.g.angle", "the keys here are normal, lognormal, uniform, field", ("random",)
    ),
    "material outside, after a random one": Slip(
        RANDOM_R | {"material": [RARE, {"box": box(200, 300), "f": 3}]}, "material[1]", NOWHERE, ("random",)
    ),
    "a jumps, beside a random material": Slip(
        RANDOM_R | {"material": [RARE], "equation.a": "where(y < 0.3, 1, 2)"}, "equation.a", "jumps", ("random",)
    ),
}


def job(kind, changes, folder):
    table = resolved(kind.table(), kind.dimension)
    for key, value in changes.items():
        assign(table, key, resolved(value, kind.dimension))
    return job_of_case(Case("slip", folder, table))


class SetUpDone(Exception):
    """A case has passed its checks, and the costly work would begin."""


def stop_after_the_checks(monkeypatch):
    def stop(*_):
        raise SetUpDone

    monkeypatch.setattr(PlaneWorker, "walk", stop)
    monkeypatch.setattr(PointsSampler, "kernels", stop)
    monkeypatch.setattr(RandomEllipticSampler, "kernels", stop)


@pytest.mark.parametrize(
    ("slip", "kind"),
    [
        pytest.param(slip, KINDS[kind_name], id=f"{slip_name}: {kind_name}")
        for slip_name, slip in SLIPS.items()
        for kind_name in slip.kinds
    ],
)
def test_every_kind_refuses_a_slip_alike(slip, kind, tmp_path, monkeypatch):
    if not slip.needs_u:
        stop_after_the_checks(monkeypatch)
    with pytest.raises(pdd.InputError) as refusal:
        job(kind, slip.changes, tmp_path).solve(Context(), finish=lambda data: data)
    lacking = [key for key in slip.changes if key in kind.lacks]
    key, cause = (lacking[0], "unknown key") if lacking else (slip.key, slip.cause)
    assert refusal.value.key == key
    assert cause in refusal.value.reason


@pytest.mark.parametrize(
    "materials", [[RARE], [{"where": "r < 2", "f": -2}, {"box": box(0.2, 0.6), "f": -3}]], ids=["rare", "seldom bared"]
)
def test_a_material_that_applies_in_only_some_samples_is_no_slip(materials, tmp_path, monkeypatch):
    stop_after_the_checks(monkeypatch)
    with pytest.raises(SetUpDone):
        job(KINDS["random"], RANDOM_R | {"material": materials}, tmp_path).solve(Context(), finish=lambda data: data)

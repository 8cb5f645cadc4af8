"""The level sampler of point values: it chooses the kind of walk and the control variate, and each probe has walks
of its own."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.geometry.domains import Ball, Box
from solvers.geometry.edges import nearest_edges
from solvers.geometry.surfaces import solid as surfaces
from solvers.geometry.surfaces.triangle_tree import nearest_triangles
from solvers.kernels.jit import Kernel
from solvers.kernels.lanes import WIDTH
from solvers.models.points.control import Operator, PolynomialControl, best, fitted
from solvers.models.points.equation import PointEquation
from solvers.models.points.extremes import extremes
from solvers.models.points.polynomials import Monomials
from solvers.models.points.survey import DomainSurvey
from solvers.models.points.walks.euler import Euler
from solvers.models.points.walks.scheme import Scheme
from solvers.models.points.walks.spheres import Spheres
from solvers.models.points.walks.state import POSITION
from solvers.models.sampler import SETUP_STREAM, Extremes, LevelSampler, Noise, Report
from solvers.problems.elliptic import Neumann, Robin
from solvers.problems.points import Points

_COUNTED, _PILOTED = 256, 1024  # the most walks that find a cost, and that try a control variate
_PILOT_STEPS = 1e5  # that either takes, if its walks are long
_PILOT_PROBES = 8


class PointsSampler(LevelSampler):
    lanes, migrates = WIDTH, False

    def __init__(self, problem: Points, probes: Any, refinement: int) -> None:
        self.refinement, self._equation = refinement, PointEquation(problem)
        self._probes = checks.points("probes", probes, len(self._equation.variables))
        if not 0 < len(self._probes) <= 10**5:
            raise InputError("probes", "give the points at which u is wanted, as probes = [[0, 0]]")
        self._operator = Operator(self._equation)
        self._whole = False
        self._use(self.kind_of_walk()(self._equation, self._operator, self._probes, refinement))
        self.batch_samples = max(2**17 // (len(self._equation.variables) + POSITION + len(self._probes)), 4 * WIDTH)
        self._costs: dict[tuple[int, bool], float] = {}

    def _use(self, scheme: Scheme) -> None:
        self._scheme, self.weak_order, self.least_order = scheme, scheme.weak_order, scheme.least_order
        self.finest, self.independent = scheme.finest, scheme.independent

    def kind_of_walk(self) -> type[Scheme]:
        return Spheres if Spheres.serves(self._equation) else Euler

    @staticmethod
    def set_up_kernels(problem: Points) -> Sequence[Kernel]:
        """Return the searches for the nearest wall that the survey of this domain needs."""
        if isinstance(problem.domain, surfaces.Surface):
            return surfaces.KERNELS
        searches = []
        if problem.holes or not isinstance(problem.domain, Box | Ball):
            searches.append(nearest_edges)
        conditions = problem.boundary if isinstance(problem.boundary, Sequence) else [problem.boundary]
        if any(isinstance(condition, Neumann | Robin) for condition in conditions):
            searches.append(nearest_triangles)
        return searches

    def check(self) -> None:
        _ = self._survey

    @cached_property
    def _survey(self) -> DomainSurvey:
        return DomainSurvey.of(self._equation, self._probes)

    def kernels(self) -> Sequence[Kernel]:
        return [self._scheme.kernel]

    def take_true_samples(self) -> None:
        """The quantity is then the score of one path of the diffusion, such as its exit time. Only plain Euler walks
        have its distribution."""
        if any(each.coefficient and each.coefficient.constant != 0 for each in self._equation.conditions):
            raise InputError(
                "quantity.statistic",
                "is of a path's score, which a Robin wall leaves undefined; use Dirichlet and Neumann walls, or for "
                'uncertain data kind = "random-elliptic"',
            )
        self._whole = True
        self._use(Euler(self._equation, self._operator, self._probes, self.refinement, averaged=False))

    def prepare(self) -> float:
        self._scheme.prepare(survey := self._survey)
        none = PolynomialControl(Monomials(survey.window), self._operator, self._probes.shape[1], np.zeros(0))
        walked = np.flatnonzero(~survey.settled)
        self._piloted, self._control, self._usual = walked[:: len(walked) // _PILOT_PROBES + 1], none, np.zeros(2)
        self._walk_steps = 1.0
        if len(walked):
            with np.errstate(all="ignore"):
                self._pilot(none, WIDTH)
                self._walk_steps = max(self._scheme.taken / WIDTH / len(self._piloted), 1)
                count = int(max(min(_PILOTED, _PILOT_STEPS / self._walk_steps) / len(self._piloted), WIDTH))
                self._control = self.choose_control(none, count)
                means = np.nan_to_num(self._pilot(self._control, count).mean(axis=1), posinf=0, neginf=0)
            self._usual = np.array([means.min(), means.max()])
        self.pilot = int(np.clip(_PILOT_STEPS / self._walk_steps, 2 * WIDTH, self.pilot))
        self.signature = (*self._scheme.signature, len(self._control.coefficients))
        return self._scheme.taken

    def choose_control(self, none: PolynomialControl, count: int) -> PolynomialControl:
        """By `count` walks from each of a few probes."""
        if self._whole or not self._operator.usable:
            return none
        fits = fitted(self._equation, self._scheme.survey, none)
        return best(none, fits, lambda control: self._pilot(control, count), self._scheme.free_terms)

    def _pilot(self, control: PolynomialControl, count: int) -> Floats:
        noise = Noise(0, SETUP_STREAM + self._scheme.counted_levels + 1, 0, count)
        return np.array([self._at_probe(number, 0, noise, False, control)[0] for number in self._piloted])

    def extremes(self, quantities: int) -> Extremes:
        return extremes(self._scheme, self._control, self._usual)

    def cost(self, level: int, coupled: bool) -> float:
        growth = self._scheme.growth
        counted = min(level, self._scheme.counted_levels if self._walk_steps * _COUNTED < _PILOT_STEPS else 1)
        if (counted, coupled) not in self._costs:
            before = self._scheme.taken
            count = int(np.clip(_PILOT_STEPS / self._walk_steps / growth**counted / len(self._probes), WIDTH, _COUNTED))
            self.sample(counted, Noise(0, SETUP_STREAM + counted, 0, count), coupled)
            self._costs[counted, coupled] = max(round((self._scheme.taken - before) / count), 1)
        return self._costs[counted, coupled] * growth ** (level - counted)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        numbers = range(len(self._probes))
        values = np.array([self._at_probe(number, level, noise, coupled, self._control) for number in numbers])
        return values[:, 0], values[:, 1] if coupled else None

    def _at_probe(self, number: int, level: int, noise: Noise, coupled: bool, control: PolynomialControl) -> Floats:
        """(paths, count)."""
        survey, end = self._scheme.survey, self._equation.end or 0.0
        if survey.settled[number]:
            value = self._equation.boundary_values(self._probes[[number]], np.array([end]), np.zeros(1, dtype=int))[0]
            return np.full((1 + coupled, noise.count), value[0])
        return control(survey.starts[[number]], end) + self._scheme.sample(number, level, noise, coupled, control)

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        equation, details = self._equation, dict[str, Any](probes=self._probes.tolist())
        details |= {"walks": self._scheme.name, "control_terms": len(self._control.coefficients)}
        if equation.exact is not None and not self._whole:
            details["true_error"] = float(
                np.abs(equation.evaluate(equation.exact, self._probes, equation.end or 0.0) - estimate).max()
            )
        symbol = "score from " if self._whole else "u"
        names = [
            f"{symbol}({', '.join(f'{each:.12g}' for each in probe[:4])}{', ...' * (len(probe) > 4)})"
            for probe in self._probes
        ]
        solid = equation.domain if isinstance(equation.domain, surfaces.Solid) else None
        return Report(names, details, {"surface": solid.sketch()} if solid else {})

    def advice(self) -> str:
        return "Guard the coefficients with where(...)"

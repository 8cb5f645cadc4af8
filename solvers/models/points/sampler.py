"""The level sampler of point values. It chooses the kind of walk and the control variate.

A sample is the score of one walk from each probe, and each probe has walks of its own.

A *probe* is a point at which u is wanted. It is *settled* if it lies on a Dirichlet wall, and then needs no walks. A
*score* is the sample of u that one walk gives. The *control* is a polynomial p near the solution; the walks solve for u
- p, which varies less. A *pilot* is a few first walks, and the *survey* is a sample of the domain that sets their
scales.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.geometry.domains import Ball, Box
from solvers.geometry.edge_search import nearest_edges
from solvers.geometry.surfaces import solid as surfaces
from solvers.geometry.surfaces.triangle_tree import nearest_triangles
from solvers.kernels.jit import Kernel
from solvers.kernels.lanes import WIDTH
from solvers.models.points.conditions import has_robin_wall
from solvers.models.points.control import Operator, PolynomialControl
from solvers.models.points.control_fit import best, fitted
from solvers.models.points.equation import PointEquation
from solvers.models.points.extremes import extremes
from solvers.models.points.polynomials import Monomials
from solvers.models.points.walks.euler import Euler
from solvers.models.points.walks.scheme import Scheme
from solvers.models.points.walks.spheres import Spheres
from solvers.models.points.walks.state import Column
from solvers.models.sampler import SETUP_STREAM, Extremes, LevelSampler, Noise, Report
from solvers.problems.elliptic import Neumann, Robin
from solvers.problems.form import Form
from solvers.problems.points import Points

_MOST_PROBES = 10**5  # the limit on the input; each probe has walks of its own
_NAMED_COORDINATES = 4  # the name of a value shows at most so many coordinates of its probe


@dataclass(frozen=True)
class PilotTuning:
    """How much work goes into the pilots, and into one batch. The values were chosen by trial."""

    probes: int = 8  # the most from which the control variates are tried
    control_walks: int = 1024  # the most that try one control variate, over all those probes
    cost_walks: int = 256  # the most from each probe that find the cost of a level
    steps: float = 1e5  # a pilot of long walks has fewer of them, so as to take about so many steps
    least_first_look: int = 2 * WIDTH  # the fewest samples for the estimator's first look at level 0
    batch_numbers: int = 2**17  # a batch's walks and scores hold about so many numbers, which is 1 MB
    least_batch: int = 4 * WIDTH  # the fewest samples to which that may limit a batch, so that the lanes stay busy


TUNING = PilotTuning()


class _Calibration(NamedTuple):
    """The `control` that the pilots chose, the least and the most of u that they found, and their steps in a walk."""

    control: PolynomialControl
    usual: Floats
    walk_steps: float


class PointsSampler(LevelSampler):
    """Samples u at the `probes` (n, dimension), on levels whose steps shrink by the factor `refinement`."""

    lanes = WIDTH
    migrates = False

    def __init__(self, problem: Points, probes: Any, refinement: int) -> None:
        self.refinement = refinement
        self._equation = PointEquation(Form(problem))
        dimension = len(self._equation.variables)
        self._probes = checks.points("probes", probes, dimension)
        if not 0 < len(self._probes) <= _MOST_PROBES:
            raise InputError("probes", "give the points at which u is wanted, as probes = [[0, 0]]")
        self._operator = Operator(self._equation)
        self._true_samples = False
        self._use(self.kind_of_walk()(self._equation, self._operator, self._probes, refinement))
        numbers_in_a_sample = Column.POSITION + dimension + len(self._probes)
        self.batch_samples = max(TUNING.batch_numbers // numbers_in_a_sample, TUNING.least_batch)
        self._costs: dict[tuple[int, bool], float] = {}

    def _use(self, scheme: Scheme) -> None:
        """Take this kind of walk, and tell the estimators how its levels converge."""
        self._scheme = scheme
        self.weak_order = scheme.weak_order
        self.least_order = scheme.least_order
        self.finest = scheme.finest
        self.independent = scheme.independent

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
        _ = self._scheme.survey  # making the survey refuses bad data

    def kernels(self) -> Sequence[Kernel]:
        return [self._scheme.kernel]

    def take_true_samples(self) -> None:
        """Make each sample the score of one path of the diffusion, such as its exit time.

        Only plain Euler walks have that distribution: those without splitting, roulette or a control variate.
        """
        if has_robin_wall(self._equation):
            raise InputError(
                "quantity.statistic",
                "is of a path's score, which a Robin wall leaves undefined; use Dirichlet and Neumann walls, or for "
                'uncertain data kind = "random-elliptic"',
            )
        self._true_samples = True
        self._use(Euler(self._equation, self._operator, self._probes, self.refinement, averaged=False))

    def prepare(self) -> float:
        """Run the pilots, and size the estimator's first look at level 0. Return the steps taken so far."""
        calibration = self._calibration
        self.pilot = int(np.clip(TUNING.steps / calibration.walk_steps, TUNING.least_first_look, self.pilot))
        self.signature = (*self._scheme.signature, len(calibration.control.coefficients))
        return self._scheme.steps_taken

    @cached_property
    def _calibration(self) -> _Calibration:
        """Run the pilots: a short one for the length of a walk, those that choose the control, and one with it."""
        scheme = self._scheme
        dimension = len(self._equation.variables)
        zero = PolynomialControl(Monomials(scheme.survey.window), self._operator, dimension, np.zeros(0))
        probe_count = len(self._pilot_probes)
        if not probe_count:
            return _Calibration(control=zero, usual=np.zeros(2), walk_steps=1.0)
        with np.errstate(all="ignore"):
            steps_before = scheme.steps_taken
            self._pilot_samples(zero, WIDTH)
            walk_steps = max((scheme.steps_taken - steps_before) / WIDTH / probe_count, 1)
            walks = min(TUNING.control_walks, TUNING.steps / walk_steps)
            count = int(max(walks / probe_count, WIDTH))
            control = self.choose_control(zero, count)
            means = np.nan_to_num(self._pilot_samples(control, count).mean(axis=1), posinf=0, neginf=0)
        return _Calibration(control=control, usual=np.array([means.min(), means.max()]), walk_steps=walk_steps)

    @cached_property
    def _pilot_probes(self) -> Integers:
        """The numbers of a few probes, evenly spread among those that need walks."""
        unsettled = np.flatnonzero(~self._scheme.survey.settled)
        return unsettled[:: len(unsettled) // TUNING.probes + 1]

    def choose_control(self, zero: PolynomialControl, count: int) -> PolynomialControl:
        """Return the best control variate, or else `zero`, as `count` walks from each of a few probes judge them."""
        if self._true_samples or not self._operator.usable:
            return zero
        fits = fitted(self._equation, self._scheme.survey, zero)
        return best(zero, fits, lambda control: self._pilot_samples(control, count), self._scheme.free_terms)

    def _pilot_samples(self, control: PolynomialControl, count: int) -> Floats:
        """Return samples (pilot probes, count) of level 0, on the stream after those on which costs are found."""
        noise = Noise(seed=0, stream=SETUP_STREAM + self._scheme.counted_levels + 1, first=0, count=count)
        return np.array([self._at_probe(probe, 0, noise, False, control)[0] for probe in self._pilot_probes])

    def extremes(self, quantities: int) -> Extremes:
        return extremes(self._scheme, self._calibration.control, self._calibration.usual)

    def cost(self, level: int, coupled: bool) -> float:
        """Count the steps of a sample on the first few levels, and extrapolate to the finer ones."""
        walks_are_short = self._calibration.walk_steps * TUNING.cost_walks < TUNING.steps
        counted_level = min(level, self._scheme.counted_levels if walks_are_short else 1)
        if (counted_level, coupled) not in self._costs:
            self._costs[counted_level, coupled] = self._counted_cost(counted_level, coupled)
        return self._costs[counted_level, coupled] * self._scheme.growth ** (level - counted_level)

    def _counted_cost(self, level: int, coupled: bool) -> int:
        """Run a few samples on a level, and return the mean steps of one, over all its probes."""
        affordable = TUNING.steps / self._calibration.walk_steps / self._scheme.growth**level / len(self._probes)
        count = int(np.clip(affordable, WIDTH, TUNING.cost_walks))
        steps_before = self._scheme.steps_taken
        self.sample(level, Noise(seed=0, stream=SETUP_STREAM + level, first=0, count=count), coupled)
        return max(round((self._scheme.steps_taken - steps_before) / count), 1)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Return fine samples of u, and coarse ones if `coupled` or else None, each (probes, noise.count)."""
        control = self._calibration.control
        values = np.array([self._at_probe(probe, level, noise, coupled, control) for probe in range(len(self._probes))])
        fine = values[:, 0]
        coarse = values[:, 1] if coupled else None
        return fine, coarse

    def _at_probe(self, probe: int, level: int, noise: Noise, coupled: bool, control: PolynomialControl) -> Floats:
        """Return samples of u at one probe: a row of fine ones, and if `coupled` a row of coarse ones."""
        survey = self._scheme.survey
        end = self._equation.end or 0.0
        if survey.settled[probe]:
            values, _ = self._equation.boundary_values(self._probes[[probe]], np.array([end]), np.zeros(1, dtype=int))
            return np.full((2 if coupled else 1, noise.count), values[0])
        return control(survey.starts[[probe]], end) + self._scheme.sample(probe, level, noise, coupled, control)

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        """Return the name of each probe's value, and details for the summary, with the true error if it is known."""
        equation = self._equation
        details: dict[str, Any] = {
            "probes": self._probes.tolist(),
            "walks": self._scheme.name,
            "control_terms": len(self._calibration.control.coefficients),
        }
        if equation.exact is not None and not self._true_samples:
            exact = equation.evaluate(equation.exact, self._probes, equation.end or 0.0)
            details["true_error"] = float(np.abs(exact - estimate).max())
        arrays = {}
        if isinstance(equation.domain, surfaces.Solid):
            arrays["surface"] = equation.domain.sketch()
        return Report([self._name(probe) for probe in self._probes], details, arrays)

    def _name(self, probe: Floats) -> str:
        coordinates = [f"{x:.12g}" for x in probe[:_NAMED_COORDINATES]]
        if len(probe) > _NAMED_COORDINATES:
            coordinates.append("...")
        symbol = "score from " if self._true_samples else "u"
        return f"{symbol}({', '.join(coordinates)})"

    def advice(self) -> str:
        return "Guard the coefficients with where(...)"

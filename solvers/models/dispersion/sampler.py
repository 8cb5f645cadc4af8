"""The level sampler of atmospheric dispersion, which also serves as the hierarchy of a forecast.

The quantity is a particle's height, or else whether it lies in each of some *boxes*. A box is the range of heights
between one *edge* and the next. Edges and smoothing widths are kept as shares of the layer's height.

A *pilot* is a few first particles, and a *cloud* is their heights at one time. The indicator of a box may be smoothed
over a *width* on either side of each edge. A *coupled* sample has a fine path and a coarse one on the same noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.kernels.jit import Kernel
from solvers.models.dispersion.layer import Dispersion, Layer
from solvers.models.dispersion.particles import GROUP
from solvers.models.dispersion.smoothing import Cloud, share_below
from solvers.models.hierarchy import Carried
from solvers.models.sampler import FINEST_AT_LEAST, SETUP_STREAM, Extremes, LevelSampler, Noise, Report
from solvers.models.time_grid import steps_between
from solvers.models.tolerance import Tolerance


@dataclass(frozen=True)
class _Tuning:
    """The limits of the model, and the sizes of its pilots, batches and pictures. The values were chosen by trial."""

    # The particles are in single precision.
    most_steps: int = 2**22  # of one path, beyond which its rounding would show
    precise_to: int = 2**13  # on steps this much finer than level 0's, rounding loses a step's damping of the velocity
    finest_tolerance: float = 1e-6  # of a quantity's range; the message that refuses a finer one names this number

    most_bins: int = 1000  # in a profile
    most_order: int = 20  # of the smoothing
    smoothing_share: float = 0.15  # of a box's tolerance, which the smoothing of its two edges may take
    given_width_share: float = 0.5  # the most of it that a width which the user gives may take
    usual_tolerance: float = 1e-3  # widths are chosen for this, if the run has a budget in place of a tolerance
    smoothing_pilot: int = 2**15  # the particles from which widths are chosen
    counting_pilot: int = 16 * GROUP  # the particles that count adaptive steps, if nothing is smoothed

    batch_cost: tuple[float, float] = (4e5, 5e6)  # see `LevelSampler.batch_cost`
    batch_values: int = 2**18  # the most numbers in a batch, if each particle takes at each time one for each edge,
    values_besides_edges: int = 4  # and so many more

    drawn_paths: int = 8  # in the picture of a result
    drawn_times: int = 200
    drawn_refinement: int = 4  # those paths take at least so many times the steps of level 0


_TUNING = _Tuning()


def _box_edges(problem: Dispersion, height: float) -> Floats:
    """Return the increasing edges of the boxes. There are none if the quantity is the position."""
    kind = checks.choice("quantity.type", problem.quantity, ("position", "concentration", "profile"))
    if problem.interval is not None and kind != "concentration":
        raise InputError("quantity.interval", f'plays no part in a {kind}; ask for the quantity "concentration"')
    if kind == "position":
        return np.empty(0)
    if kind == "profile":
        bins = checks.whole("quantity.bins", problem.bins, 1, _TUNING.most_bins)
        return np.linspace(0, 1, bins + 1)
    ends = [checks.finite("quantity.interval", end) for end in problem.interval or ()]
    if len(ends) != 2 or not 0 <= ends[0] < ends[1] <= height:
        raise InputError("quantity.interval", f"give [a, b] with 0 <= a < b <= {height:g}; got {problem.interval}")
    return np.array(ends) / height


class DispersionSampler(LevelSampler):
    """Level l takes refinement^l times the steps of level 0. A step is one time step of one path.

    The quantities are all those of the first time, then all those of the next, and so on. The `tolerance` sets the
    widths of the smoothing. If the sampler is not `signed`, the coupling ignores reflections, and is the worse for it.
    """

    weak_order = 1.0
    lanes = GROUP
    batch_cost = _TUNING.batch_cost
    precise_to = _TUNING.precise_to

    def __init__(
        self, problem: Dispersion, refinement: int = 2, tolerance: Tolerance | None = None, signed: bool = True
    ) -> None:
        self._problem = problem
        self._tolerance = tolerance or Tolerance()
        self._layer = Layer(problem, signed)
        self._times = np.append(0, checks.times("model.time", problem.time))
        self.times = len(self._times) - 1
        self.refinement = refinement

        given_step = None
        if problem.steps is not None:
            given_step = self._times[-1] / checks.whole("model.steps", problem.steps, 1, _TUNING.most_steps)
        self._steps = steps_between(self._times, self._layer.coarsest_step(given_step, "model.steps"))
        room_to_refine = max(_TUNING.most_steps / self._steps.sum(), 1)
        self.finest = max(int(math.log(room_to_refine, refinement)), FINEST_AT_LEAST)

        self._edges = _box_edges(problem, self._layer.height)
        self._has_boxes = len(self._edges) > 0
        if self._has_boxes:
            self._ranges = np.ones(self.times * (len(self._edges) - 1))
        else:
            self._ranges = np.full(self.times, self._layer.height)
        self._refuse_too_fine_a_tolerance()
        values_per_particle = self.times * (len(self._edges) + _TUNING.values_besides_edges)
        self.batch_samples = max(_TUNING.batch_values // values_per_particle, GROUP)

        self._smoothed = self._has_boxes and problem.smoothing != "none"
        self._order = 0
        if self._smoothed:
            self._order = checks.whole("quantity.smoothing", problem.smoothing, 0, _TUNING.most_order)
        # The pilot in `prepare` replaces these two, if the indicators are smoothed or the steps adaptive.
        self._widths = np.zeros((self.times, len(self._edges)))
        self._adaptive_step_ratio = 1.0  # the steps that a path takes, over those that it would take if uniform

    def _refuse_too_fine_a_tolerance(self) -> None:
        if not self._tolerance:
            return
        if (self._tolerance.of(self._ranges, self.times) < _TUNING.finest_tolerance * self._ranges).any():
            reason = "is finer than particles in single precision can give; 1e-6 of the range is the limit"
            raise InputError("tolerance", reason)

    def take_true_samples(self) -> None:
        """Refuse a statistic other than the mean for boxes. The samples of the height need no change."""
        if self._has_boxes:
            reason = 'is of the particles\' heights, so it takes type = "position"; a share in a box is one number'
            raise InputError("quantity.statistic", reason)

    def kernels(self) -> Sequence[Kernel]:
        return [self._layer.kernel]

    def prepare(self) -> float:
        """Run a pilot on level 0, if one is needed to count adaptive steps or to choose the smoothing.

        Return the number of steps that it took.
        """
        if not self._smoothed and not self._problem.adaptive:
            return 0
        count = _TUNING.smoothing_pilot if self._smoothed else _TUNING.counting_pilot
        particles = self.start(Noise(seed=0, stream=SETUP_STREAM, first=0, count=count), coupled=False)
        pilot = self._layer.travel(particles, self._times, self._steps, split=1)
        self._adaptive_step_ratio = pilot.steps / count / self._steps.sum()
        if self._smoothed:
            clouds = [Cloud(heights, self._order) for heights in pilot.heights[:, 0]]
            if self._problem.smoothing_width is None:
                self._widths, self.fixed_bias = self._chosen_smoothing(clouds)
            else:
                self._widths, self.fixed_bias = self._given_smoothing(clouds)
        return pilot.steps

    def _box_tolerances(self, clouds: list[Cloud]) -> Floats:
        """Return the absolute tolerance of each quantity. A relative one goes by the pilot's cloud at each time."""
        shares = np.ravel([cloud.least_shares(self._edges) for cloud in clouds])
        tolerance = self._tolerance or Tolerance(_TUNING.usual_tolerance)
        return tolerance.of(shares, self.times)

    def _chosen_smoothing(self, clouds: list[Cloud]) -> tuple[Floats, Floats]:
        """Return the widths, (times, edges), that the tolerance allows, and the bias that each quantity may then have.

        Each edge takes half of the bias that the stricter of its two boxes allows.
        """
        biases = _TUNING.smoothing_share * self._box_tolerances(clouds)
        # The first and last boxes are repeated, so that every edge has a box on either side.
        of_boxes = np.pad(biases.reshape(self.times, -1), ((0, 0), (1, 1)), mode="edge")
        of_edges = np.minimum(of_boxes[:, 1:], of_boxes[:, :-1]) / 2
        widths = []
        for cloud, allowed in zip(clouds, of_edges, strict=True):
            widths.append([cloud.width(edge, bias) for edge, bias in zip(self._edges, allowed, strict=True)])
        return np.array(widths), biases

    def _given_smoothing(self, clouds: list[Cloud]) -> tuple[Floats, Floats]:
        """Return the user's width, (times, edges), cut off at the walls, and the bias that each quantity may have."""
        tolerances = self._box_tolerances(clouds)
        width = checks.positive("quantity.smoothing_width", self._problem.smoothing_width) / self._layer.height
        widths = np.minimum(width, np.minimum(self._edges, 1 - self._edges))
        errors = np.empty((self.times, len(self._edges)))
        for row, cloud in zip(errors, clouds, strict=True):
            row[:] = [cloud.error(edge, width) for edge, width in zip(self._edges, widths, strict=True)]
        biases = (errors[:, 1:] + errors[:, :-1]).ravel()
        if self._tolerance and (biases > _TUNING.given_width_share * tolerances).any():
            reason = f"may cause an error of {biases.max():.1e}, too much for the tolerance"
            raise InputError("quantity.smoothing_width", f"{reason}; narrow it, or leave it out")
        return np.tile(widths, (self.times, 1)), biases

    def cost(self, level: int, coupled: bool) -> float:
        """Return the steps of one sample: those of its fine path, and if `coupled` those of its coarse one too."""
        fine_steps = self._adaptive_step_ratio * self._steps.sum() * self.refinement**level
        return round(fine_steps * (1 + 1 / self.refinement) if coupled else fine_steps)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Return the fine quantities, and the coarse ones if `coupled` or else None, each (quantities, count)."""
        split = self.refinement if coupled else 1
        coarse_steps = self._steps * self.refinement**level // split
        heights = self._layer.travel(self.start(noise, coupled), self._times, coarse_steps, split).heights
        values = self._box_indicators(heights) if self._has_boxes else self._layer.height * heights
        return values[:, 0], values[:, 1] if coupled else None

    def _box_indicators(self, heights: Floats) -> Floats:
        """Return the smoothed indicators, (times * boxes, paths, count), of heights (times, paths, count)."""
        indicators = []
        for now, widths in zip(heights, self._widths, strict=True):
            below = [
                share_below(now, edge, width, self._order) for edge, width in zip(self._edges, widths, strict=True)
            ]
            nan_if_broken = 0 * now  # an indicator would hide a height that is not finite
            indicators.append(np.diff(below, axis=0) + nan_if_broken)
        return np.concatenate(indicators)

    def extremes(self, quantities: int) -> Extremes:
        """Declare that a box may be one that few particles reach, and that its indicator jumps unless it is smoothed.

        The mean height has no rare events.
        """
        zeros = np.zeros(len(self._ranges))
        if not self._has_boxes:
            return Extremes.within(ranges=zeros, jumps=zeros)
        return Extremes.within(self._ranges, jumps=zeros if self._smoothed else self._ranges)

    def examples(self, level: int, count: int) -> Floats:
        """Return samples of the heights, but none of indicators, whose histogram would show nothing."""
        if self._has_boxes:
            return np.empty((0, count))
        return super().examples(level, count)

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        """Return the names of the quantities, details for the summary, and a few paths to draw."""
        edges = self._layer.height * self._edges
        if self._has_boxes:
            labels = [f"fraction in [{low:.6g}, {high:.6g}]" for low, high in pairwise(edges)]
        else:
            labels = ["mean height"]
        names = [f"{label} at t = {time:g}" for time in self._times[1:] for label in labels]
        details = {
            "times": self._times[1:].tolist(),
            "edges": edges.tolist(),
            "smoothing_error": float(np.max(self.fixed_bias)),
            "coarsest_steps": int(self._steps.sum()) * self.refinement**coarsest,
        }
        times, heights = self._paths_to_draw()
        return Report(names, details, arrays={"trajectory_times": times, "trajectories": heights})

    def _paths_to_draw(self) -> tuple[Floats, Floats]:
        """Return times after the release, and the heights of a few particles then, (times, particles)."""
        end = self._times[-1]
        times = np.linspace(0, end, _TUNING.drawn_times + 1)
        steps = steps_between(times, end / self._steps.sum() / _TUNING.drawn_refinement)
        noise = Noise(seed=0, stream=SETUP_STREAM + 1, first=0, count=_TUNING.drawn_paths)
        heights = self.advance(self.start(noise, coupled=False), times, steps, split=1)
        return times[1:], heights[:, 0]

    def advice(self) -> str:
        return f"A velocity blew up: raise model.steps from {self._steps.sum()}"

    # The rest is the protocol `Hierarchy`.

    @property
    def quantity_name(self) -> str:
        return "height"

    def coarsest_step(self, given: float | None, horizon: float) -> float:
        """Return a forecast's time step on level 0: `given`, or a default if it is None. `horizon` is not used."""
        if self._has_boxes:
            raise InputError("quantity.type", 'a forecast is of one particle, so it takes type = "position"')
        return self._layer.coarsest_step(given, "forecast.coarsest_step")

    def start(self, noise: Noise, coupled: bool) -> Carried:
        """Release a particle for each sample of the `noise`, with a coarse path too if `coupled`."""
        return self._layer.start(noise, coupled)

    def advance(self, carried: Carried, times: Floats, steps: Integers, split: int) -> Floats:
        """Move `carried` on in place. Return the heights at `times[1:]` in the user's units, (times, paths, count).

        From `times[k]` to `times[k + 1]` the coarse path takes `steps[k]` steps, and the fine one `split` times as
        many.
        """
        return self._layer.height * self._layer.travel(carried, times, steps, split).heights

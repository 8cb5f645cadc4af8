"""The level sampler of atmospheric dispersion."""

import math
from collections.abc import Sequence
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
from solvers.models.sampler import SETUP_STREAM, Extremes, LevelSampler, Noise, Report
from solvers.models.time_grid import steps_between
from solvers.models.tolerance import Tolerance

_SMOOTHING_SHARE = 0.15  # of the tolerance, for both edges of a box
_USUAL_TOLERANCE = 1e-3  # to choose a width by, if the run has a budget instead
_CLOUD = 2**15  # particles in the pilot that chooses it
_MOST_STEPS = 2**22  # of one path, beyond which single precision would show
_FINEST_TOLERANCE = 1e-6
_TRAJECTORIES, _TRAJECTORY_POINTS = 8, 200


class DispersionSampler(LevelSampler):
    """The quantities run over the times, and for each over the boxes."""

    weak_order, lanes, batch_cost = 1.0, GROUP, (4e5, 5e6)
    precise_to = 2**13  # single precision then loses a step's damping of the velocity

    def __init__(
        self, problem: Dispersion, refinement: int = 2, tolerance: Tolerance | None = None, signed: bool = True
    ) -> None:
        self._problem, self.refinement, self._tolerance = problem, refinement, tolerance or Tolerance()
        self._layer = Layer(problem, signed)
        self._times = np.append(0, checks.times("model.time", problem.time))
        self.times = len(self._times) - 1
        step = (
            None
            if problem.steps is None
            else self._times[-1] / checks.whole("model.steps", problem.steps, 1, _MOST_STEPS)
        )
        self._steps = steps_between(self._times, self._layer.coarsest_step(step, "model.steps"))
        self.finest = max(int(math.log(max(_MOST_STEPS / self._steps.sum(), 1), refinement)), 2)
        self._edges = self._box_edges()
        count, reach = self.times * max(len(self._edges) - 1, 1), 1 if len(self._edges) else self._layer.height
        self._ranges = np.full(count, reach)
        if tolerance and (tolerance.of(self._ranges, self.times) < _FINEST_TOLERANCE * reach).any():
            raise InputError(
                "tolerance", "is finer than particles in single precision can give; 1e-6 of the range is the limit"
            )
        raw = problem.smoothing == "none" or not len(self._edges)
        self._order = None if raw else checks.whole("quantity.smoothing", problem.smoothing, 0, 20)
        self._widths = np.zeros((len(self._steps), len(self._edges)))
        self.batch_samples = max(LevelSampler.batch_samples * 4 // (len(self._steps) * (4 + len(self._edges))), GROUP)
        self._stretch = 1.0  # adaptive steps over uniform ones

    def _box_edges(self) -> Floats:
        problem, height = self._problem, self._layer.height
        kind = checks.choice("quantity.type", problem.quantity, ("position", "concentration", "profile"))
        if problem.interval is not None and kind != "concentration":
            raise InputError("quantity.interval", f'plays no part in a {kind}; ask for the quantity "concentration"')
        if kind == "profile":
            return np.linspace(0, 1, checks.whole("quantity.bins", problem.bins, 1, 1000) + 1)
        if kind == "position":
            return np.empty(0)
        ends = [checks.finite("quantity.interval", each) for each in problem.interval or ()]
        if len(ends) != 2 or not 0 <= ends[0] < ends[1] <= height:
            raise InputError("quantity.interval", f"give [a, b] with 0 <= a < b <= {height:g}; got {problem.interval}")
        return np.array(ends) / height

    def kernels(self) -> Sequence[Kernel]:
        return [self._layer.kernel]

    def take_true_samples(self) -> None:
        if len(self._edges):
            reason = 'is of the particles\' heights, so it takes type = "position"; a share in a box is one number'
            raise InputError("quantity.statistic", reason)

    def prepare(self) -> float:
        if self._order is None and not self._problem.adaptive:
            return 0
        count = 16 * GROUP if self._order is None else _CLOUD
        heights, taken = self._layer.travel(
            self.start(Noise(0, SETUP_STREAM, 0, count), False), self._times, self._steps, 1
        )
        self._stretch = taken / count / self._steps.sum()
        if self._order is not None:
            self._choose_widths([Cloud(each[0], self._order) for each in heights])
        return taken

    def _choose_widths(self, clouds: list[Cloud]) -> None:
        """Each edge takes half of what the stricter of its boxes allows. A relative tolerance goes by the pilot."""
        shares = np.ravel([each.least_shares(self._edges) for each in clouds])
        tolerances = (self._tolerance or Tolerance(_USUAL_TOLERANCE)).of(shares, self.times)
        if (given := self._problem.smoothing_width) is None:
            self.fixed_bias = _SMOOTHING_SHARE * tolerances
            boxes = np.pad(self.fixed_bias.reshape(self.times, -1), ((0, 0), (1, 1)), mode="edge")
            for widths, cloud, allowed in zip(
                self._widths, clouds, np.minimum(boxes[:, 1:], boxes[:, :-1]), strict=True
            ):
                widths[:] = [cloud.width(edge, each / 2) for edge, each in zip(self._edges, allowed, strict=True)]
            return
        width = checks.positive("quantity.smoothing_width", given) / self._layer.height
        self._widths[:] = np.minimum(width, np.minimum(self._edges, 1 - self._edges))
        errors = np.array(
            [[each.error(*pair) for pair in zip(self._edges, self._widths[0], strict=True)] for each in clouds]
        )
        self.fixed_bias = (errors[:, 1:] + errors[:, :-1]).ravel()
        if self._tolerance and (self.fixed_bias > tolerances / 2).any():
            reason = f"may cause an error of {self.fixed_bias.max():.1e}, too much for the tolerance"
            raise InputError("quantity.smoothing_width", f"{reason}; narrow it, or leave it out")

    def cost(self, level: int, coupled: bool) -> float:
        return round(self._stretch * self._steps.sum() * self.refinement**level * (1 + coupled / self.refinement))

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        split = self.refinement if coupled else 1
        heights, _ = self._layer.travel(
            self.start(noise, coupled), self._times, self._steps * self.refinement**level // split, split
        )
        if len(self._edges):
            below = [
                [
                    share_below(now, edge, width, self._order or 0)
                    for edge, width in zip(self._edges, widths, strict=True)
                ]
                for now, widths in zip(heights, self._widths, strict=True)
            ]
            values = (np.diff(below, axis=1) + 0 * heights[:, None]).reshape(-1, *heights.shape[1:])  # keeps a NaN
        else:
            values = self._layer.height * heights
        return values[:, 0], values[:, 1] if coupled else None

    def extremes(self, quantities: int) -> Extremes:
        """A box may be one that few particles reach. The mean height has no rare events."""
        return Extremes.within(
            self._ranges * bool(len(self._edges)), self._ranges * (bool(len(self._edges)) and self._order is None)
        )

    def examples(self, level: int, count: int) -> Floats:
        """Of the heights, and of no boxes."""
        return np.empty((0, count)) if len(self._edges) else super().examples(level, count)

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        height, times = self._layer.height, np.linspace(0, self._times[-1], _TRAJECTORY_POINTS + 1)
        edges, steps = height * self._edges, steps_between(times, self._times[-1] / self._steps.sum() / 4)
        paths = self.advance(self.start(Noise(0, SETUP_STREAM + 1, 0, _TRAJECTORIES), False), times, steps, 1)[:, 0]
        what = [f"fraction in [{a:.6g}, {b:.6g}]" for a, b in pairwise(edges)] or ["mean height"]
        names = [f"{each} at t = {time:g}" for time in self._times[1:] for each in what]
        details = {
            "times": self._times[1:].tolist(),
            "edges": edges.tolist(),
            "smoothing_error": float(np.max(self.fixed_bias)),
            "coarsest_steps": int(self._steps.sum()) * self.refinement**coarsest,
        }
        return Report(names, details, {"trajectory_times": times[1:], "trajectories": paths})

    @property
    def quantity_name(self) -> str:
        return "height"

    def advice(self) -> str:
        return f"A velocity blew up: raise model.steps from {self._steps.sum()}"

    def coarsest_step(self, given: float | None, horizon: float) -> float:
        if len(self._edges):
            raise InputError("quantity.type", 'a forecast is of one particle, so it takes type = "position"')
        return self._layer.coarsest_step(given, "forecast.coarsest_step")

    def start(self, noise: Noise, coupled: bool) -> Carried:
        return self._layer.start(noise, coupled)

    def advance(self, carried: Carried, times: Floats, steps: Integers, split: int) -> Floats:
        return self._layer.height * self._layer.travel(carried, times, steps, split)[0]

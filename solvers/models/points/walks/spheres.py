"""The levels of walks on spheres, for a steady equation with constant a and c, and no drift.

Each step jumps to a sphere round the walk, whose radius is the distance to the boundary. A walk ends in a thin shell
along the Dirichlet parts. Near a reflecting part the radius is kept at some least length, and the step bounces. Those
two lengths are all that the levels refine. This file chooses them; `spheres_formulas` has the mathematics of a step.

A *probe* is a point at which u is wanted. The *control* is a polynomial p near the solution; the walks solve for u - p,
which varies less. The *peaks* are small boxes in which the source f is large, and the *features* are the places near
which steps at a wall must be short. The *slack* is the gap that a walk keeps from a wall, against rounding. The
*thickness* is about the width of the bulk of the domain.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats
from solvers.models.points.control import Operator, PolynomialControl
from solvers.models.points.equation import PointEquation
from solvers.models.points.sources import Peaks
from solvers.models.points.walks.features import Features, cell_lengths
from solvers.models.points.walks.scheme import LONGEST, Scheme, generators
from solvers.models.points.walks.spheres_formulas import Diffusion, SphereSettings
from solvers.models.points.walks.spheres_kernel import SphereTables, spheres_kernel
from solvers.models.points.walks.state import Column
from solvers.models.sampler import Noise

_KIND = 2  # in a signature, it tells stored samples of these walks from those of Euler walks


@dataclass(frozen=True)
class SphereTuning:
    """When walks on spheres are used, their lengths on level 0, and what they cost. All were chosen by trial.

    `roulette` may not change: a stored checkpoint resumes by repeating its run's decisions, and would lose its samples
    if those differed.
    """

    most_dimensions: int = 8  # the steps of a walk grow with the dimension, and those of an Euler walk do not
    most_anisotropy: float = 100  # they also grow with the ratio of a's eigenvalues

    shell: float = 1e-5  # the width of the shell, as a share of the domain's thickness
    shells_to_probe: int = 100  # it is thinner if need be, so that the probe is so many shells from a Dirichlet wall
    slacks_in_shell: int = 4  # it is never thinner than so many slacks, as each sphere keeps two from the wall
    grading: float = 0.5  # a step at a wall is this share of the length over which u may change there
    finest: int = 2**12  # no level is more than so many times finer than level 0
    roulette: float = 0.25  # the weight below which walks are thinned out

    growth: float = 1.05  # of the cost with each level, if only the shell shrinks
    growth_power: float = 1.15  # among reflecting walls, the cost grows as the refinement to this power
    free_terms: float = 100.0  # a step costs about as much as so many monomials of a control variate

    cells_across: int = 16  # a small patch spans about so many of the fine cells at its edge
    steps_in_lifetime: int = 6  # a step or two that meet a small source last about the lifetime over this


TUNING = SphereTuning()


class Spheres(Scheme):
    """Walks on spheres, whose bias is of second order in the step at a wall.

    Re-entrant edges add small terms of the order 4/3.
    """

    name = "spheres"
    weak_order = 2.0
    least_order = 4 / 3
    counted_levels = 1
    signature = (_KIND,)

    @staticmethod
    def serves(equation: PointEquation) -> bool:
        """Return whether these walks can solve the equation, and should be faster than Euler walks."""
        most_dimensions = 3 if equation.reflects else TUNING.most_dimensions  # features are found in up to three
        if equation.end is not None or len(equation.variables) > most_dimensions:
            return False
        if any(component.constant != 0 for component in equation.drift):
            return False
        c = equation.c.constant
        if c is None or not -math.inf < c <= 0:
            return False
        a = np.array([[entry.constant for entry in row] for row in equation.a], dtype=float)  # NaN where it varies
        if not np.isfinite(a).all():
            return False
        eigenvalues = np.linalg.eigvalsh(a)
        return bool(0 < eigenvalues[-1] <= TUNING.most_anisotropy * eigenvalues[0])

    def __init__(self, equation: PointEquation, operator: Operator, probes: Floats, refinement: int) -> None:
        super().__init__(equation, operator, probes, refinement)
        self.independent = equation.reflects
        self.finest = self.finest_level(TUNING.finest)
        self.growth = refinement**TUNING.growth_power if equation.reflects else TUNING.growth
        self.least_weight = TUNING.roulette
        self.free_terms = TUNING.free_terms
        self.kernel, self._constants = spheres_kernel(equation, self.walls)

    @cached_property
    def _peaks(self) -> Peaks:
        return Peaks.of(self.equation, self.survey.points)

    @cached_property
    def _features(self) -> Features:
        return Features.of(self.equation, self.survey.cells, self._peaks, self.survey.thickness)

    def sample(self, probe: int, level: int, noise: Noise, coupled: bool, control: PolynomialControl) -> Floats:
        """Return samples of u less the `control` at the probe of this number, (paths, noise.count).

        Row 0 has the fine ones, and if `coupled` row 1 has those of the level below. Both paths take the same
        directions, so that they agree until one ends or is reflected.
        """
        states = generators(noise, probe, noise.first, noise.count)
        tables = SphereTables(
            geometry=self.walls.geometry,
            features=self._features,
            peaks=self._peaks.table,
            inside=control.inside,
            on_walls=control.on_walls,
        )
        times = np.zeros(noise.count)
        on_wall = np.ones(noise.count, dtype=bool)
        values = []
        for path_level in [level, level - 1] if coupled else [level]:
            walks = self.new_walks(probe, noise, paths=1)
            settings = self._settings(probe, path_level)
            if not self.kernel(self._constants, tables, settings, self.least_weight, int(LONGEST), states, walks):
                raise self.trapped()
            self.steps_taken += walks[..., Column.STEPS].sum()
            values.append(self.scores(walks[:, 0], times, on_wall, control))
        return np.array(values)

    def _settings(self, probe: int, level: int) -> SphereSettings:
        """Return the lengths of a level. The shell's bias is of first order, so it shrinks as the square of a step."""
        finer = float(self.refinement) ** level
        slack = self.walls.geometry.slack
        shell = min(TUNING.shell * self.survey.thickness, self.survey.clearances[probe] / TUNING.shells_to_probe)
        return SphereSettings(
            shell=max(shell / finer**2, TUNING.slacks_in_shell * slack),
            grading=TUNING.grading / finer,
            longest=self.longest_wall_step() / finer if self.equation.reflects else 0.0,
            slack=slack,
            threshold=self._peaks.threshold,
        )

    def wall_steps(self) -> Floats:
        """Return about the length of a step of level 0 at each cell of the boundary. Some wall must reflect."""
        assert self.survey.cells is not None
        lengths = cell_lengths(self.equation, self.survey.cells, self.survey.thickness)
        return np.minimum(self.longest_wall_step(), TUNING.cells_across * lengths)

    def source_gains(self, low: Floats, high: Floats) -> Floats:
        """Return what a rare walk from each probe may gain from f, in a step or two and from the peaks.

        `low` and `high`, (probes, dimension), are the corners of the boxes in which the walks stay.
        """
        equation = self.equation
        peaks = self._peaks
        below_peaks = np.clip(equation.enclose(equation.f, low, high, (0, 0)), -peaks.threshold, peaks.threshold)
        gains = np.ptp(below_peaks, axis=0) * self.survey.lifetime / TUNING.steps_in_lifetime
        if len(peaks):
            # A walk sees a peak from about as far as that is from the boundary. Green's function at the distance r is
            # taken to be r^(2 - dimension) / (4 a), which has about the right size in up to three dimensions.
            reach = np.maximum(equation.domain.distance(peaks.centres), peaks.width)
            gains += peaks.masses @ reach ** (2.0 - len(equation.variables)) / (4 * Diffusion.of(equation).largest)
        return gains

"""The boxes that one rank owns, and their solutions. Nothing is kept from one mesh to the next."""

import numpy as np

from pdd.decomposition.flux.operator import LONGEST_WALK, Walked
from pdd.decomposition.flux.rounds import Products, unit_for
from pdd.decomposition.solid.coarse import DirectCoarse, WalkCoarse
from pdd.decomposition.solid.settings import SolidSetup
from pdd.decomposition.solid.system import SolidCorrector, SolidSystem
from pdd.decomposition.subdomains import largest_error
from pdd.results.pieces import Share
from pdd.sampling.ownership import Halo, Ownership, PartialSums, partial_sums
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats, Integers
from solvers.fem.hexahedra import functionals
from solvers.fem.hexahedra.forms import BoxForm
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.fem.hexahedra.lines import Line, transformed
from solvers.fem.hexahedra.marking import Mesh, SolidReport, compared
from solvers.interfaces.faces import BoxSubdomain
from solvers.problems.outputs import Functional
from solvers.walks.euler import TrappedWalks


class SolidWorker:
    """On each mesh it solves the check, at lower orders, and then from that the problem itself."""

    system: SolidSystem
    _coarse: DirectCoarse | WalkCoarse

    def __init__(self, setup: SolidSetup, mailbox: Mailbox) -> None:
        self.setup, self.mailbox, self._unit = setup, mailbox, unit_for(setup.tolerance)
        self.solutions: dict[int, BoxFunction] = {}
        self._checks: dict[int, BoxFunction] = {}
        self._outputs: Floats = np.empty(0)
        self._share: Share | None = None

    def own(self, bounds: Integers) -> None:
        """Take this rank's run of subdomains, afresh."""
        setup, grid = self.setup, self.setup.partition
        self.halo = Halo(self.mailbox, Ownership(grid.tree.order, grid.tree.positions, bounds), grid.neighbourhood)
        equation, self.solutions, self._checks = setup.equation, {}, {}
        fields = {
            id(each): each
            for each in (*(each for row in equation.a for each in row), *equation.b, equation.c, equation.f)
        }
        found = {key: setup.layout.constants(each, grid.cells[self.halo.own]) for key, each in fields.items()}
        self._constants = {
            number: {key: each[k] for key, each in found.items()} for k, number in enumerate(self.halo.own)
        }

    def _lines(self, mesh: Mesh, number: int) -> list[Line]:
        return [lines[k] for lines, k in zip(mesh, self.setup.partition.places[number], strict=True)]

    def factor(self, mesh: Mesh) -> None:
        """The last solution becomes the check, and the first guess."""
        setup, self._mesh, self._checks = self.setup, mesh, self.solutions
        self.__dict__.pop("system", None)  # so that two are never held
        forms = {
            k: BoxForm(setup.layout, k, self._lines(mesh, k), self._constants[k], setup.offset) for k in self.halo.own
        }
        self.system = system = SolidSystem(
            self.halo, setup.layout, mesh, {k: BoxSubdomain(each) for k, each in forms.items()}
        )
        given, self.solutions = system.ratios([each.dirichlet_values() for each in forms.values()]), {}
        for number, form in forms.items():
            guess = self._checks[number].on_nodes(form.lines) if self._checks else np.zeros(form.shape)
            nodes, exposed = system.exposed[number], system.subdomains[number].exposed
            guess.flat[exposed] = np.where(system.free[nodes] | setup.layout.floats, guess.flat[exposed], given[nodes])
            self.solutions[number] = BoxFunction(form.lines, guess)

    def separable(self) -> bool:
        return not any(each.private for each in self.system.subdomains.values())

    def definite(self) -> bool:
        return all(each.form.definite for each in self.system.subdomains.values())

    def walk(self) -> Walked:
        setup = self.setup
        try:
            self._coarse = WalkCoarse(
                self.halo, setup.layout, self.system.models, setup.seed, LONGEST_WALK[setup.walks_required]
            )
        except TrappedWalks as trapped:
            return Walked(0, 0, str(trapped))
        return Walked(self._coarse.steps)

    def factor_walks(self) -> bool:
        """Returns whether their system is singular."""
        assert isinstance(self._coarse, WalkCoarse)
        return self._coarse.factor()

    def factor_direct(self) -> None:
        lines = {number: each.lines for number, each in self.solutions.items()}
        self._coarse = DirectCoarse(self.halo, self.setup.layout, self.system.models, lines)

    def use_corrections(self, definite: bool) -> None:
        self.system.use(SolidCorrector(self.system, self._coarse), in_energy=definite)

    def pose(self) -> Products:
        """For the correction to the present solution."""
        fluxes = [each.pose(self.solutions[k].values) / self._unit for k, each in self.system.subdomains.items()]
        return self.system.begin([0 * each for each in fluxes], fluxes)

    def take(self) -> Floats:
        """Add the correction that the rounds have found. Returns its size, and that of the solution."""
        system, sizes = self.system, [(0.0, 0.0)]
        for number, each in system.subdomains.items():
            correction, values = (
                each.correction(system.values[system.nodes[number]] * self._unit),
                self.solutions[number].values,
            )
            values += correction
            sizes.append((np.abs(correction).max(), np.abs(values).max()))
        return np.max(sizes, axis=0)

    def balance(self) -> PartialSums:
        """Of a solution that floats: its integral, the source that the anchor makes, and the sizes of the loads."""
        system, rows = self.system, []
        for number, each in system.subdomains.items():
            u, form = self.solutions[number].values, each.form
            anchored = each.exposed[~system.free[system.exposed[number]]]
            force = (form.apply(u) - form.load).flat[anchored].sum() if len(anchored) else 0
            rows.append(
                [transformed([line.masses[None] for line in form.lines], u).item(), force, np.abs(form.load).sum()]
            )
        return partial_sums(np.array(rows), self.halo.first)

    def shift(self, constant: float) -> None:
        for each in self.solutions.values():
            each.values[...] += constant

    def output_sums(self) -> PartialSums:
        """For each output: its value, and the sums of the sizes of the subdomains' parts and of their changes from the
        check. Call this after each solve."""
        found = np.reshape([self._output(each) for each in self.setup.outputs], (len(self.setup.outputs), -1)).T
        changes, self._outputs = found - self._outputs if self._checks else 0 * found, found
        return partial_sums(np.stack([found, np.abs(found), np.abs(changes)], axis=-1), self.halo.first)

    def _output(self, output: Functional) -> list[float]:
        system = self.system
        if output.integrand is not None:
            return [
                functionals.integral(each.form, self.solutions[k].values, output.integrand)
                for k, each in system.subdomains.items()
            ]
        assert output.part is not None
        parts = {
            k: functionals.flux(each.form, self.solutions[k].values, output.part)
            for k, each in system.subdomains.items()
        }
        densities = system.ratios(
            [(parts[k][1], functionals.dirichlet_areas(each.form, None)) for k, each in system.subdomains.items()]
        )
        return [
            parts[k][0]
            + densities[system.exposed[k]] @ functionals.dirichlet_areas(each.form, output.part).flat[each.exposed]
            for k, each in system.subdomains.items()
        ]

    def report(self) -> SolidReport:
        setup, mesh = self.setup, self._mesh
        reports = (
            compared(each, self._checks[k], setup.exclusions, mesh, setup.partition.places[k], setup.caution)
            for k, each in self.solutions.items()
        )
        return SolidReport.of_all([SolidReport.empty(mesh), *reports])

    def sizes(self) -> Integers:
        """The elements, the unknowns and the factorisations."""
        rows = [
            (np.prod([len(line.orders) for line in each.lines]), each.values.size, 1)
            for each in self.solutions.values()
        ]
        return np.array(rows).reshape(-1, 3).sum(axis=0).astype(int)

    def report_nodes(self) -> int:
        """Keep the free nodes of the interfaces that this rank counts, and u there. Returns their number."""
        system, points, values = self.system, [np.empty((0, 3))], [np.empty(0)]
        for (number, each), counted in zip(system.subdomains.items(), system.counts_exposed(), strict=True):
            indices = np.unravel_index(each.exposed[counted], each.form.shape)
            points.append(np.column_stack([line.nodes[k] for line, k in zip(each.form.lines, indices, strict=True)]))
            values.append(self.solutions[number].values[indices] + self.setup.offset)
        self._share = Share(
            dict(self.solutions), {"nodes": np.concatenate(points), "nodal_values": np.concatenate(values)}
        )
        del self.system
        return sum(map(len, values))

    def share(self) -> Share:
        assert self._share is not None
        return self._share

    def evaluate(self, task: tuple[int, Floats]) -> Floats:
        """(n, 5): u less the offset, its gradient, and the estimated error of that."""
        solution, points = self.solutions[task[0]], task[1]
        check, errors = self._checks.get(task[0]), np.full(len(points), np.inf)
        for k, point in enumerate(points if check else ()):
            assert check
            near = [line.near(each) for line, each in zip(solution.lines, point, strict=True)]
            errors[k] = np.sqrt(
                np.max(sum((solution.on_grid(near, axis) - check.on_grid(near, axis)) ** 2 for axis in range(3)))
            )
        return np.column_stack([solution.at(points), solution.gradient(points), errors])

    def slices(self, grids: list[list[Floats]]) -> list[tuple[int, list[Integers], Floats]]:
        """Of some grids, each given by its x, y and z: the grid's number, the indices in an own box, and u there."""
        found = []
        for solution in self.solutions.values():
            for number, grid in enumerate(grids):
                inside = [
                    np.flatnonzero((each >= line.low) & (each <= line.high))
                    for each, line in zip(grid, solution.lines, strict=True)
                ]
                if all(map(len, inside)):
                    found.append(
                        (number, inside, solution.on_grid([each[k] for each, k in zip(grid, inside, strict=True)]))
                    )
        return found

    def true_error(self) -> float:
        """Against the user's `exact`, at the nodes and the quadrature points. For the report only."""
        setup, worst = self.setup, 0.0
        assert setup.equation.exact is not None
        for each in self.solutions.values():
            for places in ([line.nodes for line in each.lines], [line.points for line in each.lines]):
                exact = setup.equation.exact.expression.evaluate(dict(zip("xyz", np.ix_(*places), strict=True)))
                worst = max(
                    worst, largest_error(each.on_grid(places), exact - setup.offset, setup.exclusions.counted(places))
                )
        return worst

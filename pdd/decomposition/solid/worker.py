"""One rank's part in the adaptive solve on boxes.

On each mesh it first solves the *check*, which is the problem at lower orders. That is the first guess for the solution
itself, and their difference shows the error. Only one of the two interface systems is held at a time.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- An *iterate* is a function that is being solved for, which the ranks hold under a name.
- An *output* is a flux, an integral or an average of u that the user has asked for.
- A solution *floats* if any constant can be added to it. It is then held at one node, the *anchor*.
- The rank's *own* boxes are those that it solves. A *patch* is a block of 2 x 2 x 2 boxes that confines random walks.
"""

import math
from collections.abc import Iterator

import numpy as np

from pdd.decomposition.core.walks import Walked, walk_limits
from pdd.decomposition.solid.coarse import CoarseSolve, DirectCoarse
from pdd.decomposition.solid.coarse_walks import WalkCoarse
from pdd.decomposition.solid.setup import SolidSetup
from pdd.decomposition.solid.system import SolidCorrector, SolidSystem
from pdd.decomposition.subdomains.worker import CHECK, SOLUTION, AdaptiveWorker, ErrorSamples, Iterate, State
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats, Integers
from solvers.fem.hexahedra import functionals
from solvers.fem.hexahedra.forms import BoxForm
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.fem.hexahedra.lines import Line
from solvers.fem.hexahedra.marking import ERRORS, Mesh
from solvers.fem.spaces import Contribution
from solvers.interfaces.faces import BoxSpace, CongruentBoxes
from solvers.kernels.jit import Kernel
from solvers.problems.fields import Field
from solvers.problems.outputs import Functional
from solvers.walks.box_walker import walk_boxes
from solvers.walks.endings import TrappedWalks

# The rounding in a solution, as a share of its size: a thousand units of roundoff, for sums over up to 200 nodes along
# each of three axes. It was chosen by trial to cover what is seen on polynomial solutions.
ROUNDING = 2e-13


class SolidWorker(AdaptiveWorker):
    """A rank's boxes.

    Attributes:
        mesh: The mesh that is next to be solved, or is being solved.
        solutions: For each own box, the solution on the last mesh that was solved, if there is one.
        checks: For each own box, the check on the present mesh.
        defects: For each own box whose data vary, the load that shows the error of its quadrature, while it is needed.
    """

    setup: SolidSetup
    system: SolidSystem
    _walks: WalkCoarse

    def __init__(self, setup: SolidSetup, mailbox: Mailbox) -> None:
        super().__init__(setup, mailbox)
        self.mesh = setup.mesh
        self.solutions: dict[int, BoxFunction] = {}
        self.checks: dict[int, BoxFunction] = {}
        self.defects: dict[int, Floats] = {}
        self._check_outputs: dict[str, list[float]] = {}  # by name: each own box's part in an output of the check

    def kernels(self) -> list[Kernel]:
        if self.setup.request.method.control == "direct":
            return super().kernels()
        return [walk_boxes, *super().kernels()]

    def own(self, bounds: Integers) -> None:
        """Take this rank's run of boxes, and find which of the equation's terms are constant in each."""
        super().own(bounds)
        equation = self.setup.equation
        cells = self.setup.partition.cells[self.halo.own]
        diffusion = [entry for row in equation.a for entry in row]
        terms = {id(term): term for term in (*diffusion, *equation.b, equation.c, equation.f)}
        self._constants: dict[int, dict[int, float]] = {number: {} for number in self.halo.own}
        for key, term in terms.items():
            for number, value in zip(self.halo.own, self.setup.layout.constants(term, cells).tolist(), strict=True):
                self._constants[number][key] = value

    def set_mesh(self, mesh: Mesh) -> None:
        self.mesh = mesh

    def lines(self, number: int) -> list[Line]:
        """Return the three lines of a box on the present mesh."""
        intervals = self.setup.partition.places[number]
        return [lines[interval] for lines, interval in zip(self.mesh, intervals, strict=True)]

    # The interface system

    def factor(self, name: str, lowered_by: int = 0) -> None:
        """Make the system and the iterate with this `name` on the present mesh, with its orders `lowered_by` so many.

        The first guess is the check if this mesh has one already, and else the solution so far.
        """
        setup = self.setup
        if name == CHECK:
            self.checks = {}
        earlier = self.checks or self.solutions
        self._drop_system()
        mesh = [[line.lowered(lowered_by) for line in lines] for lines in self.mesh]
        spaces = {}
        for number in self.halo.own:
            lines = [
                along_axis[interval] for along_axis, interval in zip(mesh, setup.partition.places[number], strict=True)
            ]
            spaces[number] = BoxSpace(BoxForm(setup.layout, number, lines, self._constants[number], setup.offset))
        jacobian = setup.form.jacobian()
        congruent: CongruentBoxes = {}
        operators = {number: space.factor(jacobian, congruent) for number, space in spaces.items()}
        self.system = system = SolidSystem(self.halo, setup.layout, mesh, operators)

        # Where Dirichlet walls meet, a node gets the mean of their values. The anchor of a solution that floats is held
        # too, but at whatever the first guess has there.
        dirichlet = [space.weak_form.dirichlet_values() for space in spaces.values()]
        given = system.ratios([sums for sums, _ in dirichlet], [counts for _, counts in dirichlet])
        for number, space in spaces.items():
            guess = space.transfer(earlier[number]) if number in earlier else np.zeros(space.weak_form.shape)
            if not setup.floats:
                places = system.exposed[number]
                is_given = ~system.free[places]
                guess.flat[operators[number].exposed[is_given]] = given[places[is_given]]
            self.iterates[name][number] = Iterate(space, operators[number], guess)
        if name == SOLUTION:  # as in the plane, a mesh counts once for its two orders
            self.factorisations.update(self.halo.own)

    def _drop_system(self) -> None:
        """Let go of the system and of every iterate, whose operators it shares."""
        self.iterates.clear()
        if hasattr(self, "system"):
            del self.system

    def is_separable(self) -> bool:
        """Return whether fast diagonalisation solves every own box exactly."""
        return not any(box.private for box in self.system.boxes.values())

    def is_definite(self) -> bool:
        """Return whether every own box's operator is surely symmetric, and nowhere negative."""
        return all(box.weak_form.definite for box in self.system.boxes.values())

    def walk(self) -> Walked:
        """Walk on the patches that this rank hosts. The walks serve every order on the present mesh."""
        setup = self.setup
        longest = walk_limits(setup.request.method).longest
        kept = {number: record.work for number, record in self.records.items()}
        try:
            self._walks = WalkCoarse(self.halo, setup.layout, self.system.models, setup.seed, longest, kept)
        except TrappedWalks as trapped:
            return Walked(steps=0, place=0, trap=str(trapped))
        return Walked(self._walks.steps)

    def factor_walks(self) -> bool:
        """Factor the system of the walks. Return whether it is singular."""
        return self._walks.factor()

    def use_corrections(self, by_walks: bool, in_energy: bool) -> None:
        """Take the smooth part of the corrections from the walks, or from a direct solve; see `LocalSystem.use`."""

        def make_corrector() -> SolidCorrector:
            return SolidCorrector(self.system, self._walks if by_walks else self._direct_coarse())

        self.system.use(make_corrector, in_energy)

    def _direct_coarse(self) -> CoarseSolve:
        lines = {number: box.weak_form.lines for number, box in self.system.boxes.items()}
        return DirectCoarse(self.halo, self.setup.layout, self.system.models, lines)

    # The check, the solution, and their outputs

    def accept_check(self) -> None:
        """Keep the check and its outputs, as its system is about to make way for that of the solution."""
        self.checks = {
            number: iterate.space.function(iterate.values) for number, iterate in self.iterates[CHECK].items()
        }
        self._check_outputs = {output.name: self._output_parts(output, CHECK) for output in self.setup.outputs}

    def accept_solution(self) -> None:
        """Take the present solution as the solution so far, from which the next mesh starts."""
        self.solutions = {number: self.piece(number) for number in self.halo.own}

    def contributions(self, output: Functional) -> list[Contribution]:
        """Return each own box's part in an output. No change from the check may cancel that of another box.

        The rounds leave errors in the solution and in its check that have nothing to do with each other. So those show
        in the changes, and the contributions need no sensitivity.
        """
        contributions = []
        for value, of_check in zip(self._output_parts(output, SOLUTION), self._check_outputs[output.name], strict=True):
            doubts = ERRORS.output_factor * self.setup.caution * abs(of_check - value)
            contributions.append(Contribution(value, change=0.0, doubts=doubts, rounding=ROUNDING * abs(value)))
        return contributions

    def _output_parts(self, output: Functional, name: str) -> list[float]:
        """Return each own box's part in an output of the iterate with this `name`. All ranks call this together."""
        iterates = self.iterates[name]
        if output.integrand is not None:
            integrand = Field(output.key, output.integrand)
            return [iterates[number].space.integrate(iterates[number].values, integrand) for number in self.halo.own]
        assert output.part is not None
        system = self.system
        forms = {number: box.weak_form for number, box in system.boxes.items()}
        fluxes = [functionals.flux(form, iterates[number].values, output.part) for number, form in forms.items()]
        areas = [functionals.dirichlet_areas(form) for form in forms.values()]
        rest_per_area = system.ratios([flux.rest for flux in fluxes], areas)
        parts = []
        for (number, box), flux in zip(system.boxes.items(), fluxes, strict=True):
            areas_in_part = functionals.dirichlet_areas(box.weak_form, output.part).flat[box.exposed]
            parts.append(flux.direct + rest_per_area[system.exposed[number]] @ areas_in_part)
        return parts

    def gradient_errors(self, number: int, local_points: Floats) -> Floats:
        """Return the most that the check's gradient differs by, at each point and at some others in its element."""
        if number not in self.checks:
            return super().gradient_errors(number, local_points)
        solution = self.piece(number)
        errors = []
        for point in local_points:
            near = [line.near(place) for line, place in zip(solution.lines, point, strict=True)]
            differences = [solution.on_grid(near, axis) - self.checks[number].on_grid(near, axis) for axis in range(3)]
            errors.append(np.linalg.norm(differences, axis=0).max())
        return np.array(errors)

    def error_samples(self, number: int) -> Iterator[ErrorSamples]:
        """Yield the solution on the grid of an own box's nodes, and then on that of its Gauss points."""
        solution = self.piece(number)
        for places in ([line.nodes for line in solution.lines], [line.points for line in solution.lines]):
            variables = dict(zip("xyz", np.ix_(*places), strict=True))
            yield ErrorSamples(variables, solution.on_grid(places), self.setup.exclusions.counted(places))

    def report_nodes(self) -> int:
        """Put the free interface nodes that this rank counts, and u there, into its `arrays`. Return their number.

        This ends the solve: the system's vectors are let go of.
        """
        points = [np.empty((0, 3))]
        values = [np.empty(0)]
        for number, counts in self.system.counts_exposed().items():
            solution = self.piece(number)
            indices = np.unravel_index(self.system.boxes[number].exposed[counts], solution.values.shape)
            coordinates = [line.nodes[along_axis] for line, along_axis in zip(solution.lines, indices, strict=True)]
            points.append(np.column_stack(coordinates))
            values.append(solution.values[indices] + self.setup.offset)
        self.arrays = {"nodes": np.concatenate(points), "nodal_values": np.concatenate(values)}
        del self.system
        return len(self.arrays["nodes"])

    # Checkpoints and moves

    def state(self, number: int) -> State:
        """Return the arrays of an own box's last solution, for a checkpoint or a move. There are none at first."""
        if number not in self.solutions:
            return {}
        return self.setup.tiling.piece_to_arrays(self.solutions[number])

    def restore(self, number: int, state: State) -> None:
        """Take up a box that has become this rank's own, from the arrays that `state` gave."""
        if "values" in state:
            counts = {name: state[name].astype(int) for name in ("elements", "orders")}
            self.solutions[number] = self.setup.tiling.piece_from_arrays(state | counts)

    def release(self, number: int) -> None:
        super().release(number)
        self.solutions.pop(number, None)

    def work(self, number: int) -> float:
        """Return the number of a box's nodes on the present mesh, as the measure of its cost."""
        return math.prod(len(line) for line in self.lines(number))

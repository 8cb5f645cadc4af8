"""A toy discretisation: linear elements on an interval with Dirichlet ends. Its check has every other vertex."""

import numpy as np

from pdd.decomposition.core.budget import Budget, Estimate
from pdd.decomposition.core.discretisation import Discretisation
from pdd.decomposition.core.outputs import estimate_outputs
from pdd.decomposition.core.steady import polish
from pdd.decomposition.rounds.direct import DirectCorrector
from pdd.decomposition.rounds.system import LocalSystem
from pdd.decomposition.subdomains.caveats import Caveats
from pdd.decomposition.subdomains.worker import CHECK, SOLUTION, AdaptiveWorker, Iterate
from solvers.fem.spaces import Condensed, Contribution
from solvers.geometry.block_tree import BlockTree
from solvers.problems.fields import Field
from solvers.problems.form import Form

ENDS, INNER = [0, -1], slice(1, -1)


class Space:
    def __init__(self, x):
        self.x, self.h, self.elements, self.unknowns = x, np.diff(x), len(x) - 1, len(x)
        self.slopes = np.diff(np.eye(len(x)), axis=0) / self.h[:, None]  # of the basis, at each element's middle
        self.means = np.abs(self.slopes) * self.h[:, None] / 2

    def weighted(self, expression, u):  # the midpoint rule's terms
        return self.h * expression.evaluate({"x": self.means @ self.x, "u": self.means @ u, "ux": self.slopes @ u})

    def residual(self, form, u):
        return self.weighted(form.source, u) @ self.means - self.weighted(form.flux[0], u) @ self.slopes

    def factor(self, jacobian):
        terms = jacobian.flux_by_gradient[0][0], jacobian.source_by_gradient[0], jacobian.source_by_value
        a, b, c = (self.weighted(term, 0 * self.x)[:, None] for term in terms)
        return Operator(self.slopes.T @ (a * self.slopes) - self.means.T @ (b * self.slopes + c * self.means))

    def integrate(self, u, integrand):
        return self.weighted(integrand.expression, u).sum()


class Operator:
    def __init__(self, matrix):
        self.inverse, self.to_ends = np.linalg.inv(matrix[INNER, INNER]), matrix[ENDS, INNER]
        self.lift = -self.inverse @ matrix[INNER, ENDS]
        self.schur = matrix[np.ix_(ENDS, ENDS)] + self.to_ends @ self.lift

    def __matmul__(self, unknowns):
        return self.schur @ unknowns

    def row_sizes(self):
        return np.abs(self.schur).sum(axis=1)

    def condense(self, residual):
        inner = self.inverse @ residual[INNER]
        return Condensed(residual[ENDS] - self.to_ends @ inner, inner)

    def extend(self, condensed, unknowns):
        return np.insert(unknowns, 1, condensed.interior + self.lift @ unknowns)


class Setup:
    offset, floats, caveats, probes, names = 0.0, False, Caveats(), np.empty((0, 1)), ("left", "right")

    def __init__(self, request):
        self.request, self.tolerance, self.form = request, request.tolerance, Form(request.problem)
        self.cuts = np.linspace(*self.form.domain.bounds.ravel(), request.subdomains + 1)
        self.partition, self.tree = self, BlockTree((len(self),), np.arange(len(self))[:, None])
        self.outputs = [output.on(self) for output in self.form.outputs]

    def __len__(self):
        return len(self.cuts) - 1

    def neighbourhood(self, number):
        return list(range(max(number - 1, 0), min(number + 2, len(self))))

    def named(self, name):  # marks the cuts in a part of the boundary
        return self.cuts == self.cuts[ENDS][self.names.index(name)]


class Worker(AdaptiveWorker):
    def __init__(self, setup, mailbox):
        super().__init__(setup, mailbox)
        self.so_far = {}  # for each own subdomain: its vertices, and the solution there

    def state(self, number):
        return dict(zip("xu", self.so_far[number], strict=True))

    def restore(self, number, state):
        self.so_far[number] = state["x"], state["u"]

    def start(self):
        cuts, (left, right) = self.setup.cuts, (entry.value.constant for entry in self.setup.form.conditions)
        for number in self.halo.own:
            x = np.linspace(cuts[number], cuts[number + 1], 5)
            self.so_far[number] = x, np.interp(x, cuts[ENDS], [left, right])

    def factor(self):
        for number in self.halo.own:
            x, u = self.so_far[number]
            for name, step in ((SOLUTION, 1), (CHECK, 2)):
                space = Space(x[::step])
                self.iterates[name][number] = Iterate(space, space.factor(self.setup.form.jacobian()), u[::step])
        operators = {number: self.iterates[SOLUTION][number].operator for number in self.halo.own}
        keys = np.union1d(self.halo.known, np.add(self.halo.known, 1)).astype(int)  # of the cuts that the rank knows
        nodes = {number: keys.searchsorted([number, number + 1]) for number in self.halo.known}
        self.system = LocalSystem(self.halo, nodes, (keys > 0) & (keys < len(self.setup)), operators)
        matrices, centres = {k: operator.schur for k, operator in operators.items()}, self.setup.cuts[:, None]
        self.system.use(lambda: DirectCorrector(self.system, keys, matrices, self.setup.tree, centres))

    def difference(self):
        pairs = ((self.iterates[SOLUTION][k], self.iterates[CHECK][k]) for k in self.halo.own)
        return max((np.abs(u.values - np.interp(u.space.x, v.space.x, v.values)).max() for u, v in pairs), default=0)

    def part_of(self, output, name, number):
        u = self.iterates[name][number]
        if output.integrand is not None:
            return u.space.integrate(u.values, Field(output.key, output.integrand))
        return -u.space.residual(self.setup.form, u.values)[ENDS] @ output.part[number : number + 2]

    def contributions(self, output):
        parts = ((self.part_of(output, SOLUTION, k), self.part_of(output, CHECK, k)) for k in self.halo.own)
        return [Contribution(value, change=of_check - value) for value, of_check in parts]

    def halve(self):
        for number in self.halo.own:
            solution = self.iterates[SOLUTION][number]
            x = np.linspace(*solution.space.x[ENDS], 2 * solution.space.elements + 1)
            self.so_far[number] = x, np.interp(x, solution.space.x, solution.values)


class Interval(Discretisation):
    checkpoint_key = "linear elements"

    def start(self):
        self.pool.run(Worker.start)

    def factor(self, solver, tolerance, by_walks):
        self.pool.run(Worker.factor)

    def estimate(self, solver, tolerance, nodes):
        polish(solver, CHECK, tolerance)
        budget = Budget(nodes=nodes, elements=float(self.pool.reduce(max, Worker.difference)))
        return Estimate(budget=budget, outputs=estimate_outputs(self.field, budget, change_factor=1))

    def refine(self, estimate, goal):
        self.pool.run(Worker.halve)
        return True

"""The algorithms know no kind of element: a toy discretisation runs through them, and one primitive serves them all."""

import dataclasses
import itertools
import math
from pathlib import Path

import numpy as np
import pytest

import pdd
from pdd.decomposition.core.correction import InterfaceSolver, SolveLog
from pdd.decomposition.core.history import History
from pdd.decomposition.methods import field_job
from pdd.decomposition.plane.discretisation import Triangles
from pdd.decomposition.rounds.gcr import Accuracy
from pdd.decomposition.solid.discretisation import Boxes
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.request import EllipticMethod, FieldRequest
from pdd.decomposition.subdomains.worker import SOLUTION
from pdd.jobs import Context
from pdd.progress import Progress
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.journal import Journal, Stopped
from pdd.sampling.launch import launch
from solvers.problems.form import Form
from tests.references import interval
from tests.references.manufactured import Manufactured
from tests.references.toy_runs import solve_bar

SQUARE = pdd.Box((0, 0), (1, 1))
CUBE = pdd.Box((0, 0, 0), (1, 1, 1))


class StopsAtOnce(Journal):
    """Saves at the first place where the driver could, and stops there. So each run makes one step."""

    def __init__(self, saved, folder):
        super().__init__(list(saved), folder=folder)
        self.saved = saved

    def keep(self, make_entry):
        self.saved[:] = [make_entry()]
        raise Stopped("the test")


def in_single_steps(run, folder):
    """Call `run(journal)` until it ends. Return its value, and the number of times that it was stopped."""
    saved = []
    for stops in itertools.count():
        try:
            return run(StopsAtOnce(saved, folder)), stops
        except Stopped:
            assert saved[0].done == stops + 1


def test_the_toy_is_short():
    assert len(Path(interval.__file__).read_text().splitlines()) < 150


def test_a_toy_discretisation_meets_its_tolerances_through_the_same_loop():
    outcome, x, u = solve_bar()
    assert outcome.cause is None
    assert np.abs(u - x - np.sin(np.pi * x)).max() <= outcome.budget.total <= 1e-3
    mean, out = outcome.details["outputs"].values()
    assert mean["error"] / 10 < abs(mean["value"] - 0.5 - 2 / math.pi) < mean["error"]
    assert out["error"] / 10 < abs(out["value"] - 2 * (1 - math.pi)) < out["error"] <= 2e-4
    assert outcome.budget.total < 1e-3 / 4  # so the last mesh was for the output alone


def test_the_toy_resumes_from_every_checkpoint_with_the_same_bits(tmp_path):
    whole, _, u = solve_bar()
    (broken, _, resumed), stops = in_single_steps(solve_bar, tmp_path)
    assert stops > 4 * whole.details["meshes"]
    assert (broken, resumed.tobytes()) == (whole, u.tobytes())


L_PLATE = pdd.Elliptic(
    pdd.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]),
    f=-1,
    boundary=pdd.Dirichlet(0, name="all"),
    outputs=[pdd.Output("out", flux="all")],
)
STEP = pdd.Elliptic(
    CUBE,
    holes=[pdd.Box((0.5, 0.5, 0), (1, 1, 1))],
    k="1 + x*z",
    f=-1,
    boundary=[pdd.Dirichlet(0, "x == 0", name="cold"), pdd.Neumann(0)],
    outputs=[pdd.Output("out", flux="cold")],
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "request_",
    [
        FieldRequest(L_PLATE, 1e-3, probes=[(0.5, 0.5)]),
        FieldRequest(dataclasses.replace(L_PLATE, c=5), 1e-3, probes=[(0.5, 0.5)]),
        FieldRequest(STEP, 2e-3, probes=[(0.2, 0.3, 0.4)], subdomains=1),
    ],
    ids=["walks in the plane", "direct in the plane", "boxes"],
)
def test_a_stop_after_every_round_leaves_the_bits_alone(request_, tmp_path):
    def run(journal):
        data = field_job(request_).solve(Context(journal=journal), lambda data: (data.summary, data.all_arrays()))
        summary, arrays = data
        details = {key: value for key, value in summary.details.items() if key != "traffic"}
        return summary.estimate, details, {name: array.tobytes() for name, array in arrays.items()}

    whole = run(None)
    broken, stops = in_single_steps(run, tmp_path)
    assert whole[1]["meshes"] > 1
    assert stops > len(whole[1]["rounds"])
    assert broken == whole


def on_first_mesh(problem, control, act, subdomains):
    """Return what `act(field, solver)` does, once the first mesh of a problem has been factored."""
    job = field_job(FieldRequest(problem, 1e-9, subdomains=subdomains, method=EllipticMethod(control)))
    compile_kernels(job.method.setup_kernels)
    setup = job.method.make_setup(job.request)

    def drive(pool):
        field = DistributedField(setup, pool)
        pool.own(lambda worker: compile_kernels(worker.kernels()))
        discretisation = (Triangles if job.request.dimension == 2 else Boxes)(field)
        solver = InterfaceSolver(field, History(control), Progress(), SolveLog(), lambda: None)
        solver.limits = discretisation.limits(by_walks=control == "residual")
        discretisation.start()
        discretisation.factor(solver, 1e-11, by_walks=control == "residual")
        return act(field, solver)

    return launch(lambda mailbox: job.method.make_worker(setup, mailbox), drive)


@pytest.mark.parametrize("control", ["residual", "direct"])
def test_one_operator_serves_any_data_from_any_first_guess(control):
    medium, walls = {"k": "1 + x*y", "b": [1, "-x"]}, {"x > 1 - 1e-9": 2}
    cases = [Manufactured(SQUARE, each, medium, robin=walls) for each in ("sin(2*x + y)", "5 + exp(x*y)", "x - y**3")]
    points = np.random.default_rng(0).random((200, 2))

    def act(field, solver):
        for known, start in zip(cases, (0, 1e3, -1), strict=True):
            form = Form(known.problem)

            def begin(worker, start=start, form=form):
                for iterate in worker.iterates[SOLUTION].values():
                    space = iterate.space
                    guess = start * np.cos(40 * space.skeleton.points.sum(axis=1))
                    fixed, values = space.skeleton.fixed_nodes(space.equation.for_form(form))
                    guess[fixed] = values
                    iterate.values = space.from_nodal_values(guess)

            def residual(worker, number, form=form):
                iterate = worker.iterates[SOLUTION][number]
                return iterate.space.residual(form, iterate.values)

            field.pool.own(begin)
            solver.correct(SOLUTION, Accuracy(1e-10, 0), residual)
            np.testing.assert_allclose(field.values(points), known.exact(*points.T), atol=1e-8)
        return field.sizes().factorisations

    assert on_first_mesh(cases[0].problem, control, act, (3, 3)) == 9


@pytest.mark.parametrize("domain", [SQUARE, CUBE], ids=["plane", "boxes"])
def test_a_transfer_keeps_a_function_that_the_space_holds(domain):
    problem = pdd.Elliptic(domain, k="1 + x", exact="sin(x + 2*y)")

    def changes(worker):
        for u in worker.iterates[SOLUTION].values():
            yield np.abs(u.space.transfer(u.space.function(u.values)) - u.values).max(), np.abs(u.values).max()

    def act(field, solver):
        solver.correct(SOLUTION, Accuracy(1e-11, 0))
        return field.pool.own(lambda worker: np.max(list(changes(worker)), axis=0))

    change, size = on_first_mesh(problem, "direct", act, 4)
    assert change < 1e-10 < 0.1 < size


@pytest.mark.parametrize("domain", [pdd.Box((0, 0), (3, 3)), pdd.Box((0, 0, 0), (3, 3, 3))], ids=["plane", "boxes"])
def test_an_implicit_step_is_one_correction_with_a_shifted_jacobian(domain):
    """A mode of u_t = div(k grad u), with the rate lambda, is multiplied by 1 / (1 + lambda dt) in a backward step."""
    dimension = len(domain.lower)
    mode = "*".join(f"sin(pi*{name}/3)" for name in "xyz"[:dimension])
    rate = 5 * dimension * (math.pi / 3) ** 2
    steady = pdd.Elliptic(domain, k=5, f=f"-{rate}*{mode}", boundary=pdd.Dirichlet(0))  # whose solution is the mode
    cooling = Form(dataclasses.replace(steady, f=0))
    dt = 0.1
    points = 3 * np.random.default_rng(0).random((20, dimension))

    def act(field, solver):
        solver.correct(SOLUTION, Accuracy(1e-11, 0))
        before = field.values(points)
        jacobian = field.setup.form.jacobian(shift=1 / dt)

        def shift(worker):
            for number, iterate in worker.iterates[SOLUTION].items():
                iterate.operator = worker.system.operators[number] = iterate.space.factor(jacobian)
            worker.system.use(worker.system._make_corrector)  # the old corrections are now only a preconditioner

        starts = field.pool.own(lambda worker: {k: u.values for k, u in worker.iterates[SOLUTION].items()})

        def residual(worker, number):
            u = worker.iterates[SOLUTION][number]
            return u.space.residual(cooling, u.values) - u.space.mass(cooling, u.values - starts[number]) / dt

        field.pool.own(shift)
        solver.correct(SOLUTION, Accuracy(1e-11, 0), residual)
        left_over = solver.correct(SOLUTION, Accuracy(1e-11, 0), residual).change
        return before, field.values(points), left_over

    before, after, left_over = on_first_mesh(steady, "residual", act, 2**dimension)
    np.testing.assert_allclose(before, np.sin(np.pi * points / 3).prod(axis=1), atol=1e-7)
    np.testing.assert_allclose(after, before / (1 + rate * dt), atol=1e-7)
    assert left_over < 1e-9

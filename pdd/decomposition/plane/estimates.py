"""The error of a solution on triangles, from further solves with the same interface system.

One has a source whose *masses* bound the errors of quadrature and of rounding in each element. By the maximum principle
its solution, the *response*, bounds what they do to u. Another is the user's problem again at a lower order, the
*check*, whose difference from the solution shows the error of the elements.

- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- An *iterate* is a function that is being solved for, which the ranks hold under a name.
- An *output* is a flux, an integral or an average of u that the user has asked for.
- A solution *floats* if any constant can be added to it. It is then held at one node, the *anchor*.
- To *polish* a solution is to improve it by iterative refinement. c is the coefficient of u in the equation.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pdd.decomposition.core.budget import Budget, Estimate
from pdd.decomposition.core.correction import InterfaceSolver
from pdd.decomposition.core.discretisation import NODAL_SHARE
from pdd.decomposition.core.outputs import estimate_outputs
from pdd.decomposition.core.steady import centre, polish, unbalanced
from pdd.decomposition.plane.causes import estimate_of, rounding_of_data
from pdd.decomposition.plane.edges import fixed_panel_nodes
from pdd.decomposition.plane.outputs import SubdomainOutputs
from pdd.decomposition.plane.setup import PlaneSetup
from pdd.decomposition.plane.worker import PlaneWorker
from pdd.decomposition.rounds.gcr import Accuracy
from pdd.decomposition.subdomains.worker import CHECK, SOLUTION, Iterate
from pdd.sampling.ownership import PartialSums
from pdd.sampling.pool import largest
from solvers.arrays import Floats
from solvers.fem.adaptivity.marking import ErrorReport
from solvers.fem.functionals import Solved, local_integrals
from solvers.interfaces.two_orders import largest_differences

_TINY = float(np.finfo(float).tiny)
_RESPONSE = "response"  # the names of two more iterates: the solution for a source of errors,
_MODE = "mode"  # and the one before it, in inverse iteration


@dataclass(frozen=True)
class AccuracyPolicy:
    """How accurately each solve on triangles is done. All of these were chosen by trial."""

    # Outputs may be far more accurate than u. With any, the solves that estimate errors are this much more accurate,
    # and that of the user's problem twice over.
    output_share: float = 1e-3
    # The check and the response are solved to this share of their own size, as they only measure an error.
    estimate_share: float = 0.03
    # Iterative refinement is done if rounding may be this share of the tolerance, and this share of the solution.
    polished_from_tolerance: float = 0.03
    polished_from_size: float = 1e-12
    # The steps of inverse iteration toward the mode that a positive c is nearest to.
    power_steps: int = 5
    # Where only fluxes are given, the data are refused if their imbalance is this many times the doubt in their
    # integrals, and moves u at the anchor by this share of the tolerance or the error.
    imbalance_over_doubt: float = 10.0
    imbalance_share: float = 0.01


ACCURACY = AccuracyPolicy()


class PlaneReport(NamedTuple):
    """What the refinement of triangles needs of an estimate.

    Attributes:
        errors: The largest errors of the elements.
        change_per_energy: The factor from an output's change to its error, over the sum of the elements' energies.
    """

    errors: ErrorReport
    change_per_energy: float = 0.0


class _ByCause(NamedTuple):
    """One number for the errors of `quadrature`, and one for those of `rounding`."""

    quadrature: float
    rounding: float


def tightening(setup: PlaneSetup) -> float:
    """Return the factor on the tolerances of the solves that the outputs call for."""
    return ACCURACY.output_share if setup.outputs else 1.0


def estimate_error(
    setup: PlaneSetup, solver: InterfaceSolver, tolerance: float, nodes: float, unresolved: list[str]
) -> Estimate:
    """Estimate the error of the workers' solution, once rounds to this `tolerance` have left an error of `nodes`.

    `unresolved` tells of any features of the data that no mesh follows. They leave the error without a bound.
    """
    field = solver.field
    pool = field.pool
    share = tightening(setup)

    masses, bounds = _bound_by_masses(solver, last_polish=None)
    is_polished = (
        bounds.rounding > ACCURACY.polished_from_tolerance * share * setup.tolerance
        and bounds.rounding > ACCURACY.polished_from_size * pool.reduce(largest, _largest_value)
    )
    polish_goal = NODAL_SHARE * share * setup.tolerance
    if is_polished:
        nodes = polish(solver, SOLUTION, polish_goal)
        masses, bounds = _bound_by_masses(solver, last_polish=nodes)
    amplification = 0.0
    if setup.amplifies:  # there is no maximum principle then, and sources of one sign may miss the nearest mode
        amplification, excited = _nearest_mode(solver)
        bounds = _ByCause(bounds.quadrature + excited.quadrature, bounds.rounding + excited.rounding)

    # The check starts from the solution's nodal values, and takes one correction by the solution's own system.
    pool.run(_begin_check)
    solver.correct(CHECK, Accuracy(tolerance, share * ACCURACY.estimate_share))
    if is_polished:
        polish(solver, CHECK, polish_goal)
    force = moved = 0.0
    if setup.floats:
        force, moved = field.sum(_anchor_force).tolist()
        centre(field, SOLUTION)
        centre(field, CHECK)

    report = pool.reduce(_merged, _report, pool.reduce(largest, _compare))
    assert report is not None
    if not setup.layout.unresolved:
        _require_balance(setup, force, moved, doubt=sum(masses), error=report.error)
    budget = Budget(
        nodes=nodes,
        interpolation=pool.reduce(max, _interpolation_error) if fixed_panel_nodes(setup) else 0.0,
        elements=report.error,
        quadrature=math.inf if unresolved else bounds.quadrature,
        rounding=bounds.rounding + rounding_of_data(setup, report),
    )
    outputs = []
    change_per_energy = 0.0
    if setup.outputs:
        # The check's change is about its own error. The solution's is less, unless singular points dominate: so the
        # change is scaled by one more than the mean of the elements' factors.
        energy, weighted_energy = field.sum(_prepare_outputs, report.largest_value).tolist()
        change_factor = 1 + weighted_energy / (energy + _TINY)
        outputs = estimate_outputs(field, budget, change_factor)
        change_per_energy = change_factor / (energy + _TINY)
    return estimate_of(
        setup, budget, report, PlaneReport(report, change_per_energy), outputs, amplification, unresolved
    )


def _bound_by_masses(solver: InterfaceSolver, last_polish: float | None) -> tuple[_ByCause, _ByCause]:
    """Return the total masses of the errors of quadrature and of rounding, and the most that each may do to u.

    One solve serves both, and its largest value is shared out by their masses.

    `last_polish` is the size of the last correction of iterative refinement, or None if there has been none.
    """
    masses = solver.field.sum(_find_masses, last_polish)
    response = solver.correct(_RESPONSE, Accuracy(0.0, ACCURACY.estimate_share), _load_of_masses)
    bounds = response.size * masses / max(masses.sum(), _TINY)
    return _ByCause(*masses.tolist()), _ByCause(*bounds.tolist())


def _nearest_mode(solver: InterfaceSolver) -> tuple[float, _ByCause]:
    """Find the mode that c is nearest to, by inverse iteration.

    Return its amplification, which is c's size over its distance from that eigenvalue; and how far each kind of masses
    can excite it.
    """
    size = 0.0
    for _ in range(ACCURACY.power_steps):
        solver.field.pool.run(_begin_power_step)
        size = solver.correct(_RESPONSE, Accuracy(0.0, ACCURACY.estimate_share), partial(_power_load, size=size)).size
    norm, *by_masses = solver.field.sum(_mode_sums).tolist()
    return size, _ByCause(*(size * size * product / (norm or 1) for product in by_masses))


def _require_balance(setup: PlaneSetup, force: float, moved: float, doubt: float, error: float) -> None:
    """Refuse data whose imbalance neither the `doubt` in their integrals nor the mesh's `error` explains.

    The imbalance is the `force` in the anchor's spring, by which u has `moved` there.
    """
    is_beyond_doubt = abs(force) > ACCURACY.imbalance_over_doubt * doubt
    if is_beyond_doubt and abs(moved) > ACCURACY.imbalance_share * max(setup.tolerance, error):
        raise unbalanced(setup.form, -force * setup.equation.flux_unit)


def _merged(reports: Iterable[ErrorReport | None]) -> ErrorReport | None:
    """Combine the reports of several subdomains or ranks. A rank that owns no subdomain has None."""
    present = [report for report in reports if report]
    return ErrorReport.of_all(present) if present else None


# The rest runs on every rank.


def _largest_value(worker: PlaneWorker) -> float:
    return float(np.max([0, *(np.abs(iterate.values).max() for iterate in worker.iterates[SOLUTION].values())]))


def _clear_response(worker: PlaneWorker, number: int) -> None:
    """Start an own subdomain's response from zero, with the space and the factors of the solution."""
    solution = worker.iterates[SOLUTION][number]
    worker.iterates[_RESPONSE][number] = Iterate(solution.space, solution.operator, np.zeros_like(solution.values))


def _find_masses(worker: PlaneWorker, last_polish: float | None) -> PartialSums:
    """Find the masses of each own subdomain, and clear its response. Return the sums of the two kinds."""
    for number in worker.halo.own:
        worker.masses[number] = worker.subdomains[number].masses(worker.function(SOLUTION, number), last_polish)
        _clear_response(worker, number)
    return worker.sums([masses.quadrature.sum(), masses.rounding.sum()] for masses in worker.masses.values())


def _load_of_masses(worker: PlaneWorker, number: int) -> Floats:
    """Return the right-hand side on an own subdomain for a source that has each element's masses as its integral."""
    masses = worker.masses[number]
    return worker.subdomains[number].main.space.spread_load(masses.quadrature + masses.rounding)


def _begin_power_step(worker: PlaneWorker) -> None:
    """Keep the last response as the mode, and start the next response from zero."""
    for number in worker.halo.own:
        worker.iterates[_MODE][number] = worker.iterates[_RESPONSE][number]
        _clear_response(worker, number)


def _power_load(worker: PlaneWorker, number: int, size: float) -> Floats:
    """Return the load of c times the last response over its `size`; or at first, with a size of 0, of c times noise."""
    mode = worker.function(_MODE, number)
    points, values = mode.sample(mode.element.quadrature_points)
    values = values / size if size else _noise(points)
    c = worker.setup.equation.coefficients(points, weak=True).c
    return worker.subdomains[number].main.space.source_load(c * values)


def _noise(points: Floats) -> Floats:
    """Return a function of the `points` (..., 2) that swings so wildly that no mode is orthogonal to it."""
    return np.sin(points @ [12_345.678, 98_765.4321] + 5e4 * points.prod(axis=-1))


def _mode_sums(worker: PlaneWorker) -> PartialSums:
    """Return the integral of |c| times the response squared, and the products of the two kinds of masses with it."""
    equation = worker.setup.equation
    rows = []
    for number in worker.halo.own:
        mode = worker.function(_RESPONSE, number)
        points, values = mode.sample(mode.element.quadrature_points)
        c = equation.coefficients(points, weak=True).c / equation.weight(points)
        norm = local_integrals(equation, mode.maps, mode.element, np.abs(c) * values**2).sum()
        sizes = np.abs(values).max(axis=1)
        rows.append([norm, sizes @ worker.masses[number].quadrature, sizes @ worker.masses[number].rounding])
    return worker.sums(rows)


def _begin_check(worker: PlaneWorker) -> None:
    """Drop the responses, and make the check's iterate, with the solution's interface values as its first guess."""
    worker.iterates.pop(_RESPONSE, None)
    worker.iterates.pop(_MODE, None)
    for number in worker.halo.own:
        space, operator = worker.subdomains[number].check
        guess = space.from_nodal_values(worker.solution_at_nodes(number))
        worker.iterates[CHECK][number] = Iterate(space, operator, guess)


def _anchor_force(worker: PlaneWorker) -> PartialSums:
    """Return what flows out through the anchor's spring, and the value of the solution there."""
    rows = []
    for number in worker.halo.own:
        form = worker.subdomains[number].main.space.weak_form
        if form.anchor is None:
            rows.append([0.0, 0.0])
        else:
            value = worker.function(SOLUTION, number).values[form.anchor, 0]
            rows.append([form.spring * value, value])
    return worker.sums(rows)


def _compare(worker: PlaneWorker) -> Floats:
    """Find each element's errors from the check. Return the largest differences that arise in one and spread to one."""
    setup = worker.setup
    worker.accept_solution()
    for number in worker.halo.own:
        solution = worker.function(SOLUTION, number)
        check = worker.function(CHECK, number)
        subdomain = worker.subdomains[number]
        worker.errors[number] = subdomain.compare(
            solution, check, worker.masses[number], setup.exclusions, setup.layout.slack
        )
    return np.max([np.zeros(2), *map(largest_differences, worker.errors.values())], axis=0)


def _report(worker: PlaneWorker, differences: Floats) -> ErrorReport | None:
    """Sum up the own elements' errors, given the two `differences` from `_compare`. Return None if there are none."""
    return _merged(errors.report(differences) for errors in worker.errors.values())


def _interpolation_error(worker: PlaneWorker) -> float:
    """Return the largest error of the interpolant between the nodes on any own subdomain's panels."""
    errors = [np.zeros(1)]
    for number in worker.halo.own:
        skeleton = worker.subdomains[number].skeleton
        values = worker.solution_at_nodes(number)
        errors.append(
            skeleton.interpolation_errors(values, np.zeros_like(values)) * skeleton.weights(worker.setup.exclusions)
        )
    return float(np.concatenate(errors).max())


def _prepare_outputs(worker: PlaneWorker, largest_value: float) -> PartialSums:
    """Find each own subdomain's part in the outputs. Return the sums of `SubdomainOutputs.energy_sums`."""
    for number in worker.halo.own:
        subdomain = worker.subdomains[number]
        main, check = (
            Solved(factored.space.weak_form, factored.operator.substructure, worker.function(name, number))
            for factored, name in ((subdomain.main, SOLUTION), (subdomain.check, CHECK))
        )
        worker.outputs[number] = SubdomainOutputs(
            main, check, worker.errors[number], worker.masses[number], largest_value
        )
    return worker.sums(outputs.energy_sums() for outputs in worker.outputs.values())

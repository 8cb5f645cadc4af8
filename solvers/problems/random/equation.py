"""An elliptic problem with uncertain inputs: as the user states it, and as formulas for many samples at once.

A *form* is the user's problem, read and checked (`problems/form.py`).
An *input* is a random parameter or a random field. A *wall* is a part of the domain's boundary.
*Local* units scale the domain into the unit square, divide the equation by a typical diffusion, and subtract a typical
boundary value from u.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from solvers import checks
from solvers.expressions.expression import Expression, apply, number, variable
from solvers.problems.elliptic import Elliptic
from solvers.problems.outputs import Functional, StatedOutput
from solvers.problems.plane.equation import PlaneEquation, weak_coefficients
from solvers.problems.random.forms import plain, random_jumps, read_random_forms, uses_inputs, with_plain_variables
from solvers.problems.random.inputs import Input


@dataclass(frozen=True)
class RandomElliptic:
    """An elliptic problem in the plane with uncertain inputs.

    The estimate holds the mean, or another statistic, of u at each probe and then of each output.

    Args:
        problem: An `Elliptic`, whose expressions and source strengths may use the names in `random`.
        random: By name, each a `Normal`, a `LogNormal`, a `Uniform` or a `GaussianField`. They are independent.

    Example:
        plate = pdd.Elliptic(pdd.Box((0, 0), (1, 1)), k="exp(g)", f=-1, boundary=pdd.Dirichlet(0))
        pdd.solve(pdd.RandomElliptic(plate, {"g": pdd.GaussianField("matern", length=0.2)}), 0.01, probes=[(0.5, 0.5)])
    """

    problem: Elliptic
    random: Mapping[str, Input]

    def _own_tolerances(self, probes: Any) -> dict[int, float]:
        """Return the tolerance of each output that has one, by its place in the estimate, after the `probes`.

        Neither the probes nor the outputs are checked yet, so what is amiss with them is passed over here.
        """
        outputs: Any = getattr(self.problem, "outputs", ())
        if not checks.is_list(outputs):
            outputs = [outputs]
        first_place = len(probes) if checks.is_list(probes) else 0
        return {
            place: output.tolerance
            for place, output in enumerate(outputs, first_place)
            if getattr(output, "tolerance", None) is not None
        }


class RandomEquation:
    """The view of a form with random inputs for the solver of many samples at once.

    Its formulas are in the local units of the `typical` equation, but take the user's x and y. The inputs are variables
    by their own names, and a random field g has the derivatives "g:x" and "g:y". Formulas for the walls also take the
    variable "entry", the number of the condition among the typical equation's `boundary.entries`.

    Attributes:
        form: The form, with the inputs as variables.
        inputs: The distributions of the inputs.
        names: Their names.
        typical: The equation for usual values of the inputs. It gives the geometry and the local units.
        operator: a11, a12, a22, b1, b2 and c of  div(a grad u) + b . grad u + c u.
        source: The right-hand side.
        strength: The strength of the point source whose number is "entry".
        wall_value: u on a Dirichlet wall.
        robin: The coefficient and the value on any other wall.
        outputs: The outputs.
        data: The coefficients and the right-hand side that vary, in the user's units.
        regions: The materials' regions.
        diffusion_key: The key of the diffusion, for messages.
    """

    def __init__(self, stated: RandomElliptic) -> None:
        forms = read_random_forms(stated.problem, stated.random)
        form = forms.general
        self.form = form
        self.inputs = forms.inputs
        self.names = frozenset([*self.inputs.parameters, *self.inputs.fields])
        self.typical = PlaneEquation(forms.typical)

        units = self.typical.units
        operator = units.operator(*(field.expression for field in weak_coefficients(form)))
        right_side = units.right_side(form.f.expression, form.c.expression)
        *self.operator, self.source = with_plain_variables([*operator, right_side])
        strengths = with_plain_variables([source.strength for source in form.sources])
        self.strength = _by_entry(dict(enumerate(strengths))) / self.typical.flux_unit
        self.wall_value = self._dirichlet_formula()
        self.robin = self._robin_formulas()
        self.outputs = [self._functional(output) for output in form.outputs]

        self.data = [plain(field) for field in form.data]
        self.regions = [plain(region) for region in form.materials.regions]
        self.diffusion_key = form.a[0][0].key

    def is_random(self, *expressions: Expression) -> bool:
        """Tell whether any of the expressions uses an input."""
        return any(uses_inputs(expression, self.names) for expression in expressions)

    def switches(self, expression: Expression) -> bool:
        """Tell whether an expression has a jump that the inputs move."""
        return bool(random_jumps(expression, self.names))

    def _dirichlet_formula(self) -> Expression:
        """Return the local value of u, as an expression that picks the Dirichlet condition by the variable "entry"."""
        entries = enumerate(self.form.conditions, self.typical.boundary.natural_count)
        values = {place: plain(entry.value).expression for place, entry in entries if entry.is_dirichlet}
        return _by_entry(values) - self.typical.offset

    def _robin_formulas(self) -> list[Expression]:
        """Return the local coefficient and value, as expressions that pick the condition by the variable "entry"."""
        typical = self.typical
        coefficients = {}
        values = {}
        for place, entry in enumerate(self.form.conditions, typical.boundary.natural_count):
            if entry.coefficient is not None:
                coefficients[place] = plain(entry.coefficient).expression
                values[place] = plain(entry.value).expression
        coefficient = _by_entry(coefficients)
        value = _by_entry(values) - coefficient * typical.offset
        return [coefficient * typical.wall_unit, value * typical.wall_unit]

    def _functional(self, output: StatedOutput) -> Functional:
        """Return an `output` on the typical equation's edges, with variables for the random fields in its integrand."""
        functional = output.on(self.typical.boundary)
        if functional.integrand is None:
            return functional
        (integrand,) = with_plain_variables([functional.integrand])
        return dataclasses.replace(functional, integrand=integrand)


def _by_entry(formulas: Mapping[int, Expression]) -> Expression:
    """Return the expression that is `formulas[entry]` for the variable "entry", and zero for any other entry."""
    chosen = number(0)
    for place, formula in formulas.items():
        if formula.constant != 0:
            chosen = apply("where", apply("==", variable("entry"), number(place)), formula, chosen)
    return chosen

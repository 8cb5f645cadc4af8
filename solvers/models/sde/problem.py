"""A system of SDEs as the user states it, and the same system as checked expressions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

from solvers.arrays import Floats
from solvers.expressions.expression import Expression, number, substitute
from solvers.problems.random.inputs import Parameter, RandomInputs

Term: TypeAlias = float | str | Callable[..., Any]

PATH_KINDS = ("minimum", "maximum", "integral", "first_time")


@dataclass(frozen=True)
class SDE:
    """dX = drift dt + diffusion dW from X = `state`, and the expectation of `quantity` at `time`.

    Terms are numbers, expressions in t, the state and `parameters`, or NumPy functions f(t, *state).

    Args:
        state: The first value of each variable, by name. A list makes a vector, as it does in `parameters`:
            expressions act on each element, and sum(S), mean(S), prod(S), min(S), max(S) and S[0] give numbers.
        quantity: A term or a list of them. They may use the names in `path`, which a function takes after the state.
        time: The end, or several increasing times. The estimate holds all quantities at the first, then at the next.
        drift: The drift of each variable, by its name in `state`; what is left out is zero.
        diffusion: The noise of each variable, by name. A list has one term for each Brownian motion, and a vector takes
            a list of such rows. A single term gives each element of a vector a motion of its own. Scalar variables
            with a single term share the first motion, unless `correlation` is given: each then has its own.
        correlation: The correlation of the Brownian motions: one number for every pair, or a matrix.
        calculus: "ito" or "stratonovich".
        path: Names for the "minimum", "maximum" or "integral" of an expression along the continuous path, or for the
            "first_time" at which a condition holds, which is infinite if it never does.
        scheme: "milstein" or "euler".
        steps: The number of steps on level 0; by default it is chosen by cost. Steps also end wherever a term switches.
        parameters: Names for numbers, expressions or lists of them.
        random: Uncertain parameters, by name, which each path draws once. Any expression may use them, those of the
            first `state` too. A function takes them after the state.

    Example:
        pdd.SDE({"S": 100}, drift={"S": "0.05*S"}, diffusion={"S": "0.2*S"},
                path={"low": {"minimum": "S"}}, quantity="max(S - 100, 0)*(low > 85)")
    """

    state: Mapping[str, float | str | Sequence[float | str]]
    _: KW_ONLY
    quantity: Term | Sequence[Term]
    time: float | Sequence[float] = 1.0
    drift: Mapping[str, Term | Sequence[Term]] = field(default_factory=dict)
    diffusion: Mapping[str, Term | Sequence[Term] | Sequence[Sequence[Term]]] = field(default_factory=dict)
    correlation: float | Sequence[Sequence[float]] | None = None
    calculus: str = "ito"
    path: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    scheme: str = "milstein"
    steps: int | None = None
    parameters: Mapping[str, float | str | Sequence[float | str]] = field(default_factory=dict)
    random: Mapping[str, Parameter] = field(default_factory=dict)


@dataclass(frozen=True)
class PathQuantity:
    """A number that depends on the whole path up to the present time.

    Attributes:
        variable: The name, p0, p1, ..., by which the quantities refer to it.
        kind: One of PATH_KINDS.
        expression: What is minimised, maximised or integrated, or the condition whose first time is wanted.
        key: Its key in the case, for messages.
    """

    variable: str
    kind: str
    expression: Expression
    key: str


@dataclass(frozen=True)
class SDESystem:
    """The system dx_i = a_i dt + sum over j of b_ij dW_j, with every vector taken apart into its elements.

    The W_j are the *motions*. They may be correlated, and are made from independent Brownian motions, the *sources*.

    Attributes:
        times: The increasing times at which the quantities are wanted.
        milstein: Whether the scheme is Milstein's, or else Euler's.
        stratonovich: Whether the calculus is Stratonovich's, or else Ito's.
        inputs: The random parameters. Each is also one of the last variables, with no drift and no noise.
        variables: The names x0, x1, ... that stand for the x_i in expressions.
        state_labels: The user's names for the variables, without the random parameters.
        initial: Each variable's value at time 0, as an expression in the names of the random parameters.
        median_start: Those values when every random parameter is at its median.
        drift: The a_i, as expressions in t and the variables.
        diffusion: For each i, the b_ij that are not zero, by j.
        factor: The matrix F, (motions, sources), for which the motions are F times the sources.
        path: The path quantities.
        quantities: What is to be averaged, as expressions in t, the variables and the path quantities' variables.
        quantity_labels: The user's names for the quantities.
    """

    times: Floats
    milstein: bool
    stratonovich: bool
    inputs: RandomInputs
    variables: list[str]
    state_labels: list[str]
    initial: list[Expression]
    median_start: Floats
    drift: list[Expression]
    diffusion: list[dict[int, Expression]]
    factor: Floats
    path: list[PathQuantity]
    quantities: list[Expression]
    quantity_labels: list[str]

    @property
    def motions(self) -> int:
        return len(self.factor)

    @property
    def coefficients(self) -> list[Expression]:
        """All the a_i, and then all the b_ij that are not zero."""
        return [*self.drift, *(term for row in self.diffusion for term in row.values())]

    @cached_property
    def _diffusion_by_name(self) -> dict[str, dict[int, Expression]]:
        return dict(zip(self.variables, self.diffusion, strict=True))

    def diffusion_of(self, name: str) -> dict[int, Expression]:
        """Return the row of `diffusion` for the variable of this name. It is empty for any other name, such as t."""
        return self._diffusion_by_name.get(name, {})

    def initially(self, expression: Expression) -> Expression:
        """Return an expression's value at time 0, as an expression in the names of the random parameters."""
        return substitute(expression, {"t": number(0), **dict(zip(self.variables, self.initial, strict=True))})

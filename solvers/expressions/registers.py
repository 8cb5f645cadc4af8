"""Expressions as code for a register machine, and the compiled interpreter that runs that code.

A *register* holds one value for each of a block of samples, so the cost of decoding a row of code is shared by the
whole block. One interpreter serves every system of equations, of any size, and so none has to be compiled.

The expressions are first linearised into a program. A *position* is the number of an instruction in that.

A *row* is one operation with its registers. A *step* is an operation that has been given no registers yet.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

from solvers.expressions.codegen import TEMPLATES, define, power_factors
from solvers.expressions.expression import COMPARISONS, Expression, apply, linearise, number, rebuilt
from solvers.kernels.jit import subroutine
from solvers.kernels.lanes import WIDTH

# The source of each of the machine's operations: a copy, three fused products, and those of the expressions.
_SOURCES = {
    "copy": "{0}",
    "*+": "{0} * {1} + {2}",
    "*-": "{0} * {1} - {2}",
    "-*": "{2} - {0} * {1}",
    **{name: template.source for name, template in TEMPLATES.items()},
}
_OPERATION_NUMBERS = {name: count for count, name in enumerate(_SOURCES)}
# Every interpreter has these. The others take long to compile, and are added only where they are used.
_COMMON_OPERATIONS = {
    *("copy", "*+", "*-", "-*"),
    *("+", "-", "*", "/", "negate", "abs", "sqrt", "exp", "log"),
    *("and", "or", "not", "where", "min", "max"),
    *COMPARISONS,
}


class Row(NamedTuple):
    """One row of code: the number of an operation, the register that it writes, and the three that it may read."""

    operation: int
    target: int
    first: int
    second: int
    third: int


class _Step(NamedTuple):
    """An operation that has no register yet. `inputs` are the positions of its arguments."""

    operation: str
    inputs: tuple[int, ...]


class Assembler:
    """Writes code for one set of registers. The `variables` take the first of them, in order.

    Attributes, which grow with each call of `assemble`:
        registers: How many the code needs.
        constants: The register that must be loaded with each number, before any code runs.
        operations: The names of those that the code uses.
        read: The names of the variables that the code reads.
    """

    def __init__(self, variables: Sequence[str]) -> None:
        self._register_of_variable = {name: register for register, name in enumerate(variables)}
        self.registers = len(variables)
        self.constants: dict[float, int] = {}
        self.operations: set[str] = set()
        self.read: set[str] = set()

    def assemble(self, updates: Mapping[str, Expression], steady: Collection[str] = ()) -> tuple[list[Row], list[Row]]:
        """Return code that gives each variable in `updates` its new value, all computed from the old values.

        The code comes in two parts. The first computes what depends only on numbers and on the `steady` variables,
        and need be run again only when one of those changes. The second does the rest.
        """
        program, results = linearise(_without_powers(list(updates.values())))
        register_at: dict[int, int] = {}  # by position
        is_steady: set[int] = set()
        setup: list[Row] = []
        steps: dict[int, _Step] = {}
        for position, instruction in enumerate(program):
            leaf = instruction.leaf
            if isinstance(leaf, str):
                register_at[position] = self._register_of_variable[leaf]
                self.read.add(leaf)
                if leaf in steady:
                    is_steady.add(position)
            elif isinstance(leaf, float):
                if leaf not in self.constants:
                    self.constants[leaf] = self._new_register()
                register_at[position] = self.constants[leaf]
                is_steady.add(position)
            elif is_steady.issuperset(instruction.inputs):
                register_at[position] = self._new_register()
                sources = [register_at[source] for source in instruction.inputs]
                setup.append(self._row(instruction.operation, register_at[position], sources))
                is_steady.add(position)
            else:
                steps[position] = _Step(instruction.operation, instruction.inputs)

        # Each new value must come from a step of its own. Where it does not, a copy is added after the program's end.
        targets: dict[int, int] = {}  # the register of the variable that a step's result is for
        for spare_position, (name, result) in enumerate(zip(updates, results, strict=True), start=len(program)):
            if result in steps and result not in targets:
                targets[result] = self._register_of_variable[name]
            else:
                steps[spare_position] = _Step("copy", (result,))
                targets[spare_position] = self._register_of_variable[name]
        return setup, self._allocate(_fused(steps, kept=targets), register_at, targets)

    def _allocate(self, steps: dict[int, _Step], given: dict[int, int], targets: dict[int, int]) -> list[Row]:
        """Give each of the `steps` a register, and return their rows. All three mappings are by position.

        `given` are the registers of the variables, numbers and steady values, and `targets` those that results are for.
        A result goes straight to its target if no later step needs the old value there, or else is copied at the end.
        """
        last_use = {source: position for position, step in steps.items() for source in step.inputs}
        needed_until = {given[source]: position for source, position in last_use.items() if source in given}
        register_at = dict(given)
        free: list[int] = []
        rows: list[Row] = []
        final_copies: list[Row] = []
        for position, step in steps.items():
            for source in set(step.inputs):
                is_temporary = source in steps and source not in targets
                if is_temporary and last_use[source] == position:
                    free.append(register_at[source])

            target = targets.get(position)
            if target is not None and needed_until.get(target, position) <= position:
                register = target
            else:
                register = free.pop() if free else self._new_register()
                if target is not None:
                    final_copies.append(self._row("copy", target, [register]))
            register_at[position] = register
            rows.append(self._row(step.operation, register, [register_at[source] for source in step.inputs]))
        return rows + final_copies

    def _new_register(self) -> int:
        self.registers += 1
        return self.registers - 1

    def _row(self, operation: str, target: int, sources: list[int]) -> Row:
        """Return a row of code, and note its operation. The sources that it does not read repeat the first."""
        self.operations.add(operation)
        padding = [sources[0]] * (3 - len(sources))
        return Row(_OPERATION_NUMBERS[operation], target, *sources, *padding)


def _without_powers(expressions: Sequence[Expression]) -> list[Expression]:
    """Return the `expressions` with products and square roots in place of the powers that allow it."""
    program, results = linearise(expressions)
    nodes: list[Expression] = []
    for instruction in program:
        arguments = [nodes[source] for source in instruction.inputs]
        nodes.append(_power(*arguments) if instruction.operation == "^" else rebuilt(instruction, arguments))
    return [nodes[position] for position in results]


def _power(base: Expression, exponent: Expression) -> Expression:
    """Return base^exponent, as a product of the base and its square roots if the exponent allows it."""
    factors = power_factors(exponent.constant)
    if exponent.constant is None or factors is None:
        return apply("^", base, exponent)
    root = apply("sqrt", base)
    with_roots = (base, root, apply("sqrt", root))
    product = reduce(partial(apply, "*"), [with_roots[roots] for roots in factors])
    return product if exponent.constant > 0 else number(1) / product


def _fused(steps: dict[int, _Step], kept: Collection[int]) -> dict[int, _Step]:
    """Merge each product that only one sum or difference uses into that step, unless its position is `kept`."""
    uses = Counter(source for step in steps.values() for source in step.inputs)
    fused = dict(steps)

    def can_merge(source: int) -> bool:
        return source in fused and fused[source].operation == "*" and uses[source] == 1 and source not in kept

    for position, step in steps.items():
        if step.operation not in ("+", "-"):
            continue
        left, right = step.inputs
        if can_merge(left):
            operation = "*+" if step.operation == "+" else "*-"
            fused[position] = _Step(operation, (*fused.pop(left).inputs, right))
        elif can_merge(right):
            operation = "*+" if step.operation == "+" else "-*"
            fused[position] = _Step(operation, (*fused.pop(right).inputs, left))
    return fused


def interpreter(operations: Collection[str]) -> Any:
    """Return `execute(code, first, last, registers, width)`, for kernels to call, which knows these `operations`.

    It runs the rows `code[first:last]` on the first `width` samples. `registers` is one flat array, and each row of
    `code` is a `Row` whose registers are given as offsets into that.
    """
    return _interpreter(tuple(name for name in _SOURCES if name in _COMMON_OPERATIONS or name in operations))


@cache
def _interpreter(operations: tuple[str, ...]) -> Any:
    lines = [
        "def execute(code, first, last, registers, width):",
        "    for row in range(first, last):",
        "        operation, target, a, b, c = code[row, 0], code[row, 1], code[row, 2], code[row, 3], code[row, 4]",
        "        k = 0",
    ]
    arguments = [f"lanes.load(registers, {source} + k)" for source in "abc"]
    for name in operations:
        keyword = "if" if name == operations[0] else "elif"
        lines += [
            f"        {keyword} operation == {_OPERATION_NUMBERS[name]}:",
            "            while k < width:",
            f"                lanes.store(registers, target + k, {_SOURCES[name].format(*arguments)})",
            f"                k += {WIDTH}",
        ]
    return subroutine(define("\n".join(lines), "execute"))

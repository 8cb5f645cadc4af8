"""Expressions as instructions on registers, and the compiled interpreter that runs those.

A register holds one value for each of a block of samples, so the cost of decoding an instruction is shared by the
whole block. One interpreter serves every system of equations, of any size, and so none has to be compiled.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import cache, partial, reduce
from typing import Any, TypeAlias

from solvers.expressions.codegen import TEMPLATES, define, quarters
from solvers.expressions.expression import COMPARISONS, Expression, apply, linearise, number, rebuilt
from solvers.kernels.jit import subroutine
from solvers.kernels.lanes import WIDTH

Row: TypeAlias = tuple[int, int, int, int, int]  # the operation's number, its target, and three sources

_TEMPLATES = {
    "copy": "{0}",
    "*+": "{0} * {1} + {2}",
    "*-": "{0} * {1} - {2}",
    "-*": "{2} - {0} * {1}",
    **{name: template for name, (template, _) in TEMPLATES.items()},
}
_NUMBERS = {name: position for position, name in enumerate(_TEMPLATES)}
# Every interpreter has these. The others take long to compile, and are added where they are used.
_COMMON = {*"+-*/", *COMPARISONS, *"copy *+ *- -* negate and or not where min max abs sqrt exp log".split()}  # noqa: SIM905


class Assembler:
    """The `variables` take the first registers, in order. `constants` gives the register of each number."""

    def __init__(self, variables: Sequence[str]) -> None:
        self._variables = {name: position for position, name in enumerate(variables)}
        self.constants: dict[float, int] = {}
        self.registers = len(variables)
        self.operations: set[str] = set()
        self.read: set[str] = set()

    def assemble(self, updates: Mapping[str, Expression], steady: Collection[str] = ()) -> tuple[list[Row], list[Row]]:
        """Code that gives all these variables their new values at once, in two parts. The first need only be run
        again when one of the `steady` variables changes."""
        program, results = linearise(_without_powers(list(updates.values())))
        places, setup, steps = dict[int, int](), list[Row](), dict[int, tuple[str, tuple[int, ...]]]()
        fixed: set[int] = set()
        for position, each in enumerate(program):
            if isinstance(each.leaf, str):
                places[position] = self._variables[each.leaf]
                fixed |= {position} if each.leaf in steady else set()
                self.read.add(each.leaf)
            elif isinstance(each.leaf, float):
                places[position] = self.constants.get(each.leaf) or self.constants.setdefault(each.leaf, self._new())
                fixed.add(position)
            elif fixed.issuperset(each.inputs):
                places[position] = self._new()
                setup.append(self._row(each.operation, places[position], [places[k] for k in each.inputs]))
                fixed.add(position)
            else:
                steps[position] = each.operation, each.inputs
        targets: dict[int, int] = {}
        for extra, (name, result) in enumerate(zip(updates, results, strict=True), len(program)):
            if result not in steps or result in targets:
                steps[extra], result = ("copy", (result,)), extra
            targets[result] = self._variables[name]
        return setup, self._allocate(_fused(steps, targets), places, targets)

    def _allocate(
        self, steps: dict[int, tuple[str, tuple[int, ...]]], places: dict[int, int], targets: dict[int, int]
    ) -> list[Row]:
        """A result goes straight to its variable if nothing later needs the old value, or else is copied at the end."""
        last_uses = {source: position for position, (_, inputs) in steps.items() for source in inputs}
        needed_until = {places[source]: position for source, position in last_uses.items() if source in places}
        rows, copies, free = list[Row](), list[Row](), list[int]()
        for position, (operation, inputs) in steps.items():
            free += [places[k] for k in set(inputs) if last_uses[k] == position and k in steps and k not in targets]
            if position in targets and needed_until.get(targets[position], -1) <= position:
                places[position] = targets[position]
            else:
                places[position] = free.pop() if free else self._new()
                if position in targets:
                    copies.append(self._row("copy", targets[position], [places[position]]))
            rows.append(self._row(operation, places[position], [places[k] for k in inputs]))
        return rows + copies

    def _new(self) -> int:
        self.registers += 1
        return self.registers - 1

    def _row(self, operation: str, target: int, sources: list[int]) -> Row:
        self.operations.add(operation)
        first, second, third = (sources * 3)[:3]
        return _NUMBERS[operation], target, first, second, third


def _without_powers(expressions: Sequence[Expression]) -> list[Expression]:
    """With products and square roots in place of the powers that allow it."""
    (program, results), values = linearise(expressions), list[Expression]()
    for each in program:
        arguments = [values[source] for source in each.inputs]
        if each.operation != "^" or (parts := quarters(exponent := arguments[1].constant or 0.0)) is None:
            values.append(rebuilt(each, arguments))
            continue
        root = apply("sqrt", arguments[0])
        factors = [arguments[0]] * parts[0] + [root] * (parts[1] // 2) + [apply("sqrt", root)] * (parts[1] % 2)
        product = reduce(partial(apply, "*"), factors)
        values.append(product if exponent > 0 else number(1) / product)
    return [values[position] for position in results]


def _fused(
    steps: dict[int, tuple[str, tuple[int, ...]]], kept: Collection[int]
) -> dict[int, tuple[str, tuple[int, ...]]]:
    """With each product that only a sum or a difference uses merged into that."""
    uses, steps = Counter(source for _, inputs in steps.values() for source in inputs), dict(steps)
    for position, (operation, inputs) in list(steps.items()):
        for side, source in enumerate(inputs if operation in ("+", "-") else ()):
            if source in steps and steps[source][0] == "*" and uses[source] == 1 and source not in kept:
                name = "*+" if operation == "+" else ("*-", "-*")[side]
                steps[position] = name, (*steps.pop(source)[1], inputs[1 - side])
                break
    return steps


def interpreter(operations: Collection[str]) -> Any:
    """`execute(code, first, last, registers, width)`, for kernels to call. It runs those rows of `code`, whose
    registers are given as offsets into the array, on the first `width` samples."""
    return _interpreter(tuple(name for name in _TEMPLATES if name in _COMMON or name in operations))


@cache
def _interpreter(operations: tuple[str, ...]) -> Any:
    lines = [
        "def execute(code, first, last, registers, width):",
        "    for row in range(first, last):",
        "        operation, target, a, b, c = code[row, 0], code[row, 1], code[row, 2], code[row, 3], code[row, 4]",
        "        k = 0",
    ]
    for name in operations:
        value = _TEMPLATES[name].format(*(f"lanes.load(registers, {source} + k)" for source in "abc"))
        lines += [
            f"        {'elif' if name != operations[0] else 'if'} operation == {_NUMBERS[name]}:",
            "            while k < width:",
            f"                lanes.store(registers, target + k, {value})",
            f"                k += {WIDTH}",
        ]
    return subroutine(define("\n".join(lines), "execute"))

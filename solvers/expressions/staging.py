"""Expressions that are evaluated again and again, with only some of their variables changed.

A part is *steady* if it depends on none of the variables that change.
"""

from collections.abc import Mapping, Sequence

from solvers.arrays import Floats
from solvers.expressions.expression import Expression, Program, linearise, rebuilt, variable


class Staged:
    """Some `expressions`, of which every part that depends only on the `known` variables is computed once and stored.

    `changing` lists the names of their other variables, in alphabetical order.
    """

    def __init__(self, expressions: Sequence[Expression], known: Mapping[str, Floats]) -> None:
        program, results = linearise(expressions)
        names = {instruction.leaf for instruction in program if isinstance(instruction.leaf, str)}
        self.changing = sorted(names - known.keys())

        # These two have an entry for each instruction of the program.
        nodes: list[Expression] = []
        changes: list[bool] = []
        steady_parts: dict[str, Expression] = {}

        def stand_in(position: int) -> Expression:
            """Return the node at this position or, if it is a steady part, a new variable for its stored values."""
            if changes[position] or nodes[position].constant is not None:
                return nodes[position]
            name = f"#{position}"  # which no user's name can be
            steady_parts[name] = nodes[position]
            return variable(name)

        for instruction in program:
            if isinstance(instruction.leaf, str):
                node_changes = instruction.leaf not in known
            else:
                node_changes = any(changes[source] for source in instruction.inputs)
            if node_changes:
                arguments = [stand_in(source) for source in instruction.inputs]
            else:
                arguments = [nodes[source] for source in instruction.inputs]
            nodes.append(rebuilt(instruction, arguments))
            changes.append(node_changes)

        self._program = Program([stand_in(position) for position in results])
        steady_values = Program(list(steady_parts.values()))(known)
        self._stored = dict(zip(steady_parts, steady_values, strict=True))

    def __call__(self, variables: Mapping[str, Floats]) -> list[Floats]:
        """Return the values of each expression, for these arrays of the `changing` variables."""
        return self._program({**self._stored, **variables})

"""Expressions that are evaluated again and again, with only some of their variables changed."""

from collections.abc import Mapping, Sequence

from solvers.arrays import Floats
from solvers.expressions.expression import Expression, Program, linearise, rebuilt, variable


class Staged:
    """Whatever depends on the `known` variables alone is worked out once. `changing` are the other variables."""

    def __init__(self, expressions: Sequence[Expression], known: Mapping[str, Floats]) -> None:
        program, results = linearise(expressions)
        nodes, changes, steady = list[Expression](), list[bool](), dict[str, Expression]()

        def standing_for(position: int) -> Expression:
            if changes[position] or nodes[position].constant is not None:
                return nodes[position]
            steady[name := f"#{position}"] = nodes[position]
            return variable(name)

        for each in program:
            changes.append(
                each.leaf not in known if isinstance(each.leaf, str) else any(changes[k] for k in each.inputs)
            )
            nodes.append(rebuilt(each, [standing_for(k) if changes[-1] else nodes[k] for k in each.inputs]))
        self._program = Program([standing_for(position) for position in results])
        self._steady = dict(zip(steady, Program(list(steady.values()))(known), strict=True))
        self.changing = sorted({each.leaf for each in program if isinstance(each.leaf, str)} - known.keys())

    def __call__(self, variables: Mapping[str, Floats]) -> list[Floats]:
        return self._program({**self._steady, **variables})

"""The boundary conditions of a form: a list of *entries*, of which the first that matches at a point applies.

A *form* is the user's problem, read and checked (`problems/form.py`).
A *wall* is a part of the domain's boundary.
A *tag* is a name that a polygon or a mesh file gives to some sides. A *label* numbers one distinct set of tags.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from solvers import checks
from solvers.errors import InputError
from solvers.expressions.expression import Expression, apply, number, variable
from solvers.geometry.outlines import refuse_inner_tag
from solvers.problems.domain import StatedDomain
from solvers.problems.elliptic import Condition, Dirichlet, Robin
from solvers.problems.fields import Field, ReadField


@dataclass(frozen=True)
class Entry:
    """One boundary condition, which gives either the value of u or the flux through a wall.

    Without a `coefficient`, u = `value`. With one, n . q = `value` - `coefficient` u, for the outward normal n and
    the form's flux q. A Neumann condition has the coefficient zero.

    Attributes:
        key: The entry's name in messages, such as "boundary[0]".
        where: The entry matches only where this is not zero. None sets no such limit.
        tag: The entry matches only the sides that have this tag. None sets no such limit.
        name: The name by which an output can ask for the flux through the entry's part.
        stated: Whether the user wrote the entry. One that takes its value from `exact` is not stated.
    """

    key: str
    where: Field | None
    tag: str | None
    value: Field
    coefficient: Field | None
    name: str | None = None
    stated: bool = True

    @property
    def is_dirichlet(self) -> bool:
        return self.coefficient is None

    @property
    def takes_the_rest(self) -> bool:
        """Whether the entry matches all that earlier ones leave."""
        return self.where is None and self.tag is None

    @property
    def data(self) -> list[Field]:
        """The value, and the coefficient if there is one."""
        return [self.value] if self.coefficient is None else [self.value, self.coefficient]

    def matches(self, tags: Sequence[Sequence[str]]) -> Expression:
        """Return an expression that is 1 where the entry matches, and else 0.

        It may use the variable "label", which is the label of the side. `tags[label]` are that side's tags.
        """
        matches = number(1) if self.where is None else apply("!=", self.where.expression, number(0))
        if self.tag is None:
            return matches
        labels = [label for label, names in enumerate(tags) if self.tag in names]
        is_tagged = sum((apply("==", variable("label"), number(label)) for label in labels), number(0))
        return matches * is_tagged


def read_conditions(boundary: Any, exact: Field | None, domain: StatedDomain, read: ReadField) -> list[Entry]:
    """Read the user's condition or list of them. An `exact` solution adds a last entry, which fixes u on the rest."""
    given = checks.entries("boundary", boundary, Condition, 'a condition such as Dirichlet("0")')
    entries = [_read_entry(key, condition, domain, read) for key, condition in given]
    if exact is not None:
        entries.append(Entry(exact.key, where=None, tag=None, value=exact, coefficient=None, stated=False))
    return entries


def _read_entry(key: str, condition: Condition, domain: StatedDomain, read: ReadField) -> Entry:
    coefficient: Field | None
    if isinstance(condition, Dirichlet):
        value = read(condition.value, f"{key}.dirichlet")
        coefficient = None
    elif isinstance(condition, Robin):
        value = read(condition.value, f"{key}.robin.value")
        coefficient = read(condition.coefficient, f"{key}.robin.coefficient")
    else:
        value = read(condition.value, f"{key}.neumann")
        coefficient = read(0, f"{key}.neumann.coefficient")
    where = None if condition.where is None else read(condition.where, f"{key}.where")
    tag = None if condition.tag is None else _known_tag(str(condition.tag), f"{key}.tag", domain)
    return Entry(key, where, tag, value, coefficient, condition.name)


def _known_tag(tag: str, key: str, domain: StatedDomain) -> str:
    """Return the `tag` if it lies wholly on the domain's boundary. Otherwise raise InputError for the `key`."""
    refuse_inner_tag(domain.outline, tag, key)
    known = sorted(set().union(*domain.tags))
    if tag not in known:
        advice = f"the known tags are {', '.join(known)}" if known else "this domain has no tags, so use `where`"
        raise InputError(key, f"'{tag}' is not on the boundary; {advice}")
    return tag

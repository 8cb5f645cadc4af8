"""Checks of a form's boundary conditions: they cover the walls, each applies somewhere, and their data are sound.

A *form* is the user's problem, read and checked (`problems/form.py`).
A *wall* is a part of the domain's boundary.
An *entry* is one boundary condition. At each point the first entry that matches applies.
"""

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.problems.checking.data import finite_values
from solvers.problems.checking.places import Walls, WallSample
from solvers.problems.conditions import Entry
from solvers.problems.form import Form


def check_walls(form: Form, walls: Walls) -> None:
    """Make all the checks of the boundary conditions."""
    sample = walls.wall_sample()
    bare = sample.places.points[sample.entries < 0]
    if len(bare):
        raise uncovered(form, bare[len(bare) // 2])
    for number, entry in enumerate(form.conditions):
        if _must_apply(form, number) and not walls.has_entry(number):
            raise _applies_nowhere(form, entry)
    for number, entry in enumerate(form.conditions):
        _check_data(form, entry, sample, number)


def uncovered(form: Form, point: Floats) -> InputError:
    """Make the error for a `point` of the walls at which no condition applies."""
    if not form.conditions:
        reason = 'no condition is given. Add a [[boundary]] table, for example with dirichlet = "0"'
        return InputError("boundary", reason)
    advice = "End with an entry that has no `where` or `tag`, to cover the rest"
    return InputError("boundary", f"no condition applies at {form.domain.describe(point)}. {advice}")


def _must_apply(form: Form, number: int) -> bool:
    """Tell whether it is a slip if the condition with this number applies nowhere."""
    entry = form.conditions[number]
    if not entry.stated:
        return False
    # Users often write a zero flux for the axis or for periodic sides, which need no condition.
    if form.domain.natural_sides and not entry.is_dirichlet and entry.value.constant == 0:
        return False
    # One entry may stand ready for a rest that turns out to be empty. A second could never apply.
    if entry.takes_the_rest:
        return any(earlier.takes_the_rest for earlier in form.conditions[:number])
    return True


def _applies_nowhere(form: Form, entry: Entry) -> InputError:
    others = " and ".join(["earlier entries", *(side.name for side in form.domain.natural_sides)])
    reason = f"matches no part of the boundary that {others} leave"
    if entry.where is not None:
        return InputError(f"{entry.key}.where", f"{reason}; write, for example, x < 1e-9")
    if entry.tag is not None:
        return InputError(f"{entry.key}.tag", reason)
    return InputError(entry.key, f"{reason}; only the last entry may have no `where` or `tag`")


def _check_data(form: Form, entry: Entry, sample: WallSample, number: int) -> None:
    """Check the value and the coefficient of the `entry` with this `number`, where it applies in the sample."""
    places = sample.places[sample.entries == number]
    if not len(places):
        return
    finite_values(form, entry.value, places)
    if entry.coefficient is None:
        return
    negative = finite_values(form, entry.coefficient, places) < 0
    if negative.any():
        where = form.domain.describe(places.points[negative.argmax()])
        raise InputError(entry.coefficient.key, f"is negative at {where}; it must be at least 0, as a loss of heat is")

"""Checks of a form's terms: they are finite, the diffusion is positive definite, and each material applies.

A *form* is the user's problem, read and checked (`problems/form.py`).
Its *terms* are the entries of the diffusion a and the drift b, with c and f. Each is a *field*: a function of position.
A *sample* is some points in the user's coordinates, with times if the problem is transient.
A check that fails raises InputError.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.errors import InputError
from solvers.problems.checking.places import Interior, Sample
from solvers.problems.fields import Field

if TYPE_CHECKING:
    from solvers.problems.form import Form

# Both are shares of the sum of |a_ii|. Two formulas for one entry of a may differ by the first, for their rounding.
_ROUNDING_OF_ENTRIES = 1e-12
# An eigenvalue below the second, which is some 50 eps, cannot be told from zero.
_ROUNDING_OF_EIGENVALUES = 1e-14


def check_constants(form: "Form") -> None:
    """Check those of a form's data that are plain numbers, and so need no places to look at."""
    on_walls = [field for entry in form.conditions for field in entry.data]
    initial = [] if form.initial is None else [form.initial]
    for field in [*form.terms, *on_walls, *initial]:
        if field.constant is not None and not np.isfinite(field.constant):
            raise field.not_finite()
    constants = [[entry.constant for entry in row] for row in form.a]
    if not any(None in row for row in constants):
        require_definite(form, np.array(constants)[..., None], at=lambda _: "")


def check_interior(form: "Form", interior: Interior) -> None:
    """Check the terms at a sample of the domain, and that each material applies somewhere."""
    check_terms(form, interior.interior_sample())
    for number, region in enumerate(form.materials.regions):
        if not interior.has_material(number):
            raise InputError(region.key, "applies nowhere: it is outside the domain, or earlier materials cover it")


def check_terms(form: "Form", sample: Sample) -> None:
    """Check at a `sample` inside the domain that the terms and the initial value are finite, and a is definite."""
    check_diffusion(form, sample, known=finite_terms(form, sample))


def finite_terms(form: "Form", sample: Sample) -> dict[int, Floats]:
    """Evaluate the terms that vary and the initial value at a `sample`, and refuse any that is not finite.

    Returns the values, (n,), by the `id` of each field.
    """
    initial = [] if form.initial is None else [form.initial]
    return {id(field): finite_values(form, field, sample) for field in [*form.data, *initial]}


def check_diffusion(form: "Form", sample: Sample, known: dict[int, Floats] | None = None) -> None:
    """Check that the diffusion is finite, symmetric and positive definite at a `sample`.

    `known` has the finite values there of any fields that are evaluated already, by the `id` of each field.
    """
    if not len(sample) or all(entry.constant is not None for row in form.a for entry in row):
        return
    values = dict(known or {})
    a = np.empty((form.dimension, form.dimension, len(sample)))
    for i, row in enumerate(form.a):
        for j, entry in enumerate(row):
            if id(entry) not in values:
                values[id(entry)] = finite_values(form, entry, sample)
            a[i, j] = values[id(entry)]
    require_definite(form, a, at=lambda index: f" at {form.domain.describe(sample.points[index])}")


def finite_values(form: "Form", field: Field, sample: Sample) -> Floats:
    """Evaluate a field at each point of a `sample`, (n,). A value that is not finite is refused."""
    if field.constant is not None:  # `check_constants` has seen it
        return np.broadcast_to(field.constant, len(sample))
    values = sample.values(field.expression, form.coordinates)
    finite = np.isfinite(values)
    if not finite.all():
        raise field.not_finite(form.domain.describe(sample.points[finite.argmin()]))
    return values


def jumping_diffusion(finding: str, key: str = "equation.a") -> InputError:
    """Make the error for a jump in the a of sum a_ij u_ij. The `finding` is such as "jumps at (0, 1)"."""
    advice = "For materials, give it as equation.k, which solves div(k grad u) and so keeps the flux continuous"
    return InputError(key, f"{finding}. {advice}")


def require_definite(form: "Form", a: Floats, at: Callable[[int], str]) -> None:
    """Refuse matrices `a`, (d, d, n), unless all are symmetric and positive definite.

    `at(index)` says in the message where that one of the n matrices is.
    """
    diagonal = np.arange(len(a))
    size = np.abs(a[diagonal, diagonal]).sum(axis=0)
    above, below = np.triu_indices(len(a), 1)
    asymmetry = np.abs(a[above, below] - a[below, above]).max(axis=0, initial=0)
    if (asymmetry > _ROUNDING_OF_ENTRIES * size).any():
        where = at(int(asymmetry.argmax()))
        raise InputError(form.diffusion_key, f"is not symmetric{where}; make its off-diagonal entries equal")

    failures = np.flatnonzero(~_eigenvalues_exceed(a, _ROUNDING_OF_EIGENVALUES * size))
    if not len(failures):
        return
    smallest = np.linalg.eigvalsh(a[..., failures].T)[:, 0]
    eigenvalue = smallest.min() + 0.0  # so that -0.0 is shown as 0
    if eigenvalue < 0:
        advice = "If it is negative everywhere, multiply the equation by -1"
    elif form.dimension == 2:
        advice = (
            "It may vanish only on a Neumann boundary; for an insulator use a hole, and for a solid of revolution "
            "domain.axisymmetric"
        )
    else:
        advice = "It may not vanish; leave an insulator out of the domain, behind a Neumann wall"
    key = form.a[0][0].key if form.materials.conduct else form.diffusion_key
    where = at(int(failures[smallest.argmin()]))
    raise InputError(key, f"is not positive definite: its smallest eigenvalue is {eigenvalue:.3g}{where}. {advice}")


def _eigenvalues_exceed(a: Floats, least: Floats) -> Mask:
    """Mark those of the symmetric matrices `a`, (d, d, n), whose eigenvalues are all above `least`, (n,).

    That is so if Gaussian elimination of a - least I meets only positive pivots. Whole meshes are checked, and this
    is far quicker than finding their eigenvalues.
    """
    rest = a.astype(float)
    for i in range(len(a)):
        rest[i, i] -= least
    exceed = np.ones(len(least), dtype=bool)
    with np.errstate(all="ignore"):
        while len(rest):
            pivot = rest[0, 0]
            exceed &= pivot > 0
            rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / pivot)
    return exceed

"""The level sampler that wraps a user's own."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NoReturn, TypeAlias

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError, SampleError
from solvers.expressions.expression import variable
from solvers.expressions.names import as_expression
from solvers.models.sampler import LevelSampler, Noise
from solvers.problems.random.inputs import Parameter, RandomInputs

MEASURED = "measured"
Cost: TypeAlias = str | Sequence[float] | Callable[[int], float] | None
_MOST_COORDINATES = 2**26  # of one point
_INSIDE = 2.0**-53


@dataclass(frozen=True)
class Model:
    """Your own multilevel model, as a Python function that draws samples.

    Args:
        sampler: `sampler(level, count, rng)` returns (fine, coarse), each (count,) or (count, quantities): the values
            on that level, and on the one below from the same random inputs. Draw those from `rng`, a NumPy
            Generator. On level 0, coarse is ignored.
        cost: Of one sample, in any unit: a list over the levels, an expression or a function of `level`, or
            "measured". The default is refinement^level.
        dimension: With it, the call is `sampler(level, points)`, and the estimator "mlqmc" applies. The points are
            (count, dimension), uniform in the open unit cube; put the coordinates that matter most first. It is a
            number, a list over the levels, or an expression or a function of `level`.
        random: In place of `dimension`: parameters by name, whose values are the columns of the points, in order.

    Example:
        pdd.Model(lambda level, points: (points[:, 0] + 0.5**level, points[:, 0] + 0.5 ** (level - 1)), dimension=1)
    """

    sampler: Callable[..., tuple[Any, Any]]
    _: KW_ONLY
    cost: Cost = None
    dimension: int | str | Sequence[int] | Callable[[int], int] | None = None
    random: Mapping[str, Parameter] = field(default_factory=dict)


def _on_level(given: Any, key: str, level: int, growth: float) -> float:
    """From a function or an expression of the level, or a list. That goes on by its last ratio, or by `growth`."""
    if checks.is_list(given) and len(given):
        listed, last = [checks.positive(key, each) for each in given], len(given) - 1
        return float(listed[min(level, last)] * (listed[-1] / listed[-2] if last else growth) ** max(level - last, 0))
    if callable(given):
        return checks.positive(key, given(level))
    formula = as_expression(given, key, {"level": variable("level")})
    return checks.positive(key, float(formula.evaluate({"level": np.array(float(level))})))


class BlackBoxSampler(LevelSampler):
    """A model of which only the `cost` is known, if that. Costs are relative to level 0."""

    black_box, pilot, batch_cost, batch_samples = True, 32, (1.0, 2.0**17), 2**16

    def __init__(self, cost: Cost, refinement: int) -> None:
        self._cost, self.refinement, self.guessed_cost = cost, refinement, cost is None
        self.measured = isinstance(cost, str) and cost == MEASURED

    def cost(self, level: int, coupled: bool) -> float:
        if self.guessed_cost or self.measured:
            return float(self.refinement**level)
        return _on_level(self._cost, "model.cost", level, self.refinement) / _on_level(self._cost, "model.cost", 0, 1)


class CustomSampler(BlackBoxSampler):
    """With `drop_failed`, a sample that raises is NaN, for the estimator to drop."""

    def __init__(self, problem: Model, refinement: int, drop_failed: bool) -> None:
        super().__init__(problem.cost, refinement)
        self._function, self._forgiving = problem.sampler, drop_failed
        self._inputs = RandomInputs(problem.random, ())
        if self._inputs.parameters and problem.dimension is not None:
            raise InputError("model.dimension", "follows from the random parameters; give one or the other")
        self._dimension = len(self._inputs.parameters) or problem.dimension
        self.quasi = self._dimension is not None
        _require_arguments(problem.sampler, ("level", "points") if self.quasi else ("level", "count", "rng"))

    def coordinates(self, level: int) -> int:
        if self._dimension is None:
            return 1
        size = _on_level(self._dimension, "model.dimension", level, 1)
        return checks.whole(
            "model.dimension", round(size) if abs(size - round(size)) < 1e-6 else size, 1, _MOST_COORDINATES
        )

    def _points(self, level: int, noise: Noise) -> Floats:
        """(size, dimension)."""
        from scipy.special import ndtr

        normals = noise.normals(self.coordinates(level))
        if self._inputs.parameters:
            return np.column_stack(list(self._inputs.values(normals).values()))
        return np.clip(ndtr(normals.T, order="C"), _INSIDE, 1 - _INSIDE)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        points = self._points(level, noise) if self.quasi else None

        def attempt(first: int, count: int, coupled: bool) -> Floats | BaseException:
            if points is not None:
                return self._attempt(level, count, coupled, points[first : first + count].copy())
            generator = dataclasses.replace(noise, first=noise.first + first).generator()
            return self._attempt(level, count, coupled, count, generator)

        values = attempt(0, noise.size, coupled)
        if isinstance(values, BaseException):
            if not self._forgiving:
                _blame(level, noise, values, lambda count: isinstance(attempt(0, count, False), BaseException))
            values = _joined([attempt(k, 1, coupled) for k in range(noise.size)], coupled)
        return values[0], values[1] if coupled else None

    def _attempt(self, level: int, count: int, coupled: bool, *arguments: Any) -> Floats | BaseException:
        """(1 or 2, quantities, count), or what the user's function raised."""
        try:
            returned = self._function(level, *arguments)
        except (Exception, SystemExit) as error:
            return error
        try:
            fine, coarse = returned if isinstance(returned, tuple | list) else ()
            values = np.array([fine, coarse] if coupled else [fine]).astype(float, casting="same_kind")
            if values.shape[1] == count and values.ndim <= 3 and values.size:
                return values.reshape(len(values), count, -1).transpose(0, 2, 1)
        except (TypeError, ValueError, IndexError):
            pass
        shapes = [np.shape(each) for each in returned] if isinstance(returned, tuple) else type(returned).__name__
        wanted = f"two real arrays (fine, coarse), both ({count},) or both ({count}, quantities)"
        raise InputError("model.sampler", f"on level {level} it must return {wanted}; got {shapes}")


def _require_arguments(function: Any, names: tuple[str, ...]) -> None:
    wanted = f"must be a function ({', '.join(names)})"
    if not callable(function):
        raise InputError("model.sampler", f"{wanted}; got {function!r}")
    try:
        inspect.signature(function, follow_wrapped=False).bind(*names)
    except ValueError:  # some compiled functions have no signature
        return
    except TypeError:
        reason = ", as a dimension or random parameters are given"
        advice = reason if len(names) == 2 else "; for (level, points), give model.dimension"
        raise InputError("model.sampler", wanted + advice) from None


def _joined(singles: list[Floats | BaseException], coupled: bool) -> Floats:
    """With NaN for the samples that failed."""
    shape = next((each.shape for each in singles if not isinstance(each, BaseException)), (1 + coupled, 1, 1))
    return np.concatenate(
        [np.full(shape, np.nan) if isinstance(each, BaseException) else each for each in singles], axis=2
    )


def _blame(level: int, noise: Noise, error: BaseException, fails: Callable[[int], bool]) -> NoReturn:
    """The shortest batch that still `fails` ends with the sample at fault, if the function draws them in order."""
    good, bad = 0, noise.size
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (good, middle) if fails(middle) else (middle, bad)
    place = error.__traceback__
    while place and place.tb_next:
        place = place.tb_next
    line = f" at {place.tb_frame.f_code.co_filename}:{place.tb_lineno}" if place else ""
    raise SampleError(
        f"level {level}, sample {noise.first + good % noise.count}: the sampler raised {type(error).__name__}: "
        f"{error}{line}. Mend it, or set method.drop_failed = true, which can bias the result"
    ) from error

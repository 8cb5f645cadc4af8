"""The level sampler that wraps a user's own Python function, checks what it returns, and explains its failures.

A sample has a *fine* value on its level. If it is *coupled*, it also has a *coarse* one on the level below, from the
same random inputs. These two are called its *paths*.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError, SampleError
from solvers.expressions.expression import variable
from solvers.expressions.names import as_expression
from solvers.models.sampler import LevelSampler, Noise
from solvers.problems.random.inputs import Parameter, RandomInputs

Cost: TypeAlias = str | Sequence[float] | Callable[[int], float] | None
# One call of the user's function gives its values, (paths, quantities, count), or else what it raised.
# Path 0 is the fine one, and path 1 any coarse one.
_Outcome: TypeAlias = Floats | BaseException

_MOST_COORDINATES = 2**26  # of one point, which then fills half a gigabyte
_WHOLE_TO = 1e-6  # a dimension from a formula may be this far from a whole number, by rounding
_CUBE_MARGIN = 2.0**-53  # 1 less this is the last double below 1, so the points stay within the open unit cube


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
    """Return the positive number that the user has `given` for a level, under `key`.

    It is given as a list over the levels, or as a function or an expression of the level. Beyond its end, a list goes
    on by the ratio of its last two entries, or by `growth` if it has only one.
    """
    if checks.is_list(given) and len(given):
        listed = [checks.positive(key, entry) for entry in given]
        last = len(listed) - 1
        if level <= last:
            return float(listed[level])
        ratio = listed[-1] / listed[-2] if len(listed) > 1 else growth
        return float(listed[-1] * ratio ** (level - last))
    if callable(given):
        return checks.positive(key, given(level))
    formula = as_expression(given, key, {"level": variable("level")})
    return checks.positive(key, float(formula.evaluate({"level": np.array(float(level))})))


class BlackBoxSampler(LevelSampler):
    """A model of which nothing is known but, perhaps, its `cost`. A step is the cost of one sample on level 0."""

    black_box = True
    # One sample may take an hour, so the pilot is small and a task may be a single sample. Chosen by trial.
    pilot = 32
    batch_cost = (1.0, 2.0**17)

    def __init__(self, cost: Cost, refinement: int) -> None:
        self._cost = cost
        self.refinement = refinement
        self.guessed_cost = cost is None
        self.measured = isinstance(cost, str) and cost == "measured"

    def cost(self, level: int, coupled: bool) -> float:
        """Return a sample's cost over that on level 0, or refinement^level if no costs are given."""
        if self.guessed_cost or self.measured:
            return float(self.refinement**level)
        on_this_level = _on_level(self._cost, "model.cost", level, growth=self.refinement)
        on_level_0 = _on_level(self._cost, "model.cost", 0, growth=self.refinement)
        return on_this_level / on_level_0


class CustomSampler(BlackBoxSampler):
    """The sampler of a `Model`. If `drop_failed`, a sample that raises is NaN, for the estimator to drop."""

    def __init__(self, problem: Model, refinement: int, drop_failed: bool) -> None:
        super().__init__(problem.cost, refinement)
        self._function = problem.sampler
        self._drop_failed = drop_failed
        self._inputs = RandomInputs(problem.random, ())
        if self._inputs.parameters and problem.dimension is not None:
            raise InputError("model.dimension", "follows from the random parameters; give one or the other")
        self._dimension = len(self._inputs.parameters) or problem.dimension
        self.quasi = self._dimension is not None
        _check_signature(problem.sampler, takes_points=self.quasi)

    def coordinates(self, level: int) -> int:
        """Return the number of coordinates in a point on this level, or 1 if the function takes no points."""
        if self._dimension is None:
            return 1
        dimension = _on_level(self._dimension, "model.dimension", level, growth=1)
        if abs(dimension - round(dimension)) < _WHOLE_TO:
            dimension = round(dimension)
        return checks.whole("model.dimension", dimension, 1, _MOST_COORDINATES)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Return the fine values, and the coarse ones if `coupled` or else None, each (quantities, noise.size).

        If the user's function raises, so does this, with a SampleError. Under `drop_failed` the samples are instead
        tried one at a time, and those that fail are NaN.
        """
        points = self._points(level, noise) if self.quasi else None

        def attempt(first: int, count: int, coupled: bool) -> _Outcome:
            """Call the user's function for `count` of the noise's samples, from its sample `first` on."""
            try:
                if points is None:
                    generator = replace(noise, first=noise.first + first).generator()
                    returned = self._function(level, count, generator)
                else:
                    returned = self._function(level, points[first : first + count].copy())
            except (Exception, SystemExit) as error:
                return error
            return _checked_values(returned, level, count, coupled)

        def fails_within(count: int) -> bool:
            return isinstance(attempt(0, count, coupled=False), BaseException)

        values = attempt(0, noise.size, coupled)
        if isinstance(values, BaseException):
            if not self._drop_failed:
                culprit = noise.first + _first_failure(noise.size, fails_within) % noise.count
                raise _sample_error(level, culprit, values) from values
            one_by_one = [attempt(first, 1, coupled) for first in range(noise.size)]
            values = _joined(one_by_one, coupled)
        return values[0], values[1] if coupled else None

    def _points(self, level: int, noise: Noise) -> Floats:
        """Return the points for the user's function, (noise.size, dimension): its parameters, or else uniforms."""
        from scipy.special import ndtr

        normals = noise.normals(self.coordinates(level))
        if self._inputs.parameters:
            return np.column_stack(list(self._inputs.values(normals).values()))
        return np.clip(ndtr(normals.T, order="C"), _CUBE_MARGIN, 1 - _CUBE_MARGIN)


def _check_signature(function: Any, takes_points: bool) -> None:
    """Raise InputError unless the user's function can take the arguments that it will be given."""
    if takes_points:
        names = ["level", "points"]
        advice = ", as a dimension or random parameters are given"
    else:
        names = ["level", "count", "rng"]
        advice = "; for (level, points), give model.dimension"
    wanted = f"must be a function ({', '.join(names)})"
    if not callable(function):
        raise InputError("model.sampler", f"{wanted}; got {function!r}")
    try:
        inspect.signature(function, follow_wrapped=False).bind(*names)
    except ValueError:  # some compiled functions have no signature
        return
    except TypeError:
        raise InputError("model.sampler", wanted + advice) from None


def _checked_values(returned: Any, level: int, count: int, coupled: bool) -> Floats:
    """Return what the user's function `returned` as an array (paths, quantities, count), or raise InputError."""
    if isinstance(returned, tuple | list):
        try:
            fine, coarse = returned
            paths = [fine, coarse] if coupled else [fine]
            values = np.array(paths).astype(float, casting="same_kind")
            if values.ndim in (2, 3) and values.shape[1] == count and values.size:
                return values.reshape(len(paths), count, -1).transpose(0, 2, 1)
        except (TypeError, ValueError, IndexError):
            pass
    got = [np.shape(part) for part in returned] if isinstance(returned, tuple) else type(returned).__name__
    wanted = f"two real arrays (fine, coarse), both ({count},) or both ({count}, quantities)"
    raise InputError("model.sampler", f"on level {level} it must return {wanted}; got {got}")


def _joined(outcomes: list[_Outcome], coupled: bool) -> Floats:
    """Join the outcomes of single samples into one array (paths, quantities, count), with NaN for the failures."""
    successes = [outcome for outcome in outcomes if not isinstance(outcome, BaseException)]
    paths = 2 if coupled else 1
    missing = np.full(successes[0].shape if successes else (paths, 1, 1), np.nan)
    return np.concatenate([missing if isinstance(outcome, BaseException) else outcome for outcome in outcomes], axis=2)


def _first_failure(size: int, fails_within: Callable[[int], bool]) -> int:
    """Return the index of the first sample that fails, in a batch of this `size` that does, by bisection.

    `fails_within(n)` tries the first n samples. The index is right if the function draws its samples in order.
    """
    passing = 0
    failing = size
    while failing - passing > 1:
        middle = (passing + failing) // 2
        if fails_within(middle):
            failing = middle
        else:
            passing = middle
    return passing


def _sample_error(level: int, sample: int, error: BaseException) -> SampleError:
    """Return the error that tells the user what their function raised, for which sample, and on which line."""
    innermost = error.__traceback__
    while innermost and innermost.tb_next:
        innermost = innermost.tb_next
    line = f" at {innermost.tb_frame.f_code.co_filename}:{innermost.tb_lineno}" if innermost else ""
    return SampleError(
        f"level {level}, sample {sample}: the sampler raised {type(error).__name__}: {error}{line}. "
        "Mend it, or set method.drop_failed = true, which can bias the result"
    )

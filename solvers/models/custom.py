"""The level sampler that wraps a user's own."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError, SampleError
from solvers.expressions.expression import variable
from solvers.expressions.names import as_expression
from solvers.models.sampler import LevelSampler, Noise

MEASURED = "measured"


@dataclass(frozen=True)
class Model:
    """`sampler(level, count, rng)` returns (fine, coarse), each (count,) or (count, quantities).

    `rng` is a NumPy Generator, and coarse is ignored on level 0. `cost` is that of one sample, in any unit: a list
    over the levels, an expression or a function of `level`, or "measured". The default is refinement^level.
    """

    sampler: Callable[[int, int, np.random.Generator], tuple[Any, Any]]
    _: KW_ONLY
    cost: str | Sequence[float] | Callable[[int], float] | None = None


class CustomSampler(LevelSampler):
    """Costs are relative to level 0. With `drop_failed`, a sample that raises is NaN, for the estimator to drop."""

    black_box, pilot, batch_cost, batch_samples = True, 32, (1.0, 2.0**17), 2**16

    def __init__(self, problem: Model, refinement: int, drop_failed: bool) -> None:
        if not callable(problem.sampler):
            raise InputError("model.sampler", f"must be a function (level, count, rng); got {problem.sampler!r}")
        self._function, self._cost = problem.sampler, problem.cost
        self.refinement, self._forgiving = refinement, drop_failed
        self.guessed_cost = problem.cost is None
        self.measured = isinstance(problem.cost, str) and problem.cost == MEASURED

    def _declared(self, level: int) -> float:
        cost: Any = self._cost
        if cost is None or self.measured:
            return float(self.refinement**level)
        if checks.is_list(cost) and len(cost):
            listed, last = [checks.positive("model.cost", each) for each in cost], len(cost) - 1
            growth = listed[-1] / listed[-2] if last else self.refinement
            return float(listed[min(level, last)] * growth ** max(level - last, 0))
        if callable(cost):
            return checks.positive("model.cost", cost(level))
        formula = as_expression(cost, "model.cost", {"level": variable("level")})
        return checks.positive("model.cost", float(formula.evaluate({"level": np.array(float(level))})))

    def cost(self, level: int, coupled: bool) -> float:
        return self._declared(level) / self._declared(0)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        values = self._attempt(level, noise, coupled)
        if isinstance(values, BaseException):
            values = self._one_by_one(level, noise, coupled) if self._forgiving else self._blame(level, noise, values)
        return values[0], values[1] if coupled else None

    def _attempt(self, level: int, noise: Noise, coupled: bool) -> Floats | BaseException:
        """(1 or 2, quantities, count), or what the user's function raised."""
        try:
            returned = self._function(level, noise.count, noise.generator())
        except (Exception, SystemExit) as error:
            return error
        try:
            fine, coarse = returned if isinstance(returned, tuple | list) else ()
            values = np.array([fine, coarse] if coupled else [fine]).astype(float, casting="same_kind")
            if values.shape[1] == noise.count and values.ndim <= 3 and values.size:
                return values.reshape(len(values), noise.count, -1).transpose(0, 2, 1)
        except (TypeError, ValueError, IndexError):
            pass
        shapes = [np.shape(each) for each in returned] if isinstance(returned, tuple) else type(returned).__name__
        wanted = f"two real arrays (fine, coarse), both ({noise.count},) or both ({noise.count}, quantities)"
        raise InputError("model.sampler", f"on level {level} it must return {wanted}; got {shapes}")

    def _one_by_one(self, level: int, noise: Noise, coupled: bool) -> Floats:
        singles = (dataclasses.replace(noise, first=noise.first + k, count=1) for k in range(noise.count))
        results = [self._attempt(level, each, coupled) for each in singles]
        shape = next((each.shape for each in results if not isinstance(each, BaseException)), (1 + coupled, 1, 1))
        return np.concatenate(
            [np.full(shape, np.nan) if isinstance(each, BaseException) else each for each in results], axis=2
        )

    def _blame(self, level: int, noise: Noise, error: BaseException) -> Floats:
        """The shortest batch that still fails ends with the sample at fault, if the function draws them in order."""
        good, bad = 0, noise.count
        while bad - good > 1:
            middle = (good + bad) // 2
            failed = isinstance(self._attempt(level, dataclasses.replace(noise, count=middle), False), BaseException)
            good, bad = (good, middle) if failed else (middle, bad)
        place = error.__traceback__
        while place and place.tb_next:
            place = place.tb_next
        line = f" at {place.tb_frame.f_code.co_filename}:{place.tb_lineno}" if place else ""
        raise SampleError(
            f"level {level}, sample {noise.first + good}: the sampler raised {type(error).__name__}: {error}{line}. "
            "Mend it, or set method.drop_failed = true, which can bias the result"
        ) from error

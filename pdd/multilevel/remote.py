"""The level sampler of a model on a UM-Bridge server.

UM-Bridge serves a model over HTTP. The model takes a list of input vectors and a table, its config, and returns a list
of output vectors. The level is one entry of the config.
"""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError, SampleError, ServerError, suggest
from solvers.models.custom import BlackBoxSampler, Cost
from solvers.models.sampler import Noise
from solvers.problems.random.inputs import Parameter, RandomInputs

_KEPT = "The samples so far are kept, and the same command goes on from them"

# A message quotes at most so many characters of an answer that is not JSON, of an error, and of a wrong output.
_QUOTED_TEXT = 60
_QUOTED_ERROR = 300
_QUOTED_OUTPUT = 80


@dataclass(frozen=True)
class _Patience:
    """How long to wait for the server, if the user gave no time-out. The values were chosen by trial."""

    # A question about the model gets so many seconds, and an evaluation so many.
    question: float = 10.0
    evaluation: float = 60.0
    # Finer levels take longer, so any call may also take so many times the longest so far.
    times_longest: float = 50


_PATIENCE = _Patience()


@dataclass(frozen=True)
class RemoteModel:
    """A multilevel model on a UM-Bridge server. It needs the extra: pip install "iterpdd[umbridge]".

    Args:
        url: The server's address.
        name: Of its model.
        random: Its inputs, in order. They are cut into vectors of the sizes that the server states.
        config: Sent with every call, with the "level" added. Each sample is evaluated on its level and the one below.
        cost: That of one such pair, as for `Model`.
        timeout: The seconds to wait for one evaluation. The default is 60, or 50 times the longest so far.

    Example:
        pdd.RemoteModel("http://localhost:4242", "forward", random={"load": pdd.Normal(1, 0.1)})
    """

    url: str
    name: str = "forward"
    _: KW_ONLY
    random: Mapping[str, Parameter]
    config: Mapping[str, Any] = field(default_factory=dict)
    cost: Cost = None
    timeout: float | None = None


class _Failed(Exception):
    """The server answered, but the model did not give a value."""


class _Sizes(NamedTuple):
    """The lengths of the model's input vectors, and of its output vectors, on one level."""

    inputs: list[int]
    outputs: list[int]


class RemoteSampler(BlackBoxSampler):
    """Evaluates the server's model once for each value. The quantities are its output vectors, end to end."""

    quasi = True
    # Every sample is a request to the server, so a call holds few: from 1 to 16 times the cost of one on level 0.
    batch_cost = (1.0, 16.0)

    def __init__(self, problem: RemoteModel, refinement: int, drop_failed: bool) -> None:
        super().__init__(problem.cost, refinement)
        self._problem = problem
        self._drop_failed = drop_failed
        self._inputs = RandomInputs(problem.random, ())
        if not isinstance(problem.url, str) or not problem.url.startswith(("http://", "https://")):
            raise InputError("model.url", f'must be an address such as "http://localhost:4242"; got {problem.url!r}')
        if not self._inputs.parameters:
            raise InputError("random", "is missing; give the model's inputs in order, as in load = {normal = [1, 0.1]}")
        if not isinstance(problem.config, Mapping) or "level" in problem.config:
            raise InputError("model.config", 'must be a table without "level", which is added to each call')
        self._timeout = None if problem.timeout is None else checks.positive("model.timeout", problem.timeout)
        self._url = problem.url.rstrip("/")
        self._longest_seconds = 0.0
        self._sizes: dict[int, _Sizes] = {}
        self._client = self._connect()
        self._quantities = sum(self._sizes_on(0).outputs)

    def _connect(self) -> Any:
        """Return UM-Bridge's client for the model. Raise InputError if the server has none that can be evaluated."""
        try:
            import umbridge
        except ImportError:
            raise InputError("model.url", 'needs the UM-Bridge client: pip install "iterpdd[umbridge]"') from None
        name = self._problem.name
        try:
            served = self._ask(lambda: list(umbridge.supported_models(self._url)), _PATIENCE.question)
            if name not in served:
                listed = ", ".join(map(repr, served)) or "none"
                advice = suggest(str(name), served, f"it has {listed}")
                raise InputError("model.name", f"the server has no model {name!r}; {advice}")
            client = self._ask(lambda: umbridge.HTTPModel(self._url, name), _PATIENCE.question)
        except _Failed as failure:
            reason = f"{self._url} does not answer as a UM-Bridge server does ({failure})"
            raise InputError("model.url", reason) from None
        if not client.supports_evaluate():
            raise InputError("model.name", f"the server's model {name!r} does not support Evaluate")
        return client

    def _ask(self, call: Callable[[], Any], usual_seconds: float) -> Any:
        """Return what `call`, a request to the server, returns.

        Raise ServerError if no answer comes, and _Failed if the answer is an error. Unless the user gave a time-out,
        the wait is `usual_seconds`, or longer after slow calls. The client has no time-out of its own, so it runs on a
        thread that can be left behind.
        """
        import requests

        seconds = self._timeout or max(usual_seconds, _PATIENCE.times_longest * self._longest_seconds)
        outcomes: list[Any] = []

        def work() -> None:
            try:
                outcomes.append(call())
            except Exception as error:
                outcomes.append(error)

        begun = time.perf_counter()
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        thread.join(min(seconds, threading.TIMEOUT_MAX))
        if not outcomes:
            reason = f"the server at {self._url} gave no answer in {seconds:.3g} s; raise model.timeout"
            raise ServerError(f"{reason}. {_KEPT}")
        (outcome,) = outcomes
        if isinstance(outcome, requests.ConnectionError | requests.exceptions.ChunkedEncodingError):
            raise ServerError(f"the server at {self._url} cannot be reached; start it, or mend model.url. {_KEPT}")
        if isinstance(outcome, requests.JSONDecodeError):
            raise _Failed(f"its answer was {outcome.doc.strip()[:_QUOTED_TEXT]!r}")
        if isinstance(outcome, Exception):
            raise _Failed(repr(str(outcome)[:_QUOTED_ERROR]))
        self._longest_seconds = max(self._longest_seconds, time.perf_counter() - begun)
        return outcome

    def _config(self, level: int) -> dict[str, Any]:
        return {**self._problem.config, "level": level}

    def _sizes_on(self, level: int) -> _Sizes:
        """Return the sizes that the server states for a level. They are asked for, and checked, once."""
        if level in self._sizes:
            return self._sizes[level]
        sizes = self._ask_for_sizes(level)
        given = len(self._inputs.parameters)
        if sum(sizes.inputs) != given:
            reason = f"has {given} entries, and on level {level} the server's model takes {sizes.inputs}"
            raise InputError("random", reason)
        on_level_0 = self._sizes.get(0, sizes)
        if sum(sizes.outputs) == 0 or sum(sizes.outputs) != sum(on_level_0.outputs):
            raise InputError(
                "model.name",
                f"has outputs of the sizes {sizes.outputs} on level {level}; all levels must give the same, and some",
            )
        self._sizes[level] = sizes
        return sizes

    def _ask_for_sizes(self, level: int) -> _Sizes:
        config = self._config(level)

        def request() -> _Sizes:
            inputs = [int(size) for size in self._client.get_input_sizes(config)]
            outputs = [int(size) for size in self._client.get_output_sizes(config)]
            return _Sizes(inputs, outputs)

        try:
            return self._ask(request, _PATIENCE.question)
        except _Failed as failure:
            raise SampleError(f"level {level}: the server gave no sizes for the config {config} ({failure})") from None

    def coordinates(self, level: int) -> float:
        """Return how many normal numbers one sample takes: one for each random input, on any level."""
        return len(self._inputs.parameters)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Return the values on `level`, and those on the level below if `coupled`, or else None.

        Each is (quantities, samples). Both levels get the same inputs, which are made from the `noise`.
        """
        inputs = self._inputs.values(noise.normals(len(self._inputs.parameters)))
        points = np.array(list(inputs.values())).T
        levels = [level, level - 1] if coupled else [level]
        values = np.empty((len(points), len(levels), self._quantities))
        for row, point in zip(values, points, strict=True):
            row[:] = [self._evaluate(number, point) for number in levels]
        fine = values[:, 0].T
        coarse = values[:, 1].T if coupled else None
        return fine, coarse

    def _evaluate(self, level: int, point: Floats) -> Floats:
        """Return the quantities at a `point` of all inputs. They are NaN for a failure that is to be dropped."""
        sizes = self._sizes_on(level)
        vectors = [vector.tolist() for vector in np.split(point, np.cumsum(sizes.inputs)[:-1])]
        try:
            answer = self._ask(lambda: self._client(vectors, self._config(level)), _PATIENCE.evaluation)
        except _Failed as failure:
            if "InvalidOutput" in str(failure):
                raise _wrong_shape(level, sizes.outputs, str(failure)) from None
            if self._drop_failed:
                return np.full(self._quantities, np.nan)
            raise SampleError(
                f"level {level}: the server's model failed for the inputs {vectors} ({failure}). Mend it, set "
                "method.max_levels if it has no such level, or set method.drop_failed = true, which can bias the result"
            ) from None
        quantities = _end_to_end(answer, sizes.outputs)
        if quantities is None:
            raise _wrong_shape(level, sizes.outputs, repr(answer)[:_QUOTED_OUTPUT])
        return quantities


def _end_to_end(answer: Any, sizes: list[int]) -> Floats | None:
    """Join the vectors of an answer, or return None unless they are numbers and have these `sizes`."""
    try:
        vectors = [np.array(vector, dtype=float) for vector in answer]
    except (TypeError, ValueError):
        return None
    if [vector.shape for vector in vectors] != [(size,) for size in sizes]:
        return None
    return np.concatenate(vectors)


def _wrong_shape(level: int, sizes: list[int], answer: str) -> ServerError:
    return ServerError(
        f"level {level}: the server's model must return vectors of the sizes {sizes}; got {answer}. Mend it. {_KEPT}"
    )

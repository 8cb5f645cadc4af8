"""The level sampler of a model on a UM-Bridge server."""

import contextlib
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError, SampleError, ServerError, suggest
from solvers.models.custom import BlackBoxSampler, Cost
from solvers.models.sampler import Noise
from solvers.problems.random.inputs import Parameter, RandomInputs

# With no time-out given: the seconds for a question about the model, and for an evaluation at least. One may also
# take so many times the longest so far.
_GREETING, _EVALUATION, _PATIENCE = 10.0, 60.0, 50
_KEPT = "The samples so far are kept, and the same command goes on from them"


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


class RemoteSampler(BlackBoxSampler):
    """The quantities are the model's output vectors, end to end."""

    quasi, batch_cost = True, (1.0, 16.0)

    def __init__(self, problem: RemoteModel, refinement: int, drop_failed: bool) -> None:
        super().__init__(problem.cost, refinement)
        self._problem, self._forgiving, self._inputs = problem, drop_failed, RandomInputs(problem.random, ())
        if not isinstance(problem.url, str) or not problem.url.startswith(("http://", "https://")):
            raise InputError("model.url", f'must be an address such as "http://localhost:4242"; got {problem.url!r}')
        if not self._inputs.parameters:
            raise InputError("random", "is missing; give the model's inputs in order, as in load = {normal = [1, 0.1]}")
        if not isinstance(problem.config, Mapping) or "level" in problem.config:
            raise InputError("model.config", 'must be a table without "level", which is added to each call')
        self._timeout = None if problem.timeout is None else checks.positive("model.timeout", problem.timeout)
        self._url, self._longest = problem.url.rstrip("/"), 0.0
        self._sizes: dict[int, tuple[list[int], list[int]]] = {}
        self._client = self._connect()
        self._quantities = sum(self._sizes_on(0)[1])

    def _connect(self) -> Any:
        try:
            import umbridge
        except ImportError:
            raise InputError("model.url", 'needs the UM-Bridge client: pip install "iterpdd[umbridge]"') from None
        try:
            names = self._ask(lambda: list(umbridge.supported_models(self._url)), _GREETING)
            if self._problem.name not in names:
                advice = suggest(str(self._problem.name), names, f"it has {', '.join(map(repr, names)) or 'none'}")
                raise InputError("model.name", f"the server has no model {self._problem.name!r}; {advice}")
            client = self._ask(lambda: umbridge.HTTPModel(self._url, self._problem.name), _GREETING)
        except _Failed as failure:
            raise InputError(
                "model.url", f"{self._url} does not answer as a UM-Bridge server does ({failure})"
            ) from None
        if not client.supports_evaluate():
            raise InputError("model.name", f"the server's model {self._problem.name!r} does not support Evaluate")
        return client

    def _ask(self, call: Callable[[], Any], usual: float) -> Any:
        """The client has no time-out, so it runs on a thread that can be left behind."""
        import requests

        outcome, seconds = list[Any](), self._timeout or max(usual, _PATIENCE * self._longest)

        def work() -> None:
            try:
                outcome.append(call())
            except Exception as error:
                outcome.append(error)

        thread, begun = threading.Thread(target=work, daemon=True), time.perf_counter()
        thread.start()
        thread.join(min(seconds, threading.TIMEOUT_MAX))
        if not outcome:
            raise ServerError(
                f"the server at {self._url} gave no answer in {seconds:.3g} s; raise model.timeout. {_KEPT}"
            )
        if isinstance(outcome[0], requests.ConnectionError | requests.exceptions.ChunkedEncodingError):
            raise ServerError(f"the server at {self._url} cannot be reached; start it, or mend model.url. {_KEPT}")
        if isinstance(outcome[0], requests.JSONDecodeError):
            raise _Failed(f"its answer was {outcome[0].doc.strip()[:60]!r}")
        if isinstance(outcome[0], Exception):
            raise _Failed(f"{str(outcome[0])[:300]!r}")
        self._longest = max(self._longest, time.perf_counter() - begun)
        return outcome[0]

    def _config(self, level: int) -> dict[str, Any]:
        return {**self._problem.config, "level": level}

    def _sizes_on(self, level: int) -> tuple[list[int], list[int]]:
        """Of the input vectors, and of the output vectors."""
        if level not in self._sizes:
            client, config, given = self._client, self._config(level), len(self._inputs.parameters)
            try:
                inputs, outputs = self._ask(
                    lambda: [list(map(int, ask(config))) for ask in (client.get_input_sizes, client.get_output_sizes)],
                    _GREETING,
                )
            except _Failed as failure:
                raise SampleError(
                    f"level {level}: the server gave no sizes for the config {config} ({failure})"
                ) from None
            if sum(inputs) != given:
                raise InputError(
                    "random", f"has {given} entries, and on level {level} the server's model takes {inputs}"
                )
            if not sum(outputs) or sum(outputs) != sum(self._sizes.get(0, (inputs, outputs))[1]):
                raise InputError(
                    "model.name",
                    f"has outputs of the sizes {outputs} on level {level}; all levels must give the same, and some",
                )
            self._sizes[level] = inputs, outputs
        return self._sizes[level]

    def coordinates(self, level: int) -> float:
        return len(self._inputs.parameters)

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        points = np.array(list(self._inputs.values(noise.normals(len(self._inputs.parameters))).values())).T
        values = np.array([[self._evaluate(k, each) for k in [level, level - 1][: 1 + coupled]] for each in points])
        return values[:, 0].T, values[:, 1].T if coupled else None

    def _evaluate(self, level: int, point: Floats) -> Floats:
        inputs, outputs = self._sizes_on(level)
        vectors = [each.tolist() for each in np.split(point, np.cumsum(inputs)[:-1])]
        try:
            answer = self._ask(lambda: self._client(vectors, self._config(level)), _EVALUATION)
        except _Failed as failure:
            if "InvalidOutput" in str(failure):
                raise self._wrong_shape(level, outputs, str(failure)) from None
            if self._forgiving:
                return np.full(self._quantities, np.nan)
            raise SampleError(
                f"level {level}: the server's model failed for the inputs {vectors} ({failure}). Mend it, set "
                "method.max_levels if it has no such level, or set method.drop_failed = true, which can bias the result"
            ) from None
        with contextlib.suppress(TypeError, ValueError):
            found: Sequence[Floats] = [np.array(each, dtype=float) for each in answer]
            if [each.shape for each in found] == [(size,) for size in outputs]:
                return np.concatenate(found)
        raise self._wrong_shape(level, outputs, f"{answer!r:.80}")

    def _wrong_shape(self, level: int, sizes: list[int], found: str) -> ServerError:
        return ServerError(
            f"level {level}: the server's model must return vectors of the sizes {sizes}; got {found}. Mend it. {_KEPT}"
        )

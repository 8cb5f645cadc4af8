"""A model behind UM-Bridge's own server, on loopback."""

import math
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import pdd
from tests.accuracy import assert_accurate

# y' = a y up to time 1, by Euler's method. The file `fault` says how it misbehaves once it has served 150 calls.
SERVER = """
import functools, os, pathlib, sys, time
import aiohttp.web, umbridge

class Growth(umbridge.Model):
    calls = 0

    def get_input_sizes(self, config): return [1, 1]
    def get_output_sizes(self, config): return [2]
    def supports_evaluate(self): return True

    def __call__(self, parameters, config):
        self.calls += 1
        fault = pathlib.Path("fault").read_text() if self.calls > 150 else ""
        if fault == "down": os._exit(0)
        if fault == "slow": time.sleep(3)
        if fault == "raises": raise ZeroDivisionError
        (rate,), (start,), steps = *parameters, config.get("steps", 1) * 2 ** config["level"]
        return [[start * (1 + rate / steps) ** steps, rate] + [0] * (fault == "shape")]

aiohttp.web.run_app = functools.partial(aiohttp.web.run_app, host="127.0.0.1")
umbridge.serve_models([Growth("growth")], int(sys.argv[1]))
"""
CASE = """
kind = "model"
tolerance = 0.06
random = {rate = {uniform = [0, 1]}, start = {normal = [1, 0.1]}}
model = {url = "URL", name = "growth", config = {steps = 4}}
"""
INPUTS = {"rate": pdd.Uniform(0, 1), "start": pdd.Normal(1, 0.1)}


@pytest.fixture
def serve(tmp_path):
    """Starts a server, writes the case for it, and returns its address."""
    servers = []

    def start(fault=""):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        (tmp_path / "fault").write_text(fault)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        servers.append(subprocess.Popen([sys.executable, "-c", SERVER, str(port)], cwd=tmp_path, **quiet))
        while True:
            assert servers[-1].poll() is None
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.05)
        (tmp_path / "case.toml").write_text(CASE.replace("URL", url := f"http://127.0.0.1:{port}"))
        return url

    yield start
    for server in servers:
        server.kill()
        server.wait()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mlmc", "mlqmc"])
def test_the_answer_is_that_of_the_finest_model(serve, estimator):
    """A copy of the model in this process gives the same numbers, and is quick enough to try many seeds."""

    def sample(level, points):
        (rate, start), steps = points.T, 4 * 2**level
        return tuple(np.c_[start * (1 + rate / each) ** each, rate] for each in (steps, steps / 2))

    local = pdd.Model(sample, random=INPUTS)
    assert_accurate(local, 0.02, [math.e - 1, 0.5], estimator=estimator)
    model = pdd.RemoteModel(serve(), "growth", random=INPUTS, config={"steps": 4})
    result = pdd.solve(model, 0.06, estimator=estimator)
    assert result.converged
    assert result.estimate == pytest.approx(pdd.solve(local, 0.06, estimator=estimator).estimate, rel=1e-12)
    assert all(0 < row["mean"] < 0.1 and row["variance"] < 0.01 for row in result.summary["levels"][1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [("down", "cannot be reached"), ("slow", "gave no answer in 1 s"), ("shape", "vectors of the sizes [2]")],
)
def test_a_fault_is_named_and_the_samples_so_far_are_kept(serve, command, tmp_path, fault, message):
    serve(fault)
    failed = command("run", "case.toml", "-o", "out", "--set", "model.timeout=1", ranks=2)
    assert (failed.returncode, failed.stderr.count(message), "Traceback" in failed.stderr) == (1, 1, False)
    serve()
    assert "resuming" in command("run", "case.toml", "-o", "out").stdout
    assert list(pdd.load(tmp_path / "out").estimate) == list(pdd.solve(tmp_path / "case.toml").estimate)


def test_what_does_not_fit_the_server_is_refused(serve):
    url = serve("raises")
    with pytest.raises(pdd.InputError, match="did you mean 'growth'"):
        pdd.solve(pdd.RemoteModel(url, "grwth", random=INPUTS), 0.1)
    with pytest.raises(pdd.InputError, match=r"has 1 entries.*takes \[1, 1\]"):
        pdd.solve(pdd.RemoteModel(url, "growth", random={"rate": INPUTS["rate"]}), 0.1)
    with pytest.raises(pdd.SampleError, match="model failed for the inputs"):
        pdd.solve(pdd.RemoteModel(url, "growth", random=INPUTS), 0.01)

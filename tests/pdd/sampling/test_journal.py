"""When a driver that stores its whole state is asked for it, and when it is stopped. The clock is the test's."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from pdd.sampling import journal, pacing, signals
from pdd.sampling.journal import Journal, JournalEntry, Stopped


class Driver:
    """Each step takes `step_seconds` and ends at a resting point. Stating the state takes `gather_seconds`."""

    def __init__(self, monkeypatch):
        self.now = 0.0
        self.done = 0
        self.written = []
        self.stops = []
        clock = SimpleNamespace(perf_counter=lambda: self.now)
        monkeypatch.setattr(pacing, "time", clock)
        monkeypatch.setattr(journal, "time", clock)
        monkeypatch.setattr(signals, "_received", [])

    def open(self, gather_seconds=0.0, entries=(), **limits):
        self.gather_seconds = gather_seconds
        self.journal = Journal(
            entries,
            lambda entries: self.written.append(entries[-1].done),
            stopping=lambda *verdict: self.stops.append(verdict),
            **limits,
        )

    def state(self):
        self.now += self.gather_seconds
        self.journal.check(None)  # as the pool would, while it gathers
        return JournalEntry("key", self.done, False, b"")

    def work(self, seconds, signalled=None):
        for _ in range(math.ceil(seconds * 8)):
            self.now += 1 / 8
            self.journal.check(signalled)

    def steps(self, count, step_seconds=0.125, signalled=None):
        for _ in range(count):
            self.work(step_seconds, signalled)
            self.done += 1
            self.journal.keep(self.state)


@pytest.fixture
def driver(monkeypatch):
    return Driver(monkeypatch)


def test_gathering_the_state_counts_toward_the_cost_of_checkpoints(driver):
    driver.open(gather_seconds=1)
    driver.steps(8000)
    assert 0.025 < len(driver.written) / driver.now < 0.031


def test_a_costly_state_is_still_kept_as_often_as_asked(driver):
    driver.open(gather_seconds=1, every=5)
    driver.steps(100, step_seconds=1)
    assert np.diff(driver.written).max() == 6


@pytest.mark.parametrize("on_rank_0", [True, False])
def test_a_signal_stops_the_driver_at_its_next_resting_point_with_all_its_work(driver, on_rank_0):
    driver.open(gather_seconds=1)
    driver.steps(20)
    assert not driver.journal.due()
    if on_rank_0:
        signals._received.append("SIGUSR1")
    with pytest.raises(Stopped, match="SIGUSR1"):
        driver.steps(5, step_seconds=3, signalled=None if on_rank_0 else "SIGUSR1")
    assert (driver.done, driver.written[-1], driver.stops) == (21, 21, [("SIGUSR1", True)])


@pytest.mark.parametrize(("received", "steps_before", "seconds"), [(1, 1, 10), (2, 1, 0), (1, 0, 0)])
def test_a_driver_far_from_a_resting_point_is_stopped_on_the_way(driver, received, steps_before, seconds):
    driver.open()
    driver.steps(steps_before)
    signals._received.extend(["SIGINT"] * received)
    signalled_at = driver.now
    with pytest.raises(Stopped):
        driver.work(100)
    assert driver.now - signalled_at == pytest.approx(seconds, abs=0.3)


@pytest.mark.parametrize("step_seconds", [0.125, 1, 7])
def test_the_deadline_is_met_and_no_step_is_lost(driver, step_seconds):
    driver.open(gather_seconds=1, deadline=25)
    with pytest.raises(Stopped, match="the time limit"):
        driver.steps(1000, step_seconds)
    assert 21 < driver.now < 25
    assert (driver.done - driver.written[-1]) * step_seconds <= 1  # or no more than the cost of keeping it


def test_under_a_deadline_the_first_step_is_kept_however_short(driver):
    driver.open(gather_seconds=1, deadline=25)
    driver.journal.keep(driver.state)
    driver.steps(1)
    with pytest.raises(Stopped):
        driver.work(100)
    assert driver.stops == [("the time limit", True)]


@pytest.mark.parametrize("done", [0, 3])
def test_stating_the_state_that_the_run_began_with_is_no_progress(driver, done):
    driver.done = done
    driver.open(entries=[JournalEntry("key", done, False, b"")] if done else [], deadline=5)
    driver.journal.keep(driver.state)
    with pytest.raises(Stopped):
        driver.work(100)
    assert driver.stops == [("the time limit", False)]


@pytest.mark.parametrize("items", [0, 1])
def test_one_item_of_a_loop_is_progress(driver, items):
    driver.open(deadline=5)
    driver.journal.begin([np.zeros(2)], [np.ones(1)])
    for _ in range(items):
        driver.journal.advance()
    with pytest.raises(Stopped):
        driver.work(100)
    assert driver.stops == [("the time limit", items > 0)]

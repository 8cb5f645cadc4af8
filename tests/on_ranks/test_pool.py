import time

import numpy as np
import pytest

import pdd
from pdd.sampling.launch import launch
from tests.references.manufactured import DISC

pytestmark = [pytest.mark.mpi(min_size=3), pytest.mark.timeout(120, method="thread")]


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


# Methods travel by name, so they live in a module that every rank can import.
def nap(mailbox, seconds):
    time.sleep(seconds)
    return mailbox.rank, seconds


def pass_on(mailbox):
    mailbox.send((mailbox.rank + 1) % mailbox.size, "parcel", np.full(1_000_000, mailbox.rank))
    return int(mailbox.receive((mailbox.rank - 1) % mailbox.size, "parcel").mean())


def fail(mailbox, rank):
    """The others wait for its mail, and it leaves theirs lying."""
    if mailbox.rank == rank:
        raise ZeroDivisionError(f"at {rank}")
    return pass_on(mailbox), pass_on(mailbox)


def spin(mailbox, seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def relay(mailbox, seconds):
    if mailbox.rank:
        mailbox.receive(mailbox.rank - 1, "baton")
    spin(mailbox, seconds)
    if mailbox.rank + 1 < mailbox.size:
        mailbox.send(mailbox.rank + 1, "baton", None)


def ends(mailbox, values):
    return len(values), int(values[-1])


def huge(mailbox, size):
    values = np.zeros(size, np.uint8)
    values[-1] = 7
    return values


def fail_unpicklably(mailbox, task):
    if task == 7:
        raise ValueError("the seventh", lambda: 0)


def test_uneven_tasks_come_back_in_order_and_every_rank_works(comm):
    tasks = [0.05 if k % 7 == 0 else 0.002 for k in range(60)]
    results = launch(lambda mailbox: mailbox, lambda pool: list(pool.map(nap, tasks)))
    assert [seconds for _, seconds in results] == tasks
    assert {rank for rank, _ in results} == set(range(comm.size))


def test_large_mail_goes_round_a_ring(comm):
    found = launch(lambda mailbox: mailbox, lambda pool: pool.each(pass_on))
    assert found == [(rank - 1) % comm.size for rank in range(comm.size)]


def test_a_message_over_two_gibibytes():
    size = 2**31 + 5
    assert launch(lambda mailbox: mailbox, lambda pool: ends(None, pool.at([1], huge, [size])[0])) == (size, 7)


def test_long_orders_are_broadcast_whole(comm):
    def driver(pool):
        return [pool.each(ends, each) for each in (huge(None, 10**6), list(range(5000)))]

    assert launch(lambda mailbox: mailbox, driver) == [[(10**6, 7)] * comm.size, [(5000, 4999)] * comm.size]


def test_the_critical_path_is_the_longest_chain_of_work(comm):
    def driver(pool):
        times = [pool.clock.now()]
        for method in (spin, relay):
            pool.run(method, 0.2)
            times.append(pool.clock.now())
        return np.diff(times)

    assert launch(lambda mailbox: mailbox, driver) == pytest.approx([0.2, 0.2 * comm.size], rel=0.2)


def test_the_pool_goes_on_after_an_error_that_left_mail_lying(comm):
    def driver(pool):
        with pytest.raises(ZeroDivisionError):
            pool.run(fail, 1)
        return pool.each(pass_on)

    assert launch(lambda mailbox: mailbox, driver) == [(rank - 1) % comm.size for rank in range(comm.size)]


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_an_exception_on_one_rank_is_raised_on_all(rank):
    with pytest.raises(ZeroDivisionError, match=f"at {rank}"):
        launch(lambda mailbox: mailbox, lambda pool: pool.each(fail, rank))


def test_exceptions_while_starting_driving_and_mapping_reach_all():
    with pytest.raises(ZeroDivisionError):
        launch(lambda mailbox: 1 / (mailbox.rank - 1) and mailbox, lambda pool: pool.each(pass_on))
    with pytest.raises(KeyError):
        launch(lambda mailbox: mailbox, lambda pool: (pool.each(pass_on), {}["missing"]))
    with pytest.raises((RuntimeError, ValueError), match="the seventh"):
        launch(lambda mailbox: mailbox, lambda pool: list(pool.map(fail_unpicklably, range(100))))


@pytest.mark.parametrize(
    "options",
    [
        {"subdomains": (4, 3)},
        {"walks": "free"},
        {"subdomains": (2, 1)},
        {"subdomains": (9, 7), "control": "direct"},
        {"subdomains": (9, 7)},
    ],
)
def test_any_communicator_gives_the_same_bits(comm, options):
    x = np.linspace(0.3, 1.7, 50)
    together = DISC.solve(1e-4, **options)
    apart = DISC.solve(1e-4, **options, comm=comm.Split(comm.rank == 0))
    assert together.summary["ranks"] == comm.size
    assert apart.summary["ranks"] == (1 if comm.rank == 0 else comm.size - 1)
    assert together.summary["rounds"] == apart.summary["rounds"]
    np.testing.assert_array_equal(together(x, x), apart(x, x))


def test_a_function_that_fails_on_one_rank_is_reported_on_all(comm):
    problem = pdd.Elliptic(DISC.domain, f=lambda x, y: x / (comm.rank != 2 or None), boundary=pdd.Dirichlet(0))
    with pytest.raises(pdd.InputError, match=r"equation\.f: the function failed with TypeError"):
        pdd.solve(problem, 1e-3)

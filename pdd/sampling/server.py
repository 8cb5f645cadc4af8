"""One rank's side of the pool: it holds the rank's worker, and carries out the orders of rank 0 on it.

A *worker* is any object, and an *order* is one call of a method on it. Rank 0 runs the *driver*, the serial code
that gives the orders through the *pool*. The replies to an order for all ranks are combined up a *tree* of the
ranks.
"""

import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pdd.sampling import signals
from pdd.sampling.ranks.mail import Abandoned, Mailbox
from pdd.sampling.ranks.transport import Message, Transport

_NOT_MADE = object()  # stands for the worker until it is made; None is a valid worker


@dataclass(frozen=True)
class Order:
    """An order to call `method(worker, *arguments)`.

    If it is for all ranks, `combine` makes one value from the values of consecutive ranks.
    """

    method: Callable[..., Any]
    arguments: tuple[Any, ...]
    combine: Callable[[list[Any]], Any] | None = None


@dataclass(frozen=True)
class Reply:
    """The value or the error of an order, from one rank or from several together.

    It also reports the name of any signal that those ranks have caught, and all that they have sent so far.
    """

    value: Any = None
    error: BaseException | None = None
    signalled: str | None = None
    messages_sent: int = 0
    bytes_sent: int = 0

    def unwrap(self) -> Any:
        """Return the value, or raise the error."""
        if self.error is not None:
            raise self.error
        return self.value


def portable(error: BaseException, transport: Transport) -> BaseException:
    """Return the error in a form that survives the trip to another rank, with its traceback as a note."""
    if transport.size == 1:
        return error
    has_travelled = any(note.startswith("On rank") for note in getattr(error, "__notes__", ()))
    if not has_travelled:
        error.add_note(f"On rank {transport.rank}:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError("".join(traceback.format_exception_only(error)))
    return error


class RankServer:
    """Carries out orders on one rank's worker, which it makes with `make_worker(mailbox)` at the first order.

    Attributes:
        working_seconds: The processor time that the worker's methods have taken.
    """

    def __init__(self, transport: Transport, make_worker: Callable[[Mailbox], Any]) -> None:
        self.transport = transport
        self.mailbox = Mailbox(transport)
        self.working_seconds = 0.0
        self._make_worker = make_worker
        self._worker: Any = _NOT_MADE

    def execute(self, order: Order) -> Reply:
        """Carry out an order on this rank. An error is returned in the reply, and not raised."""
        transport = self.transport
        try:
            if self._worker is _NOT_MADE:
                self._worker = self._make_worker(self.mailbox)
            begun = transport.clock.own()
            value = order.method(self._worker, *order.arguments)
            self.working_seconds += transport.clock.own() - begun
        except (Exception, SystemExit, Abandoned) as error:
            return Reply(error=portable(error, transport))
        return Reply(
            value, signalled=signals.received(), messages_sent=transport.messages_sent, bytes_sent=transport.bytes_sent
        )

    def execute_together(self, order: Order) -> Reply:
        """Carry out an order that every rank has.

        Return the combined reply of this rank and all below it in the tree, which is also sent to its parent.
        """
        mailbox = self.mailbox
        mailbox.next_order()
        reply = self.execute(order)
        if reply.error is not None:
            mailbox.fail()
        if mailbox.children:
            from_children = [mailbox.receive(child, "reply", in_any_case=True) for child in mailbox.children]
            reply = _combined(order, [reply, *from_children])
        if mailbox.parent is not None:
            mailbox.send(mailbox.parent, "reply", reply)
        return reply

    def serve(self) -> Reply:
        """Carry out orders on a rank other than 0, until rank 0 broadcasts the driver's outcome. Return that."""
        transport = self.transport
        mailbox = self.mailbox
        while True:
            arrival = transport.wait(lambda: mailbox.has_direct() or transport.heard())
            if isinstance(arrival, Message):  # a broadcast
                transport.clock.follow(arrival.sent, arrival.cost)
                if isinstance(arrival.value, Reply):
                    return arrival.value
                self.execute_together(arrival.value)
            else:
                _, order = mailbox.receive_direct()
                mailbox.send_direct(0, self.execute(order))


def _combined(order: Order, replies: list[Reply]) -> Reply:
    """Make one reply from those of consecutive ranks.

    If any failed, the reply holds the first error. `Abandoned` only follows from another rank's failure, so any
    other error comes before it.
    """
    errors = [reply.error for reply in replies if reply.error is not None]
    if errors:
        causes = [error for error in errors if not isinstance(error, Abandoned)]
        return Reply(error=causes[0] if causes else errors[0])
    assert order.combine is not None
    return Reply(
        order.combine([reply.value for reply in replies]),
        signalled=next((reply.signalled for reply in replies if reply.signalled), None),
        messages_sent=sum(reply.messages_sent for reply in replies),
        bytes_sent=sum(reply.bytes_sent for reply in replies),
    )

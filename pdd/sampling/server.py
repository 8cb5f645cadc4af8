"""One rank's worker, and how it carries out the orders of rank 0."""

import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pdd.sampling import signals
from pdd.sampling.ranks.mail import Abandoned, Mailbox
from pdd.sampling.ranks.transport import Message, Transport

_NOT_MADE = object()


@dataclass(frozen=True)
class Order:
    """Call `method` on the worker, with these `arguments`. If every rank does, `combine` makes one value of those of
    a run of ranks."""

    method: Callable[..., Any]
    arguments: tuple[Any, ...]
    combine: Callable[[list[Any]], Any] | None = None


@dataclass(frozen=True)
class Reply:
    """Of one rank, or of a run of ranks. `sent` are their messages and bytes so far."""

    value: Any = None
    error: BaseException | None = None
    signalled: str | None = None
    sent: tuple[int, ...] = (0, 0)

    def unwrap(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


def portable(error: BaseException, transport: Transport) -> BaseException:
    """The error with its traceback as a note, in a form that survives the trip to another rank."""
    if transport.size == 1:
        return error
    if not any(note.startswith("On rank") for note in getattr(error, "__notes__", ())):
        error.add_note(f"On rank {transport.rank}:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError("".join(traceback.format_exception_only(error)))
    return error


class RankServer:
    """The worker is made when it is first needed. `working` is the processor time that its methods have taken."""

    def __init__(self, transport: Transport, make_worker: Callable[[Mailbox], Any]) -> None:
        self.transport, self.mailbox, self._make_worker = transport, Mailbox(transport), make_worker
        self._worker: Any = _NOT_MADE
        self.working = 0.0

    def execute(self, order: Order) -> Reply:
        try:
            if self._worker is _NOT_MADE:
                self._worker = self._make_worker(self.mailbox)
            begun = self.transport.clock.own()
            value = order.method(self._worker, *order.arguments)
            self.working += self.transport.clock.own() - begun
        except (Exception, SystemExit, Abandoned) as error:
            return Reply(error=portable(error, self.transport))
        return Reply(value, None, signals.received(), tuple(self.transport.sent))

    def execute_together(self, order: Order) -> Reply:
        """On every rank. Returns the reply of this rank's branch of the tree, which its parent gets too."""
        mailbox = self.mailbox
        mailbox.next_order()
        if (reply := self.execute(order)).error is not None:
            mailbox.fail()
        if mailbox.children:
            reply = self._combined(order, [reply, *(mailbox.receive(each, "reply", True) for each in mailbox.children)])
        if mailbox.parent is not None:
            mailbox.send(mailbox.parent, "reply", reply)
        return reply

    def _combined(self, order: Order, replies: list[Reply]) -> Reply:
        """Of errors, the first that is a cause and not an effect."""
        if errors := [each.error for each in replies if each.error is not None]:
            return Reply(error=min(errors, key=lambda each: isinstance(each, Abandoned)))
        assert order.combine is not None
        signalled = next(filter(None, (each.signalled for each in replies)), None)
        sent = tuple(map(sum, zip(*(each.sent for each in replies), strict=True)))
        return Reply(order.combine([each.value for each in replies]), None, signalled, sent)

    def serve(self) -> Reply:
        """On the other ranks, until rank 0 broadcasts the outcome."""
        transport, mailbox = self.transport, self.mailbox
        while True:
            found = transport.wait(lambda: mailbox.has_direct() or transport.heard())
            if not isinstance(found, Message):
                mailbox.send_direct(0, self.execute(mailbox.receive_direct()[1]))
                continue
            transport.clock.follow(found.sent, found.cost)
            if isinstance(found.value, Reply):
                return found.value
            self.execute_together(found.value)

"""The latest calls to all servers, and their answers, as the topics show them.

This is what makes asking again safe: an event that is in the topic already is not sent twice.
"""

import asyncio
import math
import time
from collections import Counter, OrderedDict
from dataclasses import dataclass, field
from typing import NamedTuple

from shadowprice.records.outputs import Decision, Rejected
from shadowprice.serve.events import Posted

# An answer is remembered for so many seconds, and a server that starts reads that far back.
RECALL_SECONDS, MOST_CALLS = 600, 200_000
# An event's kind, key and id.
_Name = tuple[str, str, str | None]


class Place(NamedTuple):
    """Where an event lies in the topic, as a rejected record names it."""

    source: str
    line: int


# An event that gets no decision is answered by its place. Text says why it could not be written.
Answer = Decision | Rejected | Place | str


@dataclass(slots=True, eq=False)
class Call:
    posted: Posted
    place: Place | None = None
    answer: Answer | None = None
    # Whether its job has ended, so that the same request would be a new one.
    is_released: bool = False
    # The call before it with the same name, until this one is answered.
    earlier: "Call | None" = None
    waiters: list[asyncio.Future[Answer]] = field(default_factory=list)
    answered_at: float = math.inf

    def is_over(self) -> bool:
        """Whether the same event would now be a new one, as it is if this one took no effect."""
        if self.answer is None:
            return False
        is_old = time.monotonic() - self.answered_at > RECALL_SECONDS
        return is_old or self.is_released or isinstance(self.answer, str | Rejected)


class Calls:
    def __init__(self) -> None:
        self._latest: OrderedDict[_Name, Call] = OrderedDict()
        self._by_place: dict[Place, Call] = {}
        # By key, how many requests have no answer. Other keys' decisions need not be decoded.
        self._awaited: Counter[bytes] = Counter()

    def find(self, posted: Posted) -> Call | None:
        """The latest call with that name, whatever it said."""
        return self._latest.get(_name_of(posted))

    def open(self, posted: Posted) -> Call:
        name = _name_of(posted)
        call = self._latest[name] = Call(posted, earlier=self._latest.pop(name, None))
        self._awaited[posted.key.encode()] += 1
        if len(self._latest) > MOST_CALLS:
            oldest: Call | None = self._latest.popitem(last=False)[1]
            while oldest:
                self._close(oldest, "too many calls have come since")
                oldest = oldest.earlier
        return call

    def awaits(self, key: bytes | None) -> bool:
        return key in self._awaited

    def on_request(self, posted: Posted, place: Place) -> None:
        """A server has written this event."""
        call = self.find(posted)
        # One that this server has sent has no place yet, though it may have its decision.
        if not call or call.posted != posted or call.place or isinstance(call.answer, str):
            call = self.open(posted)
        call.place = place
        if call.answer is None:
            self._by_place[place] = call
        if not posted.is_decided:
            self._close(call, place)
        if ended := self._latest.get(("request", posted.key, posted.ends)):
            ended.is_released = True

    def on_decision(self, decision: Decision) -> bool:
        """Returns whether it answers a call. A key's decisions come in its requests' order."""
        call = self._latest.get(
            ("quote" if decision.quote else "request", decision.key, decision.id)
        )
        first_open = None
        while call:
            if call.answer == decision:
                # The job is repeating itself, after a crash.
                return True
            first_open, call = call if call.answer is None else first_open, call.earlier
        if first_open:
            self._close(first_open, decision)
        return first_open is not None

    def on_rejected(self, rejected: Rejected) -> bool:
        if call := self._by_place.get(Place(rejected.source, rejected.line)):
            self._close(call, rejected)
        return call is not None

    def on_failure(self, call: Call, cause: Rejected | str) -> None:
        if call.place is None:
            self._close(call, cause)

    def _close(self, call: Call, answer: Answer) -> None:
        if call.answer is not None:
            return
        call.answer, call.answered_at, key = answer, time.monotonic(), call.posted.key.encode()
        if call.earlier and call.earlier.answer is not None:
            call.earlier = None
        if call.place:
            del self._by_place[call.place]
        self._awaited[key] -= 1
        if not self._awaited[key]:
            del self._awaited[key]
        for waiter in call.waiters:
            if not waiter.done():
                waiter.set_result(answer)


def _name_of(posted: Posted) -> _Name:
    return posted.kind, posted.key, posted.id

"""Says whether an event with a seq is a copy, and if it is not, which count it belongs to."""

from typing import NamedTuple

from shadowprice.core.menu import NO_TIME
from shadowprice.ledger.ordering.counts import Count
from shadowprice.ledger.ordering.marks import OPENING, Marks

# A later count that has had so many events is a producer's new run, and no lone reuse of a seq. A
# producer that starts again gets that far on the marks that are kept of its old run's opening.
_A_RUN = OPENING // 4
# In place of `skipped`: sorting has found that a log has an earlier, different event with this seq.
ANOTHER = -1


class Event(NamedTuple):
    """`ticket` says where it is kept. The next fields are those of `progress.HELD`."""

    ticket: int
    count_number: int
    seq: int
    mark: int
    arrival: float
    content: int
    generation: int
    time: int
    # Whether it is known to be no copy of an event whose mark is forgotten.
    is_new: bool = False


def is_copy(
    event: Event, holders: list[Count], free: list[Count], marks: Marks, in_hand: list[int]
) -> bool:
    """`holders` are its generation's counts that have had its seq, and `free` are the others.

    `in_hand` has the marks of those events with its seq that have not been acted on yet. An event
    that cannot be told from a copy is taken for one, so that nothing is charged twice.
    """
    known = marks.of_seq(event.generation, event.seq) + in_hand
    if event.mark in known:
        return True
    if event.is_new:
        return False
    if not event.mark:
        return len(known) < len(holders)
    if not marks.partial or len(known) >= sum(count.marked > 0 for count in holders):
        return False
    # The marks are forgotten. But a copy is no later than its count, and no part of a later run.
    if all(NO_TIME < count.latest < event.time for count in holders):
        return False
    return not any(
        count.number > max(one.number for one in holders)
        and count.events >= _A_RUN
        and event.seq >= count.lowest
        and not NO_TIME < event.time < min(count.earliest, count.latest)
        for count in free
    )


def nearest(free: list[Count], seq: int, first_seq: int) -> Count:
    """The count whose turn is nearest this seq. Of equals, the latest that began at the start."""
    if len(free) == 1:
        return free[0]
    return min(free, key=lambda one: (abs(seq - one.next_seq), one.lowest > first_seq, -one.number))

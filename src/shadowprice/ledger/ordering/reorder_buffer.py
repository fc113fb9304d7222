"""Takes events that have seqs one by one, and holds those that are early for a bounded time."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from shadowprice.config.settings import Order
from shadowprice.core.feasible import VOID
from shadowprice.ledger.ordering.counts import Count
from shadowprice.ledger.ordering.marks import marks_of
from shadowprice.ledger.ordering.placing import ANOTHER, Event, is_copy, nearest
from shadowprice.ledger.ordering.progress import MOST_COUNTS, Progress, Turn
from shadowprice.ledger.ordering.waiting import Bag, Waiting
from shadowprice.records.block import Block
from shadowprice.records.block_to_json import event_to_json
from shadowprice.records.outputs import Rejected
from shadowprice.records.rejects import reject_event

# A decision reports no more skipped seqs than this, so that sums of them cannot overflow.
MOST_SKIPPED = 2**53

Items = Iterator[Turn | Rejected]
# It is told a count's number, and the seq below which its gaps are about to be given up.
NoteSkip = Callable[[int, int], None]


class ReorderBuffer:
    """For one arrival or alarm. Its generators yield rejected records, and events in their turn.

    `is_joining` says whether a count's first seqs lie before the key's state began. `name` is
    called with a count and the position of its first event.
    """

    def __init__(
        self,
        key: str,
        order: Order,
        progress: Progress,
        bag: Bag,
        is_joining: Callable[[Count], bool],
        name: Callable[[Count, str], None],
    ) -> None:
        self._key, self._order, self._progress = key, order, progress
        self._is_joining, self._name = is_joining, name
        self._counts = {count.number: count for count in progress.counts}
        self._by_generation: defaultdict[int, list[Count]] = defaultdict(list)
        for count in progress.counts:
            if count.source is None:
                self._by_generation[count.generation].append(count)
        self._waiting = Waiting(progress, bag)
        # The next turn: its events by count and seq, what each skipped, its counts, and if it is
        # late.
        self._ready: dict[tuple[int, int], Event] = {}
        self._skipped: list[int] = []
        self._ready_counts: dict[int, Count] = {}
        self._late = False

    def accept(self, block: Block, now: float, *, live: bool, has_past: bool) -> Items:
        """Unless they are `live`, none waits. A log that `has_past` cannot show that one is new."""
        first_ticket, marks = self._waiting.arrive(block), marks_of(block).tolist()
        fields = block.events[["generation", "seq", "time", "skipped"]].tolist()
        contents = checksums(self._key, block)
        for row, (generation, seq, time, sign) in enumerate(fields):
            ticket, is_new = first_ticket + row, sign == ANOTHER and not has_past
            event = Event(ticket, -1, seq, marks[row], now, contents[row], generation, time, is_new)
            yield from self._offer(event, waits=live)
        yield from self._flush()
        self._waiting.store()

    def give_up(self, arrived_by: float, joining_by: float, note: NoteSkip | None) -> Items:
        """Skip each gap that holds up an event which had arrived by the first time.

        A count that is joining begins at its lowest seq, if an event had arrived by the second.
        """
        for number in self._waiting.counts():
            count, own = self._counts[number], self._waiting.of(number)
            due = [one for one in own if one.arrival <= arrived_by]
            if self._is_joining(count) and min(one.arrival for one in own) <= joining_by:
                due += [one for one in own if one.content][:1] or own
            last = max((one.seq for one in due if one.content), default=-1)
            if note and last >= 0:
                note(number, last)
            yield from self._release(count, last)
            # A bad record alone is not worth a skip.
            for seq in sorted({one.seq for one in due if one.seq >= count.next_seq}):
                for event in self._waiting.pop(number, seq):
                    if event.content:
                        self._waiting.add(event)
        yield from self._flush()
        self._waiting.store()

    def skip(self, number: int, last: int) -> Items:
        """Do again what `give_up` has noted."""
        if number in self._waiting.counts():
            yield from self._release(self._counts[number], last)
        yield from self._flush()
        self._waiting.store()

    def _offer(self, event: Event, *, waits: bool) -> Items:
        seq, counts = event.seq, self._by_generation[event.generation]
        holders: list[Count] = []
        free: list[Count] = []
        in_hand: list[int] = []
        for count in counts:
            ready = self._ready.get((count.number, seq))
            twins = [ready] if ready else self._waiting.of(count.number, seq)
            if event.content and any(one.content == event.content for one in twins):
                yield self._duplicate(event)
                return
            # Its seq is free after all if the first turns out not to be valid.
            if event.content and ready:
                yield from self._flush()
                yield from self._offer(event, waits=waits)
                return
            if event.content and any(not one.content or one.mark == event.mark for one in twins):
                self._waiting.add(event._replace(count_number=count.number))
                yield from self._make_room(count)
                return
            in_hand += [one.mark for one in twins if one.mark]
            (holders if twins or count.has(seq) else free).append(count)
        if not event.content:
            free = [count for count in free if seq >= count.next_seq]
            if counts and not free:
                return
        elif holders and is_copy(event, holders, free, self._progress.marks, in_hand):
            yield self._duplicate(event)
            return
        count = nearest(free or [self._open(event.generation)], seq, self._order.first_seq)
        count.note(1, seq, event.time, event.time)
        event = event._replace(count_number=count.number)
        if seq > count.next_seq and waits:
            self._waiting.add(event)
            yield from self._make_room(count)
        else:
            # In a log, a seq that is used again says nothing of those before it.
            yield from self._take(event, count, joining=bool(holders) and not count.named)
            yield from self._release(count, -1)

    def _open(self, generation: int) -> Count:
        count = self._progress.open(generation, self._order.first_seq)
        self._counts[count.number] = count
        self._by_generation[generation].append(count)
        if len(own := self._by_generation[generation]) > MOST_COUNTS:
            del own[0]
        return count

    def _duplicate(self, event: Event) -> Rejected:
        self._progress.duplicates += 1
        detail = (
            f"seq {event.seq} of this key came before, and nothing shows that this is another "
            "event; if its producer's seqs start again, have it send a new generation"
        )
        return reject_event(
            self._waiting.block_of([event.ticket]), self._key, 0, "duplicate", detail
        )

    def _make_room(self, count: Count) -> Items:
        """If too many events or counts wait, the lowest seq of the count in hand stops waiting."""
        if self._waiting.is_crowded(self._order.max_buffer, MOST_COUNTS):
            yield from self._release(count, self._waiting.lowest(count.number) or 0)

    def _release(self, count: Count, last: int) -> Items:
        """Take the count's waiting events up to seq `last`, and those that follow with no gap."""
        lowest = self._waiting.lowest
        while (seq := lowest(count.number)) is not None and seq <= max(last, count.next_seq):
            first, *others = self._waiting.pop(count.number, seq)
            yield from self._take(first, count, joining=self._is_joining(count))
            for other in others:
                yield from self._flush()
                yield from self._offer(other, waits=False)

    def _take(self, event: Event, count: Count, *, joining: bool) -> Items:
        late = count.named and event.seq < count.next_seq - 1
        if late != self._late or self._ready_counts.get(count.generation, count) is not count:
            yield from self._flush()
        if not count.named:
            self._name(count, self._waiting.block_of([event.ticket]).position(0))
        skipped = count.take(event.seq)
        self._progress.touch(count)
        self._ready[count.number, event.seq] = event
        self._skipped.append(0 if joining else min(skipped, MOST_SKIPPED))
        self._ready_counts[count.generation], self._late = count, late

    def _flush(self) -> Iterator[Turn]:
        if not self._ready:
            return
        events, counts = list(self._ready.values()), self._ready_counts
        block = self._waiting.block_of([event.ticket for event in events])
        block = block.with_field("skipped", np.array(self._skipped))
        for count in counts.values():
            marks = [event.mark for event in events if event.count_number == count.number]
            self._progress.remember(count, np.array(marks))
        self._ready, self._skipped, self._ready_counts = {}, [], {}
        self._progress.buffered = self._waiting.size
        yield Turn(block, counts, self._late)


def checksums(key: str, block: Block) -> list[int]:
    """The `content` of each event (see `progress.HELD`)."""
    fields = block.events[["form", "payload_at", "payload_size"]].tolist()
    return [
        0
        if form == VOID
        else zlib.crc32(block.text[at : at + size] or event_to_json(block, key, row)) | 1
        for row, (form, at, size) in enumerate(fields)
    ]

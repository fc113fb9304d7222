"""Gives each of a key's events its count and its turn. Those that are plainly next go in bulk."""

import copy
import itertools
import math
from array import array
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from shadowprice.config.settings import Settings
from shadowprice.core.feasible import ORACLE
from shadowprice.core.jit import Array
from shadowprice.core.menu import NO_TIME
from shadowprice.ledger.feed import Feed
from shadowprice.ledger.ordering.counts import Count, Gaps
from shadowprice.ledger.ordering.handover import Overlap, RecentTimes
from shadowprice.ledger.ordering.marks import marks_of
from shadowprice.ledger.ordering.placing import nearest
from shadowprice.ledger.ordering.progress import (
    MOST_GAPS,
    MOST_GAPS_OF_A_LOG,
    NOTHING_HELD,
    Progress,
    Turn,
    time_range,
)
from shadowprice.ledger.ordering.reorder_buffer import MOST_SKIPPED, Items, NoteSkip, ReorderBuffer
from shadowprice.ledger.ordering.waiting import Bag
from shadowprice.records.block import NO_SEQ, Block
from shadowprice.records.outputs import Rejected
from shadowprice.records.rejects import reject_events

# A new count's first event can be this far out of order, however small `max_buffer` is.
_DISORDER = 1000
_HANDED_OVER = ("duplicate", "it has no seq, and the log that was handed over had this very event")
# An event's seq, generation, source, time and mark.
Arrived = tuple[int, int, str, int, int]


class Sequencer:
    """Each generator yields rejected records, and turns. A turn is acted on before it goes on."""

    def __init__(
        self, key: str, settings: Settings, feed: Feed, progress: Progress, reorder_bag: Bag
    ) -> None:
        self._key, self._order, self._feed, self._progress = key, settings.order, feed, progress
        self.bag = reorder_bag
        self._has_past = bool(progress.counts)
        self._expires = settings.expire_idle < math.inf
        self._times = RecentTimes(progress.overlap.until if progress.overlap else NO_TIME)

    def accept(self, block: Block, now: float) -> Items:
        """Events of a stream, in their order of arrival."""
        yield from self._accept(block, now, live=True)
        self._progress.trim(MOST_GAPS)

    def accept_sorted(self, block: Block) -> Items:
        """The next events of a log."""
        yield from self._accept(block, 0.0, live=False)
        self._progress.trim(MOST_GAPS)

    def accept_next(self, event: Block) -> Turn:
        """One event that is next in its generation, whatever seq it has."""
        progress, generation = self._progress, int(event.events["generation"][0])
        progress.trim(MOST_GAPS)
        own = (one for one in reversed(progress.counts) if one.generation == generation)
        count = next(own, None) or progress.open(generation, self._order.first_seq)
        if not count.named:
            progress.name(count, None)
        # No seq will come again.
        count.gaps = Gaps()
        if event.events["seq"][0] != count.next_seq:
            event = event.with_field("seq", np.array([count.next_seq]))
        self._advance(count, 1)
        return Turn(event, {generation: count})

    def latest(self) -> Count:
        """The count of the latest event."""
        counts = self._progress.counts
        return counts[-1] if counts else Count(0, 0, self._order.first_seq)

    def is_steady(self) -> bool:
        """Whether an event that is next in the latest count would only move that on by one."""
        progress, count = self._progress, self.latest()
        if len(progress.held) or not count.named:
            return False
        if count.source is None:
            return self._order.by == "seq" and self._is_foremost(count)
        return self._feed.keeps_order and not progress.overlap

    def begin(self, event: Arrived | None, line: int) -> bool:
        """For a key with no count: open one for its first event, if that has the first seq."""
        if not event or self._order.by != "seq" or event[0] != self._order.first_seq:
            return False
        self._name(self._progress.open(event[1], event[0]), f"{event[2]}:{line}")
        return True

    def next_in_turn(self, arrived: Sequence[Arrived | None], first: int, end: int) -> int:
        """While it is steady: the end of the events from `first` on that are each next."""
        count = self._progress.counts[-1]
        for row in range(first, end):
            if (event := arrived[row]) is None or event[1] != count.generation:
                return row
            if count.source is None:
                is_next = event[0] == count.next_seq + row - first
            else:
                is_own = event[2] == count.source or not self._feed.stable_positions
                is_next = is_own and (event[0] == NO_SEQ or self._order.by != "seq")
            if not is_next:
                return row
        return end

    def record(self, taken: Sequence[Any]) -> None:
        """These events, which were `next_in_turn`, have been acted on."""
        count = self._progress.counts[-1]
        if count.source is None:
            marks = array("q")
            for _, _, _, time, mark in taken:
                if time != NO_TIME:
                    count.earliest, count.latest = (
                        min(count.earliest, time),
                        max(count.latest, time),
                    )
                if mark:
                    marks.append(mark)
            if marks:
                self._progress.marks.add(marks.tobytes(), count.marked)
                count.marked += len(marks)
        count.advance(len(taken))

    def is_waiting(self) -> bool:
        return len(self._progress.held) > 0

    def oldest_arrivals(self) -> tuple[float, float]:
        """Of the events that wait, and of those whose counts are joining. Infinite for none."""
        held = self._progress.held
        joining = [count.number for count in self._progress.counts if self._is_joining(count)]
        arrivals = held["arrival"][np.isin(held["count"], joining) if joining else slice(0)]
        return float(held["arrival"].min()), float(arrivals.min(initial=math.inf))

    def give_up(
        self, arrived_by: float, joining_by: float = -math.inf, note: NoteSkip | None = None
    ) -> Items:
        """See `ReorderBuffer.give_up`."""
        if len(self._progress.held):
            yield from self._buffer().give_up(arrived_by, joining_by, note)
            self._progress.trim(MOST_GAPS)

    def skip(self, number: int, last: int) -> Items:
        if len(self._progress.held):
            yield from self._buffer().skip(number, last)
            self._progress.trim(MOST_GAPS)

    def refuse_waiting(self, reason: str, detail: str) -> Iterator[Rejected]:
        for data in self.bag.read() if len(self._progress.held) else ():
            yield from reject_events(Block.from_bytes(data), self._key, reason, detail)
        self.bag.clear()
        self._progress.held, self._progress.buffered = NOTHING_HELD, 0

    def handed_over(self) -> Progress:
        """For the job that goes on from a log."""
        progress = copy.deepcopy(self._progress)
        progress.trim(MOST_GAPS_OF_A_LOG)
        if marked := sum(count.marked for count in progress.counts if count.source is not None):
            progress.overlap = Overlap(marked - len(progress.marks.all()), self._times.until)
        return progress

    def _accept(self, block: Block, now: float, *, live: bool) -> Items:
        if self._order.by != "seq":
            # Events may still wait from before the config said so.
            yield from self.give_up(math.inf)
            yield from self._number(block.without_bad(), live=live)
            return
        for run in _runs(block, block.events["seq"] == NO_SEQ):
            if run.events["seq"][0] == NO_SEQ:
                yield from self._number(run.without_bad(), live=live)
            elif turn := self._all_next(run, live=live):
                yield turn
            else:
                yield from self._buffer().accept(run, now, live=live, has_past=self._has_past)

    def _buffer(self) -> ReorderBuffer:
        parts = self._key, self._order, self._progress, self.bag
        return ReorderBuffer(*parts, self._is_joining, self._name)

    def _is_joining(self, count: Count) -> bool:
        """Whether a count that has not begun waits for first seqs that are not likely to come."""
        if count.named:
            return False
        order, counts = self._order, self._progress.counts
        is_far = count.lowest - order.first_seq > max(order.max_buffer, _DISORDER)
        is_later = any(
            one.generation == count.generation and one.source is None and one.number < count.number
            for one in counts
        )
        return is_far or is_later or self._feed.midway or self._expires

    def _name(self, count: Count, position: str) -> None:
        """Where positions last, they name the counts that a second run could else confuse."""
        needs_position = self._expires or bool(count.source)
        is_named = self._feed.stable_positions and needs_position
        self._progress.name(count, position if is_named else None)

    def _is_foremost(self, count: Count) -> bool:
        """Whether its next seq is new to all counts of its generation, and would go to this one."""
        own = self._numbered(count.generation)
        is_new = all(one.next_seq <= count.next_seq for one in own)
        return is_new and nearest(own, count.next_seq, self._order.first_seq) is count

    def _numbered(self, generation: int) -> list[Count]:
        counts = self._progress.counts
        return [one for one in counts if one.generation == generation and one.source is None]

    def _all_next(self, run: Block, *, live: bool) -> Turn | None:
        """The usual case: no seq has come before, they rise, and in a stream they leave no gap."""
        progress, first_seq, found = self._progress, self._order.first_seq, []
        if len(progress.held) or np.count_nonzero(run.events["skipped"]):
            return None
        for generation, rows in _by_generation(run):
            seqs, own = run.events["seq"][rows], self._numbered(generation)
            count = nearest(own, int(seqs[0]), first_seq) if own else None
            passed = seqs - (count.next_seq if count else first_seq)
            passed[1:] = seqs[1:] - seqs[:-1] - 1
            if np.count_nonzero(passed if live else passed < 0):
                return None
            if count and not self._is_foremost(count):
                return None
            found.append((generation, rows, count, passed))
        counts, skipped = {}, np.zeros(len(run), np.int64)
        for generation, rows, known, passed in found:
            count = counts[generation] = known or progress.open(generation, first_seq)
            self._take_all(count, run[rows], passed)
            skipped[rows] = np.minimum(passed, MOST_SKIPPED)
        return Turn(
            run.with_field("skipped", skipped) if np.count_nonzero(skipped) else run, counts
        )

    def _take_all(self, count: Count, own: Block, passed: Array) -> None:
        """`passed` says how many seqs are missing just before each event."""
        seqs = own.events["seq"]
        if not count.named:
            self._name(count, own.position(0))
        if len(rows := passed.nonzero()[0]):
            edges = np.column_stack([seqs[rows] - passed[rows], seqs[rows]]).ravel()
            count.gaps.flip(*edges[:2].tolist())
            count.gaps.edges.frombytes(edges[2:].tobytes())
        count.note(len(own), int(seqs[0]), *time_range(own.events["time"]))
        count.last = int(seqs[-1])
        count.next_seq = count.last + 1
        self._progress.touch(count)
        self._progress.remember(count, marks_of(own))

    def _advance(self, count: Count, taken: int) -> None:
        count.advance(taken)
        self._progress.touch(count)

    def _number(self, block: Block, *, live: bool) -> Items:
        """Give events the next seqs. Each partition of a topic has a count of its own."""
        progress, feed = self._progress, self._feed
        if progress.overlap and len(block):
            marks, times = _marks_without_seqs(block), block.events["time"]
            copies = progress.overlap.count_copies(progress.marks, marks, times)
            progress.duplicates += copies
            progress.overlap = progress.overlap if copies == len(block) else None
            yield from reject_events(block[:copies], self._key, *_HANDED_OVER)
            block = block[copies:]
        by_source = live and feed.stable_positions and feed.keeps_order
        for run in _runs(block, block.events["source"] * by_source):
            source = run.names[run.events["source"][0]] if by_source else ""
            counts, seqs = {}, np.empty(len(run), np.int64)
            for generation, rows in _by_generation(run):
                own = run[rows]
                count = counts[generation] = self._unnumbered(generation, source)
                if not count.named and (own.events["form"] <= ORACLE).any():
                    self._name(count, own.position(int((own.events["form"] <= ORACLE).argmax())))
                    sources = {one.source for one in progress.counts if one.named and one.source}
                    progress.unordered = live and (len(sources) > 1 or not feed.keeps_order)
                seqs[rows] = count.next_seq + np.arange(len(own))
                self._advance(count, len(own))
                if not live and (marks := _marks_without_seqs(own)).any():
                    progress.remember(count, marks)
                    self._times.add(own.events["time"][marks != 0])
            yield Turn(run.with_field("seq", seqs), counts)

    def _unnumbered(self, generation: int, source: str) -> Count:
        for count in reversed(self._progress.counts):
            if count.generation == generation and count.source == source:
                return count
        return self._progress.open(generation, self._order.first_seq, source)


def _marks_without_seqs(block: Block) -> Array:
    has_seqs = (block.events["seq"] != NO_SEQ).any()
    return marks_of(block.with_field("seq", np.array(NO_SEQ)) if has_seqs else block)


def _runs(block: Block, kinds: Array) -> list[Block]:
    """The block, cut wherever the kind changes."""
    if len(block) < 2:
        return [block] if len(block) else []
    cuts = np.flatnonzero(kinds[1:] != kinds[:-1]) + 1
    return [block[first:end] for first, end in itertools.pairwise([0, *cuts.tolist(), len(block)])]


def _by_generation(block: Block) -> list[tuple[int, slice | Array]]:
    """Each generation's rows. That of the last event comes last."""
    generations = block.events["generation"]
    if len(block) == 1 or (generations == generations[0]).all():
        return [(int(generations[0]), slice(None))]
    order = np.argsort(generations, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(generations[order])) + 1)
    return [(int(generations[rows[0]]), rows) for rows in sorted(groups, key=lambda own: own[-1])]

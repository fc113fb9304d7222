"""One key from its first event to its last. The caller owns storage, timers and the clock."""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from msgspec.structs import replace as replace_field

from shadowprice.config.settings import Settings
from shadowprice.core.feasible import CHANGE, CHARGE, VOID
from shadowprice.core.menu import PROOF
from shadowprice.ledger import edits, epochs, fast_lane, idle, remodel, snapshot, upgrade
from shadowprice.ledger.deadlines import Deadlines, Times
from shadowprice.ledger.fast_lane import FastLane, Prepared
from shadowprice.ledger.faults import UNKNOWN_KEY
from shadowprice.ledger.feed import UNKNOWN_FEED, Feed
from shadowprice.ledger.ordering.counts import Count
from shadowprice.ledger.ordering.progress import Progress, Turn
from shadowprice.ledger.ordering.reorder_buffer import NoteSkip
from shadowprice.ledger.ordering.sequencer import Arrived, Sequencer
from shadowprice.ledger.ordering.sorting import LazyBlock, sort_log
from shadowprice.ledger.ordering.waiting import Bag, ListBag
from shadowprice.ledger.processor import EventProcessor, Output
from shadowprice.ledger.rules import Rules
from shadowprice.ledger.snapshot import Saved
from shadowprice.ledger.state import new_allocation
from shadowprice.records.block import Block
from shadowprice.records.outputs import Decision, Rejected, Summary

# For balance, a past log is played for at least this many epochs.
_HISTORY_EPOCHS = 6


class Ledger:
    """One key's logic, as hooks that a runtime calls.

    A stream calls `on_events` as events come, and `on_alarm` when its timer goes off. After either
    it asks for the `next_alarm()`, and in time it saves `snapshot()`, or if the key has `expired`,
    only its `remains()`. A replay calls `on_log` and then `on_end`. The library calls `on_next`.
    These five hooks are generators, and take effect as they are read. `on_usual` and
    `on_next_usual` are the same for the events that `fast_lane` takes.

    `data` is the last snapshot. Events that wait are kept in `reorder_bag`, and running jobs in
    `journal` if there is one. `awake_since` is when the runtime started, and `feed` says what is
    known of a stream's source.
    """

    def __init__(
        self,
        key: str,
        rules: Rules,
        reorder_bag: Bag,
        data: bytes | None = None,
        awake_since: float = -math.inf,
        journal: Bag | None = None,
        *,
        feed: Feed = UNKNOWN_FEED,
    ) -> None:
        self._key = key
        self._rules = rules
        self._settings = settings = rules.settings
        self._journal = journal
        if data is None or idle.is_tombstone(data):
            progress = Progress() if data is None else idle.progress_from(data)
            saved = Saved(
                rules, new_allocation(key, rules), progress, Times(), learned=data is None
            )
        else:
            saved = upgrade.open_snapshot(key, rules, data, reorder_bag, journal)
        self._saved = saved
        self._progress = saved.progress
        self.allocation = saved.allocation
        self.expired = False
        # Whether `next_alarm()` may give an earlier time than it last did.
        self.may_wake_sooner = True
        # These two last until the ledger next acts on an event.
        self._lane: FastLane | None = None
        self._writer: snapshot.Writer | None = None
        self._feed = feed
        self._sequencer = Sequencer(key, settings, feed, self._progress, reorder_bag)
        self._deadlines = Deadlines(settings, saved.times, self._sequencer, awake_since)
        self._processor = EventProcessor(key, self.allocation, self._progress, feed)
        # The last summary under an earlier config. It goes out before anything else.
        self._pending = list(self._follow_edit()) if saved.config is not rules else []

    # A stream's hooks.

    def on_events(self, block: Block, now: float) -> Iterator[Output]:
        """Events of a stream, in any order. Those that are next are decided at once."""
        yield from self._take_pending()
        now = self._deadlines.note_arrival(now)
        yield from self._process(self._sequencer.accept(block, now), now)

    def on_alarm(self, note: NoteSkip | None = None) -> Iterator[Output]:
        """Do what has fallen due: expire an idle key, give up on gaps, or report a quiet key."""
        deadlines, sequencer = self._deadlines, self._sequencer
        now = deadlines.take_alarm()
        if now is None:
            return
        yield from self._take_pending()
        if deadlines.expiry() <= now:
            yield from self.on_expiry(now, note)
            return
        if deadlines.gap() <= now:
            arrived_by, joining_by = deadlines.overdue(now)
            yield from self._process(sequencer.give_up(arrived_by, joining_by, note), now)
        if deadlines.quiet() <= now:
            deadlines.note_summary()
            yield from self._processor.report("quiet")

    def on_expiry(self, now: float, note: NoteSkip | None = None) -> Iterator[Output]:
        yield from self._take_pending()
        yield from self._process(self._sequencer.give_up(math.inf, note=note), now)
        yield from self._processor.close_epoch("expired")
        self.expired = True

    def on_skip(self, count: int, last: int, now: float) -> Iterator[Output]:
        """Give up the gaps that `on_alarm` gave up in an earlier run, as it noted them."""
        yield from self._take_pending()
        yield from self._process(self._sequencer.skip(count, last), now)

    def is_new(self) -> bool:
        """Whether the stream has given it no event since it began or last expired."""
        return self._saved.times.last_arrival == -math.inf

    def may_have_expired(self) -> bool:
        return self._settings.expire_idle < math.inf and self.is_new()

    def next_alarm(self) -> float:
        """When `on_alarm` is to be called, or infinity."""
        self.may_wake_sooner = False
        return math.inf if self.expired else self._deadlines.next_alarm()

    def snapshot(self, *, checked: bool = True) -> bytes:
        """All of the key's state that is not in the reorder bag or the journal."""
        writer = self._writer or snapshot.Writer(self._key, self._saved)
        self._writer = writer if self._lane else None
        return writer.write(self._journal, checked=checked)

    def remains(self) -> bytes | None:
        """The `data` of a key that has expired, or None if nothing of it need be kept."""
        if saved := idle.what_remains(self._key, self._saved):
            return snapshot.dump(self._key, saved, self._journal, learned=False)
        return None if self._feed.stable_positions else idle.tombstone(self._progress)

    def lacks_lessons(self) -> bool:
        """Whether it comes from `remains()`, so that a past log could teach it like a new key."""
        is_new = not (self._saved.learned or self.allocation.epoch.place.opened)
        return is_new and self.allocation.rules is self._rules

    def learn_from(self, taught: bytes) -> None:
        """`taught` is the snapshot of a new key that has had `on_history`."""
        pupil = Ledger(self._key, self._rules, ListBag(), taught).allocation.epoch
        epoch = self.allocation.epoch
        pupil.state.held[:] = epoch.state.held
        pupil.state.counts[:PROOF] = epoch.state.counts[:PROOF]
        epoch.state, epoch.place.usual_requests = pupil.state, pupil.place.usual_requests

    def has_fast_lane(self) -> bool:
        """Whether `on_usual` may be called."""
        if self._lane:
            return True
        is_in_order = not self._progress.counts or self._sequencer.is_steady()
        return is_in_order and not self._pending and fast_lane.is_open(self.allocation)

    def on_usual(
        self,
        prepared: Prepared,
        arrived: Sequence[Arrived | None],
        first: int,
        end: int,
        now: float,
        decisions: list[Decision],
    ) -> int:
        """As `on_events`, for as many of `first:end` as the fast lane takes. Returns their end."""
        if not self._progress.counts:
            line = prepared.block.events["line"][first]
            if not self._sequencer.begin(arrived[first], line):
                return first
        end = self._sequencer.next_in_turn(arrived, first, end)
        end = (self._lane or self._open_lane()).take(prepared, first, end, decisions)
        if end > first:
            self._sequencer.record(arrived[first:end])
            self.may_wake_sooner |= self._deadlines.note_activity(self._deadlines.note_arrival(now))
        return end

    # A replay's hooks.

    def on_log(
        self, blocks: Sequence[bytes | LazyBlock], *, changes: bool = True
    ) -> Iterator[Output]:
        """All events of a bounded input. With nothing more to come, no gap is waited for.

        Without `changes`, changes and charges are passed over.
        """
        yield from self._take_pending()
        for item in sort_log(self._key, self._settings, blocks):
            if isinstance(item, Rejected):
                self.allocation.counters.invalid += 1
                yield item
                continue
            if not changes:
                forms = item.events["form"]
                forms = np.where((forms == CHANGE) | (forms == CHARGE), VOID, forms)
                item = item.with_field("form", forms)
            yield from self._process(self._sequencer.accept_sorted(item), 0.0)
        if closing := epochs.take_closing(self.allocation):
            yield closing

    def on_end(self) -> Iterator[Output]:
        """The input has ended, which closes the epoch."""
        if self.allocation.epoch.place.opened:
            yield from self._processor.close_epoch("end")

    def export(self) -> bytes:
        """A snapshot for another job, which has its own clock and timers."""
        progress = self._sequencer.handed_over()
        return snapshot.dump(
            self._key, replace(self._saved, progress=progress, times=Times()), None
        )

    def on_history(self, blocks: list[bytes]) -> list[Rejected]:
        """Give a new key what a past log teaches, and nothing else of it. Returns its rejects.

        Balance learns from where it placed the load, so it plays a short log again and again: each
        play places it better than the last. Welfare learns from what was offered.
        """
        engine = self._rules.engine
        learned = self.allocation.state
        played = 0
        while played < (1 if engine.welfare or engine.model.expire else _HISTORY_EPOCHS):
            play = Ledger(self._key, self._rules, ListBag())
            play.allocation.epoch.state = copy.deepcopy(learned)
            rejects = []
            for output in play.on_log(blocks, changes=False):
                if isinstance(output, Rejected):
                    rejects.append(output)
                elif isinstance(output, Summary) and output.closed:
                    self.allocation.epoch.place.usual_requests = float(output.requests)
            last = play.allocation.state
            if play.allocation.requests:
                last = engine.start(self._key, 1, last)
            learned = engine.lessons(self._key, last)
            played += max(play.allocation.epoch.place.number, 1)
        self.allocation.epoch.state = learned
        return rejects

    # The library's hooks.

    def on_next(self, event: Block) -> Iterator[Output]:
        """One event that the caller has put next in order, after that of the `latest_count()`."""
        yield from self._take_pending()
        self._lane = self._writer = None
        yield from self._processor.decide(self._sequencer.accept_next(event))
        self._progress.leave_unmarked()
        if fast_lane.is_open(self.allocation):
            self._open_lane()

    def on_next_usual(self, prepared: Prepared) -> list[Decision] | None:
        """As `on_next`, for an event of the latest count. None if the fast lane leaves it."""
        decisions: list[Decision] = []
        if not (self._lane and self._lane.take(prepared, 0, 1, decisions)):
            return None
        self._progress.counts[-1].advance(1)
        return decisions

    def latest_count(self) -> Count:
        return self._sequencer.latest()

    def summary(self, trigger: str) -> Summary:
        return self._processor.summary(trigger)

    def _open_lane(self) -> FastLane:
        count = self._sequencer.latest()
        unordered = self._progress.unordered and count.source is not None
        self._lane = FastLane(self._key, self.allocation, count, unordered)
        return self._lane

    def _process(self, items: Iterable[Turn | Rejected], now: float) -> Iterator[Output]:
        """Decide what the sequencer gives, and keep track of what no summary has reported."""
        self._lane = self._writer = None
        self.may_wake_sooner = True
        self._deadlines.note_activity(now)
        for item in items:
            for output in self._decide(item):
                if isinstance(output, Summary) and self._processor.is_latest(output):
                    self._deadlines.note_summary()
                else:
                    self._deadlines.note_activity(now)
                yield output

    def _decide(self, item: Turn | Rejected) -> Iterable[Output]:
        return self._processor.decide(item) if isinstance(item, Turn) else [item]

    def _follow_edit(self) -> Iterator[Output]:
        """Carry the key over from the config that it was saved under to today's."""
        saved, allocation, today = self._saved, self.allocation, self._rules
        was, changed = saved.config.settings.model, allocation.rules.settings.model
        anew = edits.starts_anew(self._key, was, today.settings, saved.unsaid)
        model = edits.merged(self._key, was, changed, today.settings.model)
        if anew and allocation.epoch.place.opened:
            yield from self._processor.close_epoch("config")
        if model.period != changed.period and (closing := epochs.leave_period(allocation)):
            yield closing
        saved.config = today
        unchanged = model is today.settings.model
        if unchanged and was == changed == model and list(was.resources) == list(model.resources):
            # The same config, which an earlier release wrote with other bytes.
            allocation.rules = today
            return
        rules = today if unchanged else Rules(replace_field(today.settings, model=model))
        remodel.move_to(self._key, allocation, rules, removing=False)
        added = model.resources.keys() - changed.resources.keys()
        if added and model.problem == "balance":
            remodel.give_head_starts(allocation, [added])
        if not model.period and allocation.requests >= model.horizon:
            yield from self._processor.close_epoch("horizon")

    def _take_pending(self) -> list[Output]:
        pending = self._pending
        self._pending = []
        return pending


def set_aside(
    key: str, settings: Settings, data: bytes, reorder_bag: Bag, journal: Bag
) -> tuple[list[Rejected], bytes]:
    """The timer of a key that the config no longer has: its waiting events, and its snapshot.

    Its state stays, for when it is put back. `settings` are those of any other key.
    """
    saved = upgrade.open_snapshot(key, settings, data, reorder_bag, journal)
    sequencer = Sequencer(key, settings, UNKNOWN_FEED, saved.progress, reorder_bag)
    rejects = list(sequencer.refuse_waiting(*UNKNOWN_KEY))
    saved.times.alarm = math.inf
    return rejects, snapshot.dump(key, saved, journal, learned=saved.learned)


def summary_as_saved(
    key: str, settings: Settings, data: bytes, reorder_bag: Bag, journal: Bag
) -> Summary:
    """Under the config that the key was saved with. `settings` may be those of any other."""
    saved = upgrade.open_snapshot(key, settings, data, reorder_bag, journal)
    return EventProcessor(key, saved.allocation, saved.progress, UNKNOWN_FEED).summary("asked")

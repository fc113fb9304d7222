"""The usual event, a request or a release that is next in order, with little Python around it.

The ledger's own way costs as much for one event as for a hundred. Here many keys share one menu,
and each key keeps its kernels' arguments at hand. The kernels are the ledger's, and any event for
which they are not enough is left to the ledger, untouched.
"""

import math
import struct
from typing import Any, NamedTuple

import numpy as np

from shadowprice.core.feasible import RELEASE
from shadowprice.core.jit import Array, typed_once
from shadowprice.core.menu import NO_TIME, Menu
from shadowprice.core.outcomes import NEVER_FITS, OUTCOME, REASONS, explain
from shadowprice.ledger import epochs, ordinary, timeline
from shadowprice.ledger.events import timed
from shadowprice.ledger.jobs.answers import digests_of, note_answers
from shadowprice.ledger.menu_batch import MenuBatch
from shadowprice.ledger.ordering.counts import Count
from shadowprice.ledger.ordering.marks import marks_of
from shadowprice.ledger.ordering.sequencer import Arrived
from shadowprice.ledger.rules import Rules
from shadowprice.ledger.state import AllocationState
from shadowprice.records.decisions import split_shares
from shadowprice.records.outputs import VERSION, Decision, iso

# Several times as fast as NumPy, for one row.
_read_outcome = struct.Struct("=6q3d").unpack_from
_ALLOWED = (timeline.COURSE.names or ()).index("allowed")


class Prepared(NamedTuple):
    """Events of any keys that have the same rules, with a menu of the requests among them."""

    block: timeline.Events
    menu: Menu
    outcomes: Array
    # For each event, and for their end, how many before it are in the menu.
    menu_rows: list[int]
    ids: list[str | None]
    # The options' labels, of which the last is None; and where jobs finish, their digests.
    labels: list[str | None]
    digests: Array
    kept: list[dict[str, Any] | None] | None


def prepare(rules: Rules, menu_batch: MenuBatch) -> tuple[Prepared, list[Arrived | None]]:
    """Also what ordering needs of each event, or None for one that no kernel takes."""
    block, engine = menu_batch.block, rules.engine
    events, text = block.events, np.frombuffer(block.text, np.uint8)
    prepared = Prepared(
        timeline.Events(events, block.offers, block.amounts, text, menu_batch.meanings),
        menu_batch.menu,
        menu_batch.outcomes,
        [*menu_batch.menu_rows.tolist(), len(menu_batch.outcomes)],
        block.ids().tolist(),
        menu_batch.labels,
        digests_of(block, engine.catalog) if engine.model.expire else menu_batch.menu_rows,
        block.kept(),
    )
    seqs, generations, times = (events[name].tolist() for name in ("seq", "generation", "time"))
    sources = map(block.names.__getitem__, events["source"].tolist())
    arrived: list[Arrived | None] = list(
        zip(seqs, generations, sources, times, marks_of(block).tolist(), strict=True)
    )
    taken = ordinary.compiled_events(engine.model, events, menu_batch.findings)
    for row in (~taken).nonzero()[0].tolist():
        arrived[row] = None
    return prepared, arrived


def is_open(allocation: AllocationState) -> bool:
    """Whether the key's next event can do without the ledger, if it is a usual one."""
    # Only the ledger raises a custom cost's errors, and reports skipped seqs.
    if allocation.rules.engine.cost_table.callback or allocation.counters.unreported_skips:
        return False
    place, now = allocation.epoch.place, allocation.time_of()
    is_in_period = place.start <= now < place.end and not epochs.is_on_trial(allocation)
    return is_in_period or not allocation.rules.engine.model.period


class FastLane:
    """Decides for one `count` of a key, until the ledger next acts."""

    __slots__ = (
        "_allocation",
        "_count",
        "_course",
        "_engine",
        "_key",
        "_left",
        "_running",
        "_unordered",
    )

    def __init__(
        self, key: str, allocation: AllocationState, count: Count, unordered: bool
    ) -> None:
        self._key, self._allocation, self._count = key, allocation, count
        self._engine, self._unordered = allocation.rules.engine, unordered
        # How many more requests a kernel may decide in a row.
        self._left = 0
        self._running = None
        if allocation.rules.plan.follows_time:
            self._running = allocation.running()
            self._course = timed.course_from(allocation, allocation.time_of())

    def take(self, prepared: Prepared, first: int, end: int, decisions: list[Decision]) -> int:
        """Act on valid events that are next in order, and add to `decisions`. Returns its stop.

        The caller then moves the count on.
        """
        epoch, menu_rows, row = self._allocation.epoch, prepared.menu_rows, first
        while row < end:
            state, r = epoch.state, menu_rows[row]
            if not self._left:
                self._plan(prepared.block.events[row])
            if self._running:
                stop = self._follow(prepared, row, end)
            else:
                stop = min(end, row + self._left)
                decide = typed_once(self._engine.policy.decide)
                decide(self._engine.cost_table, state, prepared.menu, r, r + stop - row)
            if stop == row:
                # A horizon that was estimated for this event does not stand.
                epoch.state = state
                break
            epoch.place.opened = True
            if decided := menu_rows[stop] - r:
                self._left -= decided
                if not self._left:
                    self._engine.follow_up(epoch.state)
                self._answer(prepared, row, stop, self._count.next_seq - first, decisions)
            row = stop
        return row

    def _plan(self, event: Array) -> None:
        """It stops short of the request after which a summary is due."""
        allocation = self._allocation
        if left := allocation.until_summary() - 1:
            is_release, time = event["form"] == RELEASE, int(event["time"])
            self._left = min(left, epochs.left_in_a_row(allocation, time, is_release=is_release))
        if self._running and self._running.loads.state is not allocation.state:
            self._running = allocation.running()

    def _follow(self, prepared: Prepared, row: int, end: int) -> int:
        course, r = self._course, prepared.menu_rows[row]
        course.view(np.int64)[_ALLOWED] = self._left
        follow = typed_once(timeline.follow)
        return follow(self._running, prepared.block, prepared.menu, course, row, end, r)  # type: ignore[arg-type]

    def _answer(
        self, prepared: Prepared, first: int, end: int, seq_of_0: int, decisions: list[Decision]
    ) -> None:
        """The requests among these events have just been decided."""
        block, menu, outcomes, menu_rows, ids, labels, digests, kept = prepared
        engine, count, allocation = self._engine, self._count, self._allocation
        own = outcomes[menu_rows[first] : menu_rows[end]]
        typed_once(explain)(menu, engine.welfare, engine.cost.links, menu_rows[first], own)
        if engine.model.expire:
            note_answers(allocation.jobs, block[:4], first, end, digests, own)
        for row in range(first, end):
            if (r := menu_rows[row]) == menu_rows[row + 1]:
                continue
            option, runner_up, taken, reason, binding, retry_at, fraction, price, next_price = (
                _read_outcome(outcomes, r * OUTCOME.itemsize)  # type: ignore[arg-type]
            )
            shares = split_shares(menu, r, outcomes[r : r + 1], labels)[0] if taken > 1 else None
            # By position, which is faster than by keyword.
            decision = Decision(
                VERSION,
                self._key,
                seq_of_0 + row,
                allocation.epoch.place.number,
                labels[option],
                fraction,
                price if math.isfinite(price) else None,
                labels[runner_up],
                next_price if math.isfinite(next_price) else None,
                ids[row],
                REASONS[reason],
                shares if type(shares) is dict else None,
                0,  # skipped
                False,  # quote
                count.generation,
                count.origin,
                self._unordered,
                False,  # truncated
                reason == NEVER_FITS,
                engine.catalog.resource_labels[binding],
                None if retry_at == NO_TIME else iso(retry_at),
                False,  # out_of_order
                False,  # repeat
                shares if type(shares) is list else None,
                kept[row] if kept else None,
            )
            decisions.append(decision)

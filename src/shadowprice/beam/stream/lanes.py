"""Takes the events of an element to their ledgers, each by the quickest way that is open to it."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from shadowprice.beam.io.messages import Messages
from shadowprice.beam.stream.opening import Refusal
from shadowprice.beam.stream.shard import Shard
from shadowprice.fastpath.shortcut import Shortcut
from shadowprice.ledger.fast_lane import prepare
from shadowprice.ledger.ledger import Ledger
from shadowprice.ledger.menu_batch import menu_batches
from shadowprice.ledger.processor import Output
from shadowprice.ledger.rules import Rules
from shadowprice.records.keyed import KeyedBlocks
from shadowprice.records.outputs import Decision
from shadowprice.records.rejects import reject_events
from shadowprice.records.traces import TAKE

# A ledger takes more events than this sooner as columns than its fast lane does one by one.
_FEW_EVENTS = 128


def take_shortcut(
    shortcut: Shortcut,
    shard: Shard,
    messages: Messages,
    now: float,
    decisions: list[Decision],
    *,
    is_traced: bool,
) -> int:
    """Returns how many of the first messages were usual events of keys that are open."""
    for row, text in enumerate(messages.values):
        if shortcut.read(text) is None:
            return row
        name, arrived = shortcut.place(f"{messages.topic}/{messages.partitions[row]}")
        if name is None or name not in shard.keys:
            return row
        key = shard.touch(name)
        ledger = key.ledger
        if not (
            ledger and ledger.allocation.rules is shortcut.rules and ledger.latest_count().named
        ):
            return row
        if key.trace.script or not (
            ledger.has_fast_lane()
            and ledger.on_usual(shortcut.prepared, [arrived], 0, 1, now, decisions)
        ):
            return row
        if is_traced:
            partition, offset = messages.partitions[row], messages.offsets[row]
            key.trace.note((TAKE, partition, offset))
            shard.reached[partition] = offset
        if ledger.may_wake_sooner:
            shard.wake(name, key, ledger.next_alarm())
    return len(messages.values)


def decide_keys(keyed: KeyedBlocks, opened: list[Ledger | Refusal], now: float) -> Iterator[Output]:
    """The keys with few events come first, so that a hot key does not hold them up."""
    counts = keyed.counts.tolist()
    done = [0] * len(counts)
    by_rules: defaultdict[Rules, list[int]] = defaultdict(list)
    for i, ledger in enumerate(opened):
        if type(ledger) is Ledger and counts[i] <= _FEW_EVENTS and ledger.has_fast_lane():
            by_rules[ledger.allocation.rules].append(i)
    decisions: list[Decision] = []
    for rules, chosen in by_rules.items():
        own = keyed if len(chosen) == len(counts) else keyed.only(np.array(chosen))
        taken = _take_fast_lanes(rules, own, [opened[i] for i in chosen], now, decisions)  # type: ignore[misc]
        for i, count in zip(chosen, taken, strict=True):
            done[i] = count
    if decisions:
        yield decisions
    if done == counts:
        return
    ends = list(itertools.accumulate(counts))
    for i in sorted((i for i in range(len(counts)) if done[i] < counts[i]), key=counts.__getitem__):
        block, ledger = keyed.block[ends[i] - counts[i] + done[i] : ends[i]], opened[i]
        if isinstance(ledger, Ledger):
            yield from ledger.on_events(block, now)
        else:
            yield from reject_events(block, keyed.keys[i], *ledger)


def _take_fast_lanes(
    rules: Rules, keyed: KeyedBlocks, ledgers: list[Ledger], now: float, decisions: list[Decision]
) -> list[int]:
    """Returns how many of each key's first events were taken."""
    starts = [0, *itertools.accumulate(keyed.counts.tolist())]
    taken, offset = [0] * len(ledgers), 0
    for menu_batch in menu_batches(rules.engine.catalog, keyed.block):
        prepared, arrived = prepare(rules, menu_batch)
        limit = offset + len(arrived)
        for i in range(bisect.bisect(starts, offset) - 1, bisect.bisect_left(starts, limit)):
            # A key's events may span two menus.
            if (first := starts[i] + taken[i] - offset) >= 0:
                end = min(starts[i + 1], limit) - offset
                taken[i] += (
                    ledgers[i].on_usual(prepared, arrived, first, end, now, decisions) - first
                )
        offset = limit
    return taken

"""Decides the short logs of many new keys from one menu: a ledger each would cost far more.

A small key's log has only ordinary requests (see `ledger.ordinary`), with no gap or duplicate, and
gives just one summary, at its end. Any other key is left to a ledger. Tests hold the two to the
same output.
"""

from collections.abc import Iterator

import numpy as np

from shadowprice.core.jit import Array
from shadowprice.core.menu import NO_TIME
from shadowprice.ledger import ordinary
from shadowprice.ledger.menu_batch import fields_of, menu_batches, validate
from shadowprice.ledger.ordering.progress import Progress
from shadowprice.ledger.ordering.sorting import sort_columns
from shadowprice.ledger.processor import Output
from shadowprice.ledger.rules import Rules
from shadowprice.ledger.state import new_allocation
from shadowprice.ledger.summaries import Stand, summarise
from shadowprice.records.block import NO_SEQ
from shadowprice.records.keyed import KeyedBlocks, group_by_key


def split_small_keys(
    rules: Rules, keyed: KeyedBlocks, new: Array
) -> tuple[KeyedBlocks, KeyedBlocks]:
    """The small keys, with their events in order and numbered, and the other keys.

    `new` marks the keys that follow `rules`, have no state, and have no events but these.
    """
    settings, counts = rules.settings, keyed.counts
    model, order = settings.model, settings.order
    seqs, times, positions = sort_columns(keyed.block)
    sort_by = {"seq": seqs, "time": times}.get(order.by, positions)
    owners = np.repeat(np.arange(len(counts)), counts)
    block = group_by_key(keyed.block, owners, keyed.keys, sort_by, positions).block
    events = block.events
    starts = np.cumsum(counts) - counts
    gapless_seqs = order.first_seq + np.arange(len(block)) - starts[owners]

    def for_all_events(condition: Array) -> Array:
        """For each key, whether all its events meet the condition."""
        return np.logical_and.reduceat(condition, starts)

    _, findings = validate(rules.engine.catalog, block)
    small = new & for_all_events(ordinary.ordinary_requests(rules, events, findings))
    small &= counts <= model.horizon
    small &= counts < ordinary.left_until_summary(settings, 0)
    small &= for_all_events(events["generation"] == 0)
    if order.by == "seq":
        gapless = for_all_events(events["seq"] == gapless_seqs)
        small &= gapless | for_all_events(events["seq"] == NO_SEQ)
    elif order.by == "time":
        small &= for_all_events(events["time"] != NO_TIME)
    numbered = keyed._replace(block=block.with_field("seq", gapless_seqs))
    return numbered.only(np.flatnonzero(small)), keyed.only(np.flatnonzero(~small))


def decide_small_keys(rules: Rules, small_keys: KeyedBlocks) -> Iterator[Output]:
    """Each key's decisions and its one summary. A key's requests may span several menus."""
    engine, first_seq = rules.engine, rules.settings.order.first_seq
    keys = zip(small_keys.keys, small_keys.counts.tolist(), strict=True)
    # These keys differ only in `allocation.state`, so they can share the rest.
    allocation = new_allocation("", rules)
    progress = Progress()
    # How many requests the current key still has.
    left = 0
    for menu_batch in menu_batches(engine.catalog, small_keys.block):
        size = len(menu_batch.block)
        owners = {}
        row = 0
        while row < size:
            if not left:
                key, count = next(keys)
                allocation.epoch.state = engine.start(key, 0)
                left = count
            step = min(left, size - row)
            outcomes = menu_batch.outcomes[row : row + step]
            engine.decide(allocation.state, menu_batch.menu, row, outcomes)
            owners[key] = step
            row += step
            left -= step
            if not left:
                trigger = "horizon" if count == engine.model.horizon else "end"
                at = Stand(0, None, first_seq + count)
                yield summarise(key, allocation, progress, trigger, closed=True, at=at)
        menu_batch.answered(0, np.zeros(size, np.int64))
        yield from menu_batch.emit(0, owners, fields_of)

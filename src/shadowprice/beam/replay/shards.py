"""Decides the whole logs of a bounded input, once all of a shard's batches are in."""

import itertools
from collections.abc import Container, Iterator
from functools import partial

import numpy as np

from shadowprice.beam.replay.handover import keys_by_shard
from shadowprice.beam.replay.shard_batches import by_shard, number_of, open_shard
from shadowprice.beam.replay.threads import interleave
from shadowprice.beam.step import StepSettings
from shadowprice.fastpath.small_keys import decide_small_keys, split_small_keys
from shadowprice.ledger.faults import refuse_unknown
from shadowprice.ledger.ledger import Ledger
from shadowprice.ledger.ordering.sorting import LazyBlock
from shadowprice.ledger.ordering.waiting import ListBag
from shadowprice.ledger.processor import Output, weight
from shadowprice.ledger.rules import RuleBook
from shadowprice.records.outputs import KeyState


def decide_shards(
    step: StepSettings, rule_book: RuleBook, shard_batches: list[bytes]
) -> Iterator[Output]:
    """Decide every key in the batches, which may be those of several shards."""
    models = [settings.model for settings in step.config.all_settings()]
    # A user's object need not be safe for threads.
    alone = any(model.oracle or model.cost.custom for model in models)
    decide = partial(_decide_shard, step, rule_book)
    light, busy = by_shard(shard_batches)
    # Short logs are mostly Python, which threads would only slow.
    return itertools.chain(*map(decide, light), interleave(map(decide, busy), weight, alone))


def _decide_shard(
    step: StepSettings, rule_book: RuleBook, shard_batches: list[bytes]
) -> Iterator[Output]:
    logs, keyed = open_shard(shard_batches)
    if keyed and step.config.default and not step.export_state:
        # A key in any of these has more events, settings of its own, or a state to start from.
        known: tuple[Container[str], ...] = logs, step.config.keys, step.history, step.exported()
        new = np.ones(len(keyed.keys), bool)
        for keys in filter(None, known):
            new &= [key not in keys for key in keyed.keys]
        rules = rule_book[step.config.default]
        small_keys, keyed = split_small_keys(rules, keyed, new)
        yield from decide_small_keys(rules, small_keys)
    for key, block in keyed.each() if keyed else ():
        logs[key].append(LazyBlock.of(block))
    if step.export_state and (initial := step.exported()):
        for key in keys_by_shard(step.initial_state).get(number_of(shard_batches), ()):
            if key not in logs or step.config.for_key(key) is None:
                yield KeyState(key, initial[key])
    for key in sorted(logs):
        yield from _decide_log(step, rule_book, key, logs[key])


def _decide_log(
    step: StepSettings, rule_book: RuleBook, key: str, log: list[LazyBlock]
) -> Iterator[Output]:
    settings = step.config.for_key(key)
    if settings is None:
        for lazy in log:
            yield from refuse_unknown(key, lazy.open())
        return
    state = step.exported().get(key) or step.learned(key)
    ledger = Ledger(key, rule_book[settings], ListBag(), state)
    yield from ledger.on_log(log)
    if step.export_state:
        yield KeyState(key, ledger.export())
    yield from ledger.on_end()

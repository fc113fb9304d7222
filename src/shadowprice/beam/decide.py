"""The stateful step: one DoFn for a stream and one for a replay. They hold all of Beam's state.

Elements (see `elements`) go in, and the ledger's `Output`s come out.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)

from shadowprice.beam.elements import END_OF_TIME, NO_KEY, rejects_of
from shadowprice.beam.harness import tune_harness
from shadowprice.beam.metrics import counted
from shadowprice.beam.replay.shards import decide_shards
from shadowprice.beam.step import StepSettings
from shadowprice.beam.stream.keys import LiveKeys
from shadowprice.beam.stream.shard import Storage
from shadowprice.ledger.rules import RuleBook
from shadowprice.warming import kinds_in, rehearse_all


def decide(elements: Any, step: StepSettings, label: str = "Decide") -> Any:
    """Apply the stateful step. Flink names saved state after its label, which may never change."""
    do_fn: beam.DoFn
    if not step.bounded:
        do_fn = StreamDecideFn(step)
    elif isinstance(elements.pipeline.runner, BundleBasedDirectRunner):
        elements = elements | beam.GroupByKey()
        do_fn = GroupedDecideFn(step)
    else:
        do_fn = ReplayDecideFn(step)
    return elements | label >> beam.ParDo(do_fn).with_output_types(Any)


class StreamDecideFn(beam.DoFn):
    """Decides the events of a shard's keys as soon as they are next in order.

    An element's timestamp is the time of its arrival. A timer stands for all the deadlines of the
    shard's keys that fall in one tick.
    """

    # Savepoints find state by these names. They use only what every runner has: value state, bag
    # state, and event-time timers in the global window.
    HEAD = ReadModifyWriteStateSpec("ledger", BytesCoder())
    SHELF = BagStateSpec("shelf", BytesCoder())
    JOURNAL = BagStateSpec("journal", BytesCoder())
    ALARM = TimerSpec("alarm", TimeDomain.WATERMARK)

    def __init__(self, step: StepSettings) -> None:
        self._step = step

    def setup(self) -> None:
        # A worker of the `stream` command has done this as it started.
        rehearse_all(kinds_in(self._step.config))
        self._keys = LiveKeys(self._step)
        if self._step.owns_workers:
            tune_harness(time_steps=self._step.time_steps)

    def start_bundle(self) -> None:
        self._keys.start_bundle()

    def process(
        self,
        element: tuple[str, Any],
        arrival: Any = beam.DoFn.TimestampParam,
        head: Any = beam.DoFn.StateParam(HEAD),
        shelf: Any = beam.DoFn.StateParam(SHELF),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        alarm: Any = beam.DoFn.TimerParam(ALARM),
    ) -> Iterator[Any]:
        shard, data = element
        storage = Storage(head, shelf, journal, alarm)
        yield from self._keys.on_element(shard, data, float(arrival), storage)

    @on_timer(ALARM)
    def on_alarm(
        self,
        shard: Any = beam.DoFn.KeyParam,
        tag: Any = beam.DoFn.DynamicTimerTagParam,
        time: Any = beam.DoFn.TimestampParam,
        head: Any = beam.DoFn.StateParam(HEAD),
        shelf: Any = beam.DoFn.StateParam(SHELF),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        alarm: Any = beam.DoFn.TimerParam(ALARM),
    ) -> Iterator[Any]:
        storage = Storage(head, shelf, journal, alarm)
        yield from self._keys.on_alarm(shard, tag, float(time), storage)

    def finish_bundle(self) -> None:
        """On every runner, Python's SDK sends a bundle's writes only after this."""
        self._keys.finish_bundle()


class ReplayDecideFn(beam.DoFn):
    """Collects a shard's events, and decides them when the input has ended.

    A bounded input comes in no particular order, and nobody waits on it. At its end no gap can be
    given up too early, and the first of two duplicates is known to be the first in the source.
    """

    COLLECTED = BagStateSpec("shelf", BytesCoder())
    ALARM = TimerSpec("alarm", TimeDomain.WATERMARK)

    def __init__(self, step: StepSettings) -> None:
        self._step = step

    def setup(self) -> None:
        self._rule_book = RuleBook()

    def process(
        self,
        element: tuple[str, Any],
        collected: Any = beam.DoFn.StateParam(COLLECTED),
        alarm: Any = beam.DoFn.TimerParam(ALARM),
    ) -> Iterator[Any]:
        shard, data = element
        if shard == NO_KEY:
            yield from counted(rejects_of(data))
        else:
            collected.add(data)
            alarm.set(END_OF_TIME)

    @on_timer(ALARM)
    def on_end(self, collected: Any = beam.DoFn.StateParam(COLLECTED)) -> Iterator[Any]:
        shard_batches = list(collected.read())
        collected.clear()
        yield from counted(decide_shards(self._step, self._rule_book, shard_batches))


class GroupedDecideFn(beam.DoFn):
    """`ReplayDecideFn` for shards that are already grouped, which need no state and no timer.

    Beam's bundle-based engine needs it: there, later steps finish before a timer's output comes.
    """

    def __init__(self, step: StepSettings) -> None:
        self._step = step

    def setup(self) -> None:
        self._rule_book = RuleBook()

    def process(self, element: tuple[str, Iterable[bytes]]) -> Iterator[Any]:
        shard, values = element
        if shard == NO_KEY:
            for data in values:
                yield from counted(rejects_of(data))
        else:
            yield from counted(decide_shards(self._step, self._rule_book, list(values)))

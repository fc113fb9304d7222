"""A stream's side of the stateful step: it finds each element's keys, and gives each its events."""

import math
from collections.abc import Iterable, Iterator

from apache_beam.utils.timestamp import Timestamp

from shadowprice.beam import metrics
from shadowprice.beam.elements import CHECK, NO_KEY, events_of, rejects_of, shard_of
from shadowprice.beam.io.messages import Messages
from shadowprice.beam.step import StepSettings
from shadowprice.beam.stream import cache
from shadowprice.beam.stream.lanes import decide_keys, take_shortcut
from shadowprice.beam.stream.opening import Opener, check_keys
from shadowprice.beam.stream.shard import TICK, Shard, Storage
from shadowprice.beam.stream.tracing import Tracer
from shadowprice.fastpath.shortcut import Shortcut
from shadowprice.formats.packing import group
from shadowprice.ledger.faults import UNKNOWN_KEY
from shadowprice.ledger.ledger import Ledger
from shadowprice.ledger.processor import Output
from shadowprice.records.keyed import KeyedBlocks
from shadowprice.records.outputs import Decision
from shadowprice.records.traces import Traced

# Making a block costs about as much as reading so many messages one by one.
_FEW_MESSAGES = 16
_MISROUTED = ("bad_field", "its key is not written plainly enough to be found before decoding")


class LiveKeys:
    """Runs the ledgers of all shards that one copy of the DoFn sees."""

    def __init__(self, step: StepSettings) -> None:
        self._step = step
        self._opener = Opener(step)
        self._tracer = Tracer(self._opener, step.config)
        # It has arrays of its own, so only the keys with the config's first rules get one.
        settings = next(step.config.all_settings())
        self._shortcut = None
        if step.reader and step.reader.is_request_json:
            self._shortcut = Shortcut(
                self._opener.rule_book[settings], step.config.input, step.config.keep
            )
        self.start_bundle()

    def start_bundle(self) -> None:
        self._in_use: dict[str, tuple[Shard, Storage]] = {}

    def finish_bundle(self) -> None:
        """Save each shard once, however many elements it has had."""
        weight = sum(shard.weight for shard, _ in self._in_use.values())
        share = cache.CACHE.excess(weight) / max(weight, 1)
        for shard, storage in self._in_use.values():
            head, largest = shard.save(storage, math.ceil(share * shard.weight))
            metrics.STATE_BYTES.update(largest)
            if head:
                cache.CACHE.put(self._step.id, shard, head)
        self.start_bundle()

    def on_element(
        self, name: str, data: bytes, now: float, storage: Storage
    ) -> Iterator[Output | Traced]:
        """`data` is a topic's messages, events that were decoded, or records that were rejected."""
        shard = self._shard(name, storage, now)
        if data == CHECK:
            check_keys(shard.keys.items(), self._step.config, self._opener.rule_book)
        elif self._step.reader and Messages.are_in(data):
            messages = Messages.from_bytes(data)
            yield from self._finish(shard, storage, self._on_messages(shard, messages, now))
        elif name == NO_KEY:
            yield from metrics.counted(rejects_of(data))
        else:
            outputs = self._on_events(shard, events_of(name, data), now)
            yield from self._finish(shard, storage, outputs)

    def on_alarm(
        self, name: str, tag: str, now: float, storage: Storage
    ) -> Iterator[Output | Traced]:
        """A timer's tag is its tick. That of an earlier release has none."""
        shard = self._shard(name, storage, now)
        due = shard.take_due(int(tag)) if tag else ()
        outputs = (one for key in due for one in self._on_due(shard, key, int(tag) * TICK))
        return self._finish(shard, storage, outputs)

    def _finish(
        self, shard: Shard, storage: Storage, outputs: Iterable[Output]
    ) -> Iterator[Output | Traced]:
        """Hand the outputs on, and then set the timers that they have called for."""
        for output in metrics.counted(outputs):
            yield self._tracer.with_traces(shard, output) if self._step.is_traced else output
        while shard.new_ticks:
            tick = shard.new_ticks.pop()
            storage.alarm.set(Timestamp(tick * TICK), dynamic_timer_tag=str(tick))

    def _on_messages(self, shard: Shard, messages: Messages, now: float) -> Iterator[Output]:
        assert self._step.reader
        if messages.are_traces():
            yield from self._tracer.on_traces(shard, messages, now)
            return
        if len(messages.values) <= _FEW_MESSAGES and self._shortcut and not messages.record_keys:
            decisions: list[Decision] = []
            done = take_shortcut(
                self._shortcut, shard, messages, now, decisions, is_traced=self._step.is_traced
            )
            yield from [decisions] if decisions else ()
            if done == len(messages.values):
                return
            messages = messages.without_first(done)
        rejects, keyed = group(self._step.reader.batch(messages))
        yield from rejects
        yield from self._on_events(shard, keyed, now, messages.shards)

    def _on_events(
        self, shard: Shard, keyed: KeyedBlocks, now: float, shards: int | None = None
    ) -> Iterator[Output]:
        """With `shards`, it was the source that found the keys, and it may have been wrong."""
        opened = [
            self._opener.ledger(shard, key)
            if shards is None or key in shard.keys or shard_of(key, shards) == shard.name
            else _MISROUTED
            for key in keyed.keys
        ]
        if self._step.is_traced:
            keyed, opened = yield from self._tracer.on_events(shard, keyed, opened, now)
        yield from decide_keys(keyed, opened, now)
        for key, ledger in zip(keyed.keys, opened, strict=True):
            if type(ledger) is Ledger and ledger.may_wake_sooner:
                shard.wake(key, shard.keys[key], ledger.next_alarm())

    def _on_due(self, shard: Shard, name: str, now: float) -> Iterator[Output]:
        key = shard.touch(name)
        if key.trace.script:
            yield from self._tracer.follow_script(shard, name, now)
        if key.trace.script or not (key.ledger or key.snapshot()):
            return
        if isinstance(ledger := self._opener.ledger(shard, name), Ledger):
            while ledger.next_alarm() <= now:
                yield from ledger.on_alarm(key.trace.note_skip if self._step.is_traced else None)
            shard.wake(name, key, ledger.next_alarm())
            if ledger.expired:
                self._opener.forget(name, key, ledger)
        elif ledger is UNKNOWN_KEY:
            yield from self._opener.set_aside(name, key)

    def _shard(self, name: str, storage: Storage, now: float) -> Shard:
        if name not in self._in_use:
            head = storage.head.read()
            shard = cache.CACHE.take(self._step.id, name, head)
            self._in_use[name] = shard or Shard.restored(name, head, storage, now), storage
        return self._in_use[name][0]

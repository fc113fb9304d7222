"""Makes the run after a crash take each key's events in the order of the run before.

Only two things that a key does depend on chance: how its partitions interleave, and when it stops
waiting. Its *trace* lists both, and goes out in a header of its next decision, so no answer is
written before the order that led to it. As a job starts, its source reads back the headers that are
newer than its checkpoint (`runners/jvm/job/TraceReader.java`). They are each key's *script*.

A header also names the key's model, and a checkpoint holds the models of its job. So if the config
was edited after the crash, a key repeats its script under the earlier one, and then takes the edit.
"""

import functools
from collections.abc import Generator, Iterator

import numpy as np

from shadowprice.beam.io.messages import Messages
from shadowprice.beam.io.polls import models_of
from shadowprice.beam.stream.opening import Opener, Refusal
from shadowprice.beam.stream.shard import Key, Shard
from shadowprice.config.checked import Config
from shadowprice.ledger.ledger import Ledger
from shadowprice.ledger.processor import Output
from shadowprice.records import traces
from shadowprice.records.block import Block
from shadowprice.records.decisions import Decisions
from shadowprice.records.keyed import KeyedBlocks
from shadowprice.records.rejects import reject_events
from shadowprice.records.traces import DIGEST_BYTES, SKIP, TAKE, TAKE_ANEW, Traced, step_at

# A script is dropped if its next event has not come in so many seconds, as when it is lost.
_PATIENCE = 120.0
Opened = list[Ledger | Refusal]


class Tracer:
    def __init__(self, opener: Opener, config: Config) -> None:
        self._opener, self._config = opener, config

    @functools.cached_property
    def _models(self) -> dict[bytes, bytes]:
        """Today's, and the earlier ones that the source has sent."""
        return models_of(self._config)

    def with_traces(self, shard: Shard, output: Output) -> Output | Traced:
        """Give decisions the steps that led to them."""
        if not isinstance(output, list | Decisions):
            return output
        headers = {}
        for name in [one.key for one in output] if isinstance(output, list) else output.keys:
            key = shard.keys[name]
            if unsent := key.trace.unsent:
                assert key.rules
                headers[name.encode()] = traces.to_header(key.rules.digest, unsent)
                unsent.clear()
        return Traced(output, headers)

    def on_events(
        self, shard: Shard, keyed: KeyedBlocks, opened: Opened, now: float
    ) -> Generator[Output, None, tuple[KeyedBlocks, Opened]]:
        """Returns the keys that may take their events as they have come. Scripts have the rest."""
        held, ends = [], keyed.counts.cumsum()
        for i, takes in enumerate(traces.takes_of(keyed, shard.reached)):
            if type(ledger := opened[i]) is not Ledger:
                continue
            key = shard.keys[keyed.keys[i]]
            trace = key.trace
            if trace.script:
                is_edited = self._opener.earlier_rules(keyed.keys[i], key)
                if is_edited or not trace.is_next(takes, shard.reached):
                    trace.hold(keyed.block[ends[i] - keyed.counts[i] : ends[i]])
                    held.append(i)
                    continue
                trace.deadline, ledger.may_wake_sooner = now + _PATIENCE, True
            if ledger.may_have_expired():
                trace.note(step_at(TAKE_ANEW, keyed.block, ends[i] - keyed.counts[i]))
            for step in takes:
                trace.note(step)
        if not held:
            return keyed, opened
        for i in held:
            yield from self.follow_script(shard, keyed.keys[i], now)
        others = np.delete(np.arange(len(opened)), held)
        return keyed.only(others), [opened[i] for i in others]

    def on_traces(self, shard: Shard, messages: Messages, now: float) -> Iterator[Output]:
        """A message with no key is a digest and its model, before the headers that name that."""
        scripted = {}
        for key, value in zip(messages.record_keys.values(), messages.values, strict=True):
            if not key:
                self._models[value[:DIGEST_BYTES]] = value[DIGEST_BYTES:]
                continue
            name, (digest, steps) = key.decode(), traces.from_header(value)
            # A savepoint that is older than the job before does not have that job's models.
            today = self._opener.todays_rules(name)
            if not (model := self._models.get(digest) or (today and today.saved_model)):
                continue
            is_ahead = (
                kind == SKIP or shard.reached.get(partition, -1) < offset
                for kind, partition, offset in steps
            )
            if any(is_ahead) or (name in shard.keys and shard.keys[name].trace.early):
                scripted[name] = trace = shard.touch(name).trace
                trace.expect(steps, model, now + _PATIENCE)
        for name in scripted:
            yield from self.follow_script(shard, name, now)

    def follow_script(self, shard: Shard, name: str, now: float) -> Iterator[Output]:
        """Repeat what can be repeated. Events that the script does not name come after its end."""
        key = shard.touch(name)
        trace = key.trace
        for (kind, count, seq), block in trace.follow(shard.reached):
            trace.deadline = now + _PATIENCE
            if not block and self._is_done(name, key):
                continue
            ledger = self._opener.ledger(shard, name)
            if isinstance(ledger, Ledger) and kind == SKIP:
                yield from ledger.on_skip(count, seq, now)
            if isinstance(ledger, Ledger) and kind == TAKE_ANEW and not ledger.is_new():
                yield from ledger.on_expiry(now)
                self._opener.forget(name, key, ledger)
            if block:
                yield from self._give(shard, name, block, now)
        trace.deadline = max(trace.deadline, self._opener.awake_since + _PATIENCE)
        if trace.script and now < trace.deadline:
            shard.wake(name, key, trace.deadline)
            return
        others = trace.end_script()
        self._opener.end_script(name, key)
        for block in others:
            trace.note(step_at(TAKE, block, -1))
            yield from self._give(shard, name, block, now)
        # Its own deadlines have been put off until now.
        shard.wake(name, key, now)

    def _is_done(self, name: str, key: Key) -> bool:
        """Whether a step is surely over, since the key has expired or has left that config."""
        if not (key.ledger or key.snapshot()):
            return True
        opener = self._opener
        return bool(opener.earlier_rules(name, key)) and opener.has_followed_edit(name, key)

    def _give(self, shard: Shard, name: str, block: Block, now: float) -> Iterator[Output]:
        if isinstance(ledger := self._opener.ledger(shard, name), Ledger):
            yield from ledger.on_events(block, now)
        else:
            yield from reject_events(block, name, *ledger)

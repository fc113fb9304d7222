"""Drives the stream's DoFn as a runner does, with elements as our Java source makes them."""

import copy
import pickle
from collections import defaultdict
from unittest import mock

import msgspec

from shadowprice.beam import decide
from shadowprice.beam.decide import StreamDecideFn
from shadowprice.beam.elements import SHARDS, shard_of
from shadowprice.beam.io.messages import MessageReader, Messages
from shadowprice.beam.step import StepSettings
from shadowprice.brokers.registry import Schemas
from shadowprice.formats.lists import read_config
from shadowprice.ledger.feed import Feed
from shadowprice.ledger.ordering.waiting import ListBag
from shadowprice.records.traces import Traced
from tests.support.drive import Outputs, line


class Value(list):
    def write(self, value):
        self[:] = [value]

    def read(self):
        return self[0] if self else None


class Timers(dict):
    """By tag, each one's time."""

    def set(self, time, dynamic_timer_tag=""):
        self[dynamic_timer_tag] = float(time)


def new_storage():
    return Value(), ListBag(), ListBag(), Timers()


def element(shards, messages, record_keys=(), topic="t"):
    """`messages` are each a partition, an offset and a value."""
    fields = [shards, topic, *map(list, zip(*messages, strict=True)), dict(record_keys), {}]
    return b"\xdd\0\0\0\7" + msgspec.msgpack.encode(fields)[1:]


def messages_of(values):
    return Messages(SHARDS, "t", [0] * len(values), [*range(len(values))], values, {}, {})


class Runner(Outputs):
    """Each call is a bundle. `storage` has each shard's head, shelf, journal and timers."""

    def __init__(self, config, shards=SHARDS):
        super().__init__()
        self.shards, self.offset = shards, 0
        self.storage = defaultdict(new_storage)
        # Each decision's key and trace, as the topic has them.
        self.traces = []
        self.restart(config)

    def take(self, outputs):
        for output in outputs:
            plain, headers = output if isinstance(output, Traced) else (output, {})
            before = len(self.decisions)
            super().take([plain])
            keys = (decision.key.encode() for decision in self.decisions[before:])
            self.traces += [(key, headers.pop(key, None)) for key in keys]
        return self

    def restart(self, config=None):
        """A new worker, which has nothing in memory."""
        self.config = self.config if config is None else read_config(config)
        reader = MessageReader("json", Schemas(), self.config)
        feed = Feed(stable_positions=True)
        step = StepSettings(self.config, False, reader=reader, feed=feed, is_traced=True)
        self.step = StreamDecideFn(pickle.loads(pickle.dumps(step)))
        with mock.patch.object(decide, "tune_harness"):
            self.step.setup()
        return self

    def checkpoint(self):
        return copy.deepcopy((self.storage, self.offset))

    def restore(self, checkpoint):
        """The worker stays, with what it has in memory."""
        self.storage, self.offset = copy.deepcopy(checkpoint)

    def send(self, requests, at=0.0, key=None, partition=0, record_keys=()):
        """`key` is what the source takes the key of all of them to be."""
        first, self.offset = self.offset, self.offset + len(requests)
        placed = [(partition, offset, one) for offset, one in enumerate(requests, first)]
        return self.poll(placed, at, key, record_keys)

    def poll(self, placed, at=0.0, key=None, record_keys=()):
        """Each request comes with its partition and offset."""
        by_shard = defaultdict(list)
        for partition, offset, request in placed:
            shard = shard_of(request["key"] if key is None else key, self.shards)
            by_shard[shard].append((partition, offset, line(request)))
        self.step.start_bundle()
        for shard, messages in by_shard.items():
            data = element(self.shards, messages, record_keys)
            self.take(self.step.process((shard, data), at, *self.storage[shard]))
        self.step.finish_bundle()
        return self

    def read_back(self, traces, at=0.0, models=()):
        """`models` are those of the checkpoint."""
        by_shard = defaultdict(list)
        for key, trace in traces:
            if trace:
                by_shard[shard_of(key.decode(), self.shards)].append((key, trace))
        self.step.start_bundle()
        for shard, headers in by_shard.items():
            own = [*((b"", digest + model) for digest, model in dict(models).items()), *headers]
            keys = enumerate(key for key, _ in own)
            data = element(self.shards, [(0, 0, trace) for _, trace in own], keys, topic="")
            self.take(self.step.process((shard, data), at, *self.storage[shard]))
        self.step.finish_bundle()
        return self

    def wait_until(self, now):
        self.step.start_bundle()
        for shard, storage in self.storage.items():
            timers = storage[-1]
            while timers and timers[tag := min(timers, key=timers.get)] <= now:
                self.take(self.step.on_alarm(shard, tag, timers.pop(tag), *storage))
        self.step.finish_bundle()
        return self

    def stored_bytes(self):
        cells = (cell for storage in self.storage.values() for cell in storage[:3])
        return sum(len(item) for cell in cells for item in cell)

"""The live benchmark's kinds of traffic, and the feed that sends one to a job and times it."""

import itertools
import random
import sys
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgspec
import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition

from benchmarks.jobs import JobLog
from benchmarks.workload import Workload
from shadowprice.formats.messages import Encoder

SCHEMA_ID, HORIZON = 1, 66_250
_START = datetime(2026, 3, 2, tzinfo=UTC)
# The budgets of a key together, which is about half of what a day's bids ask for.
_SPEND = 200_000
# A job that has not answered a burst by then is judged by what it has answered.
_PATIENCE_SECONDS = 60


@dataclass(frozen=True)
class Traffic:
    keys: int = 8
    partitions: int = 4
    # How many of the partitions are written.
    busy_partitions: int = 4
    # Whether the k-th key has a share of 1/k. Otherwise the keys take turns.
    zipf: bool = False
    confluent: bool = False
    # Whether requests have ids, which each key must then remember.
    ids: bool = False
    # Whether they are jobs with ids, times and durations, under a daily period.
    finishing: bool = False
    # Whether they are demands on machines, in fields of their own that `[columns]` maps.
    mapped: bool = False
    # With any, each is a bid with an id and a time, on one of so many daily budgets.
    budgets: int = 0
    # Whether the same traffic is also sent through `serve`.
    http: bool = False
    burst: int = 250_000
    # Requests a second at which latency is measured.
    steady_rates: tuple[int, ...] = ()

    def config(self, folder: Path) -> Path:
        path = folder / "traffic.toml"
        if self.budgets:
            limits = (f"b{i}.limit = {_SPEND / self.budgets}\n" for i in range(self.budgets))
            text = 'problem = "welfare"\nperiod = "1d"\n[resources]\n' + "".join(limits)
        elif self.mapped:
            text = JobLog(8 * HORIZON, finishing=False).config(folder, "flat.jsonl").read_text()
        else:
            text = Workload(requests=HORIZON, keys=1).config(folder).read_text()
        path.write_text('period = "1d"\ncompletions = {}\n' * self.finishing + text)
        return path

    def requests(self) -> Iterator[tuple[int, dict]]:
        """Without end, each with the number of its key. A key has ten a second by their times."""
        options = itertools.cycle([record["options"] for record in Workload(20_000).records()])
        rng, sent = random.Random(0), Counter()
        for owner in self._owners():
            seq = sent[owner]
            sent[owner] += 1
            request = {"key": f"k{owner}", "seq": seq}
            if self.ids or self.finishing or self.mapped or self.budgets:
                request["id"] = f"job-{seq}"
            if self.finishing or self.mapped or self.budgets:
                request["time"] = (_START + timedelta(seconds=seq / 10)).isoformat()
            if self.finishing or self.mapped:
                request["duration"] = round(rng.expovariate(0.1), 1)
            if self.budgets:
                load = {f"b{rng.randrange(self.budgets)}": rng.randint(1, 1000) / 1000}
                request["options"] = [{"id": "o", "load": load, "value": rng.randint(1, 999) / 500}]
            elif self.mapped:
                request |= {"cpu": (cpu := rng.choice([1, 2, 4, 8])), "memory": 4 * cpu}
            else:
                request["options"] = next(options)
            yield owner, request

    def messages(self) -> Iterator[tuple[str, int, bytes, int]]:
        """Without end: each request's key, seq, value and partition."""
        encoder = Encoder("confluent", "request", SCHEMA_ID) if self.confluent else None
        for owner, request in self.requests():
            value = encoder.encode([request])[0] if encoder else msgspec.json.encode(request)
            yield request["key"], request["seq"], value, owner % self.busy_partitions

    def _owners(self) -> Iterator[int]:
        if not self.zipf:
            yield from itertools.cycle(range(self.keys))
        rng, shares = np.random.default_rng(0), 1 / np.arange(1, self.keys + 1)
        while True:
            yield from rng.choice(self.keys, 100_000, p=shares / shares.sum()).tolist()


class _Place(msgspec.Struct):
    key: str
    seq: int


class Feed:
    """Sends traffic to one job, and reads back when each answer reached its topic."""

    def __init__(self, broker: str, prefix: str, traffic: Traffic, partitions: int) -> None:
        """`partitions` are those of the answers' topic."""
        client = {"bootstrap.servers": broker, "log_level": 0}
        self._topic, self._answers = f"{prefix}requests", f"{prefix}decisions"
        self._messages = traffic.messages()
        self._partitions = partitions
        self._producer = Producer(client | {"linger.ms": 2, "queue.buffering.max.messages": 0})
        self._consumer = Consumer(client | {"group.id": prefix, "enable.auto.commit": False})
        self.is_behind = False

    def burst(self, count: int) -> float:
        """Requests a second, from the first that is sent to the last that is answered."""
        sent, answered = self._send(count, None)
        return len(answered) / (max(answered.values()) - min(sent.values()))

    def latencies(self, rate: int, seconds: int) -> np.ndarray:
        """In milliseconds."""
        sent, answered = self._send(rate * seconds, rate)
        return np.array([answered.get(place, np.inf) - at for place, at in sent.items()]) * 1000

    def _send(self, count: int, rate: int | None) -> tuple[dict, dict]:
        """By key and seq: when it was sent, and when the broker appended its answer."""
        messages, starts, sent = list(itertools.islice(self._messages, count)), self._ends(), {}
        started = time.time()
        for i, (key, seq, value, partition) in enumerate(messages):
            if rate and (early := started + i / rate - time.time()) > 0:
                time.sleep(early)
            sent[key, seq] = time.time()
            self._producer.produce(self._topic, value, key, partition)
        self._producer.flush()
        # Reading waits until the job is done, so that it takes no time from the job.
        deadline = time.time() + _PATIENCE_SECONDS
        while (done := sum(self._ends()) - sum(starts)) < count and time.time() < deadline:
            time.sleep(0.2)
        self.is_behind = done < count
        return sent, self._read(starts, done)

    def _read(self, starts: list[int], count: int) -> dict:
        self._consumer.assign(
            [TopicPartition(self._answers, *start) for start in enumerate(starts)]
        )
        answered = {}
        while len(answered) < count:
            for message in self._consumer.consume(10_000, 0.2):
                place = msgspec.json.decode(message.value(), type=_Place)
                if (place.key, place.seq) in answered:
                    sys.exit("an answer came twice, so the job has failed and started again")
                answered[place.key, place.seq] = message.timestamp()[1] / 1000
        self._consumer.unassign()
        return answered

    def _ends(self) -> list[int]:
        places = (TopicPartition(self._answers, i) for i in range(self._partitions))
        return [self._consumer.get_watermark_offsets(place, 30)[1] for place in places]

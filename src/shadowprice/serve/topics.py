"""Follows topics to their ends, and knows how lately it has been there. It joins no group."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from shadowprice.brokers.kafka import KafkaSettings, confluent_kafka
from shadowprice.brokers.librdkafka import new_client
from shadowprice.errors import ShadowpriceError

_BATCH, _POLL_SECONDS = 1000, 0.05
_LOOK_SECONDS, _PATIENCE = 0.25, 10.0
_SETTINGS = {
    "enable.auto.commit": False,
    "auto.offset.reset": "earliest",
    # Another producer's open transaction must not hide a server's events.
    "isolation.level": "read_uncommitted",
    "fetch.queue.backoff.ms": 10,
    "reconnect.backoff.max.ms": 1000,
    "socket.nagle.disable": True,
}
# A topic, and a partition's number.
_Partition = tuple[str, int]


class Follower:
    """`since` says by topic from what time on it is read; 0 is from its beginning."""

    def __init__(self, settings: KafkaSettings, since: Mapping[str, float]) -> None:
        self._kafka, self._settings, self._since = confluent_kafka(), settings, since
        own = {"group.id": "shadowprice-serve"} | settings.client() | _SETTINGS
        self._consumer = new_client(self._kafka.Consumer, own)
        self._admin = settings.admin()
        self._reader = ThreadPoolExecutor(1)
        self._next: dict[_Partition, int] = {}
        # By the monotonic clock: all that the topics had at this time has been handed on.
        self.complete_at = -float("inf")

    async def follow(self, take: Callable[[list[Any]], Awaitable[None]]) -> None:
        """`take` gets Kafka's messages many times a second, even if there are none."""
        try:
            await self._follow(take)
        finally:
            self._reader.shutdown()
            self._consumer.close()

    async def _follow(self, take: Callable[[list[Any]], Awaitable[None]]) -> None:
        loop = asyncio.get_running_loop()
        looking, asked_at = None, 0.0
        while True:
            if looking is None and time.monotonic() >= asked_at + _LOOK_SECONDS:
                asked_at, looking = time.monotonic(), loop.run_in_executor(None, self._look)
            await take(await loop.run_in_executor(self._reader, self._poll))
            if looking and looking.done():
                if (ends := looking.result()) is None:
                    looking = None
                elif self._has_read(ends):
                    self.complete_at, looking = asked_at, None

    def _poll(self) -> list[Any]:
        first = self._consumer.poll(_POLL_SECONDS)
        messages = [] if first is None else [first, *self._consumer.consume(_BATCH, 0)]
        denied = self._kafka.KafkaError.TOPIC_AUTHORIZATION_FAILED
        for error in filter(None, (message.error() for message in messages)):
            if error.fatal() or error.code() == denied:
                raise ShadowpriceError(f"cannot read from {self._settings.servers}: {error.str()}")
        return [message for message in messages if not message.error()]

    def _look(self) -> dict[_Partition, int] | None:
        """Take up any new partitions, and return the ends of all. None if Kafka does not answer."""
        specs = self._kafka.admin.OffsetSpec
        try:
            found = (self._admin.list_topics(one, _PATIENCE).topics[one] for one in self._since)
            partitions = [(topic.topic, number) for topic in found for number in topic.partitions]
            if {topic for topic, _ in partitions} != self._since.keys():
                return None
            ends = self._offsets(dict.fromkeys(partitions, specs.latest()))
            times = {
                one: int(1000 * self._since[one[0]]) for one in ends.keys() - self._next.keys()
            }
            starts = self._offsets({one: specs.for_timestamp(at) for one, at in times.items()})
        except (self._kafka.KafkaException, TimeoutError):
            return None
        if starts := {one: ends[one] if at < 0 else at for one, at in starts.items()}:
            self._next |= starts
            places = [self._kafka.TopicPartition(*one, at) for one, at in starts.items()]
            self._consumer.incremental_assign(places)
        return ends

    def _offsets(self, asked: Mapping[_Partition, Any]) -> dict[_Partition, int]:
        if not asked:
            return {}
        answers = self._admin.list_offsets(
            {self._kafka.TopicPartition(*one): spec for one, spec in asked.items()},
            isolation_level=self._kafka.IsolationLevel.READ_UNCOMMITTED,
            request_timeout=_PATIENCE,
        )
        return {(one.topic, one.partition): at.result().offset for one, at in answers.items()}

    def _has_read(self, ends: Mapping[_Partition, int]) -> bool:
        for one in self._consumer.position([self._kafka.TopicPartition(*one) for one in ends]):
            if one.offset >= 0:
                self._next[one.topic, one.partition] = one.offset
        return all(self._next[one] >= end for one, end in ends.items())

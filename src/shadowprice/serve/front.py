"""Sends events to the job, and matches what the job writes to those who wait for it."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import msgspec

from shadowprice.brokers.kafka import KafkaSettings, confluent_kafka
from shadowprice.brokers.librdkafka import new_client
from shadowprice.brokers.producer import DEFAULTS
from shadowprice.errors import RequestError, ShadowpriceError, UsageError
from shadowprice.formats.messages import Decoder
from shadowprice.records.outputs import Decision, Rejected, Summary, reject
from shadowprice.serve.calls import RECALL_SECONDS, Answer, Call, Calls, Place
from shadowprice.serve.events import HEADER, Event, Posted
from shadowprice.serve.topics import Follower

# With so many answers that may be to unread requests, no more are read.
_MOST_UNMATCHED = 50_000
_BY_RESOURCE = ("load", "prices", "limits", "remaining", "ends_at")
_Record = TypeVar("_Record")


class Front:
    """`topics` and `decoders` are by stream. A caller waits for at most `timeout` seconds.

    An event is written in the first half of that time or never, and a server sends nothing while it
    is more than the other half behind the topics. So a retry finds any copy, on any server.
    """

    def __init__(
        self,
        settings: KafkaSettings,
        topics: Mapping[str, str],
        decoders: Mapping[str, Decoder],
        encode: Callable[[bytes], bytes],
        timeout: float,
    ) -> None:
        self.timeout = timeout
        self._topics, self._decoders, self._encode = topics, decoders, encode
        self._kafka = confluent_kafka()
        ours = DEFAULTS | {"linger.ms": 0, "socket.nagle.disable": True} | settings.producer()
        ours |= {"delivery.timeout.ms": int(500 * timeout), "delivery.report.only.error": True}
        self._producer = new_client(self._kafka.Producer, ours)
        since = time.time() - RECALL_SECONDS
        self._requests = Follower(settings, {topics["requests"]: since})
        self._answers = Follower(settings, {topics["decisions"]: since, topics["rejected"]: since})
        self._totals = Follower(settings, {topics["summaries"]: 0})
        self._calls = Calls()
        # Answers whose requests may still be unread, each with the time that it was read.
        self._unmatched: deque[tuple[float, Any]] = deque()
        # By key, the parts of its latest summary; and those of one that is not yet whole.
        self._summaries: dict[str, list[Summary]] = {}
        self._parts: dict[str, list[Summary]] = {}
        # The latest reason why an output could not be read, until one can.
        self.trouble: str | None = None

    async def run(self) -> None:
        """It ends only with an error that waiting would not mend."""
        tasks = [
            asyncio.create_task(self._requests.follow(self._on_requests)),
            asyncio.create_task(self._answers.follow(self._on_answers)),
            asyncio.create_task(self._totals.follow(self._on_summaries)),
        ]
        try:
            await asyncio.gather(*tasks)
        except self._kafka.KafkaException as error:
            raise ShadowpriceError(f"Kafka's client has failed: {error.args[0].str()}") from None
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    def is_current(self) -> bool:
        complete_at = min(self._requests.complete_at, self._answers.complete_at)
        return time.monotonic() - complete_at < self.timeout / 2

    def has_all_summaries(self) -> bool:
        return time.monotonic() - self._totals.complete_at < self.timeout

    def summary(self, key: str) -> Summary | None:
        first, *others = self._summaries.get(key, [None])
        if not (first and others):
            return first
        parts = self._summaries[key]
        tables = {
            name: {k: v for part in parts for k, v in (getattr(part, name) or {}).items()}
            for name in _BY_RESOURCE
        }
        whole = {name: table for name, table in tables.items() if table}
        return msgspec.structs.replace(first, parts=1, **whole)

    def call_for(self, event: Event) -> tuple[Call, bool]:
        """Send the event, unless that has been done. Returns its call, and whether it is new."""
        call = self._calls.find(event.posted)
        if call and call.answer is None and call.posted != event.posted:
            raise RequestError("duplicate_id", "another event with this id awaits its answer")
        if call and call.posted == event.posted and not call.is_over():
            return call, False
        value, header = self._encode(event.text), msgspec.json.encode(event.posted)
        call = self._calls.open(event.posted)
        try:
            self._producer.produce(
                self._topics["requests"],
                value,
                event.posted.key,
                headers=[(HEADER, header)],
                on_delivery=lambda error, _: self._on_failure(call, error),
            )
        except BufferError as error:
            self._calls.on_failure(call, str(error))
        except self._kafka.KafkaException as error:
            self._on_failure(call, error.args[0])
        return call, True

    async def answer_to(self, call: Call) -> Answer:
        if call.answer is not None:
            return call.answer
        waiter: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        call.waiters.append(waiter)
        try:
            return await waiter
        finally:
            call.waiters.remove(waiter)

    def _on_failure(self, call: Call, error: Any) -> None:
        if error.code() == self._kafka.KafkaError.MSG_SIZE_TOO_LARGE:
            topic, key = self._topics["requests"], call.posted.key
            self._calls.on_failure(call, reject("too_large", error.str(), topic, -1, b"", key))
        elif error.code() > 0:
            self._calls.on_failure(call, error.str())
        else:
            # The broker has not refused it, so it may yet show in the topic.
            later = asyncio.get_running_loop().call_later
            later(self.timeout / 2, self._calls.on_failure, call, error.str())

    async def _on_requests(self, messages: list[Any]) -> None:
        self._producer.poll(0)
        for message in messages:
            if header := dict(message.headers() or ()).get(HEADER):
                place = Place(f"{message.topic()}/{message.partition()}", message.offset())
                with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                    self._calls.on_request(msgspec.json.decode(header, type=Posted), place)

    async def _on_answers(self, messages: list[Any]) -> None:
        """The topics are read side by side, so an answer can be read before its request."""
        unmatched, now = self._unmatched, time.monotonic()
        while len(unmatched) > _MOST_UNMATCHED and unmatched[0][0] > self._requests.complete_at:
            await asyncio.sleep(0.01)
        overdue = []
        while unmatched and unmatched[0][0] <= self._requests.complete_at:
            overdue.append(unmatched.popleft()[1])
        for message in sorted(overdue, key=lambda one: one.topic() == self._topics["decisions"]):
            await self._match(message)
        for message in messages:
            if not await self._match(message):
                unmatched.append((now, message))

    async def _match(self, message: Any) -> bool:
        if message.topic() == self._topics["rejected"]:
            rejected = await self._read("rejected", message, Rejected)
            return rejected is None or self._calls.on_rejected(rejected)
        if not self._calls.awaits(message.key()):
            return False
        decision = await self._read("decisions", message, Decision)
        return decision is None or self._calls.on_decision(decision)

    async def _on_summaries(self, messages: list[Any]) -> None:
        for message in messages:
            if part := await self._read("summaries", message, Summary):
                parts = [*self._parts.pop(part.key, [])[: part.part], part]
                if len(parts) == part.part + 1:
                    (self._summaries if len(parts) == part.parts else self._parts)[part.key] = parts

    async def _read(self, stream: str, message: Any, kind: type[_Record]) -> _Record | None:
        """A Schema Registry that is away is waited for."""
        while True:
            try:
                record, self.trouble = self._decoders[stream].to_output(message.value(), kind), None
                return record
            except RequestError as error:
                self.trouble = f"{message.topic()} cannot be read; is --format right? ({error})"
                logging.getLogger(__name__).warning(self.trouble)
                return None
            except UsageError:
                raise
            except ShadowpriceError as error:
                self.trouble = str(error)
                await asyncio.sleep(1)

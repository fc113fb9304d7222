"""The job's producer: it sends at once, keeps each key's order, and knows the topics' limits."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from shadowprice.brokers.kafka import KafkaSettings, confluent_kafka
from shadowprice.brokers.librdkafka import new_client
from shadowprice.errors import ShadowpriceError
from shadowprice.records.traces import HEADER

# Kafka's own default, for a topic whose limit the broker will not report.
_USUAL_LIMIT = 1_048_588
# What a batch adds to its one record's key and value, and some to spare.
_FRAMING = 128
_BATCH_BYTES = 1 << 18
_DEFAULTS: dict[str, Any] = {
    # Java's partitioner, so that a key stays on its partition whichever client writes it.
    "partitioner": "murmur2_random",
    # Long enough for the answers to one batch of requests to share a call to the broker.
    "linger.ms": 3,
    "compression.type": "lz4",
    # After this the bundle fails, and the job starts again from its checkpoint.
    "delivery.timeout.ms": 120_000,
    # A topic whose name is mistyped must not come into being.
    "allow.auto.create.topics": False,
    "socket.nagle.disable": True,
    "reconnect.backoff.max.ms": 2000,
}


class TooLargeError(ShadowpriceError):
    """A topic took less than was thought. The limit is now lower, and all must be sent again."""


def room_in_message(settings: KafkaSettings, topic: str, *, ask: bool = True) -> int:
    """The most bytes of key and value that a message of the topic can have."""
    given = (
        settings.properties.get(name, "") for name in ("message.max.bytes", "max.request.size")
    )
    own = [int(size) for size in given if size.isdecimal()]
    reported = settings.max_message_bytes(topic) if ask else None
    return min([reported, *own] if reported else own or [_USUAL_LIMIT]) - _FRAMING


class Sender:
    """`topics` and `limits` are by output stream."""

    def __init__(self, settings: KafkaSettings, topics: Mapping[str, str]) -> None:
        self._kafka = confluent_kafka()
        self._settings = settings
        self._topics = dict(topics)
        self.limits = {name: room_in_message(settings, topic) for name, topic in topics.items()}
        self._connect()

    def send(
        self, stream: str, messages: Iterable[tuple[bytes, bytes]], traces: dict[bytes, bytes]
    ) -> None:
        """It waits only if the queue is full. Failures are left for `flush` to raise.

        Each of `traces` is taken out, and goes with its key's first message.
        """
        topic, produce = self._topics[stream], self._producer.produce
        for key, value in messages:
            trace = traces.pop(key, None)
            while not self._failures:
                try:
                    if trace:
                        produce(topic, value, key, headers=[(HEADER, trace)])
                    else:
                        produce(topic, value, key)
                    break
                except BufferError:
                    self._poll()
                except self._kafka.KafkaException as error:
                    self._failures.append((error.args[0], topic))

    def flush(self) -> None:
        """Wait until the broker has all that was sent."""
        # The client's own `flush` would look only every 10 ms.
        while len(self._producer):
            if self._failures:
                self.close()
            self._poll()
        if not self._failures:
            self._trouble.clear()
            return
        too_large = self._kafka.KafkaError.MSG_SIZE_TOO_LARGE
        if refused := {topic for error, topic in self._failures if error.code() == too_large}:
            self._lower_limits(refused)
            raise TooLargeError(f"a message was too large for {min(refused)!r}")
        # The client's own errors have negative codes, and mostly follow from the broker's.
        error, topic = max(self._failures, key=lambda failure: failure[0].code() > 0)
        # A message that has timed out does not say why, as when a login fails.
        cause = f" ({self._trouble[-1]})" if self._trouble and error.code() < 0 else ""
        raise ShadowpriceError(f"cannot write to {topic}: {error.str()}{cause}")

    def close(self) -> None:
        """What is still unsent is dropped: it belongs to a bundle that will be run again."""
        self._producer.purge()

    def _poll(self) -> None:
        """Take the reports of failed messages."""
        try:
            self._producer.poll(0.001)
        except self._kafka.KafkaException as error:
            self._failures.append((error.args[0], ", ".join(self._topics.values())))

    def _connect(self) -> None:
        failures: list[tuple[Any, str]] = []
        trouble: deque[str] = deque(maxlen=1)
        self._failures, self._trouble, codes = failures, trouble, self._kafka.KafkaError

        def note(error: Any) -> None:
            if error.code() != codes._ALL_BROKERS_DOWN:
                trouble.append(error.str())

        settings = _DEFAULTS | self._settings.producer()
        if str(settings.get("acks", "all")) in ("all", "-1"):
            settings.setdefault("enable.idempotence", True)
        if str(settings.get("enable.idempotence")).lower() == "true":
            # No message gets past one that has failed, so repeats come in order too.
            settings.setdefault("enable.gapless.guarantee", True)
        settings |= {
            "batch.size": min(int(settings.get("batch.size", _BATCH_BYTES)), *self.limits.values()),
            "message.max.bytes": min(max(*self.limits.values(), 1000) + 2 * _FRAMING, 10**9),
            "error_cb": note,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, message: failures.append((error, message.topic())),
        }
        self._producer = new_client(self._kafka.Producer, settings)
        self._find_leaders()

    def _find_leaders(self) -> None:
        """Otherwise the first message to each topic would wait for that."""
        try:
            for topic in self._topics.values():
                self._producer.list_topics(topic, 2)
        except self._kafka.KafkaException:
            # The broker is away, and will be waited for when there is something to send.
            return

    def _lower_limits(self, refused: set[str]) -> None:
        """Take the limit that the broker now reports, or else try half."""
        for stream, topic in self._topics.items():
            if topic in refused:
                reported, before = room_in_message(self._settings, topic), self.limits[stream]
                self.limits[stream] = reported if reported < before else before // 2
        self.close()
        self._connect()

"""One set of Kafka settings for both clients: librdkafka in Python, and Java's in the job."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from shadowprice.brokers.java_client import for_java
from shadowprice.brokers.librdkafka import (
    confluent_kafka,
    for_librdkafka,
    for_producer,
    java_only,
    new_client,
)
from shadowprice.brokers.properties import for_writing, kafka_properties, read_properties
from shadowprice.brokers.review import review
from shadowprice.brokers.secrets import reveal
from shadowprice.config.table import suggest
from shadowprice.errors import ShadowpriceError

__all__ = ["KafkaSettings", "confluent_kafka", "read_properties"]

_PATIENCE = 5.0
_OFFSETS_PATIENCE = 30.0


@dataclass(frozen=True)
class KafkaSettings:
    """Properties have either client's names. It holds secrets only by name."""

    servers: str
    properties: dict[str, str] = field(default_factory=dict)

    @property
    def group(self) -> str:
        """The consumer group that the job commits its offsets to."""
        return reveal(self.properties.get("group.id") or "shadowprice")

    @property
    def needs_java(self) -> list[str]:
        """The settings, if any, that only Java's client can connect or write with."""
        return java_only(self._own())

    def warnings(self) -> list[str]:
        """What the user should hear of these settings. A misspelt name raises `UsageError`."""
        return review(self.servers, self.properties)

    def client(self) -> dict[str, Any]:
        """For any client of `confluent_kafka`, with the secrets read."""
        return {"log_level": 0, **for_librdkafka(self._own())}

    def producer(self) -> dict[str, Any]:
        """For its producer. Where librdkafka has two names, this uses the one that Java shares."""
        return {"log_level": 0, **for_producer(for_writing(self._own()))}

    def java(self) -> dict[str, str]:
        """For Java's consumer and producer. Kafka's config providers read the secrets there."""
        self.warnings()
        return for_java(for_writing(self._own()))

    def check(self, topics: Iterable[str]) -> dict[str, list[int]]:
        """Each topic's partitions. Fails within seconds if the broker or a topic is not there."""
        kafka = confluent_kafka()
        causes: list[str] = []

        def note(error: Any) -> None:
            if error.code() != kafka.KafkaError._ALL_BROKERS_DOWN:
                causes.append(error.str())

        admin = self.admin(error_cb=note)
        try:
            found = admin.list_topics(timeout=_PATIENCE).topics
        except kafka.KafkaException as error:
            deadline = time.monotonic() + 0.2
            while not causes and time.monotonic() < deadline:
                admin.poll(0.05)
            cause = causes[0] if causes else error.args[0].str()
            raise ShadowpriceError(
                f"cannot reach Kafka at {self.servers}: {cause}{self._java_hint()}"
            ) from None
        partitions = {}
        for topic in topics:
            if topic not in found:
                hint = f"; {suggest(topic, found)}" if found else ""
                raise ShadowpriceError(f"Kafka at {self.servers} has no topic {topic!r}{hint}")
            partitions[topic] = sorted(found[topic].partitions)
        return partitions

    def offsets(self, topic: str, end: bool) -> dict[int, int]:
        """By partition: its first offset, or the one after its last committed record."""
        kafka = confluent_kafka()
        spec = kafka.admin.OffsetSpec.latest() if end else kafka.admin.OffsetSpec.earliest()
        asked = {kafka.TopicPartition(topic, number): spec for number in self.check([topic])[topic]}
        admin = self.admin()
        answers = admin.list_offsets(
            asked,
            isolation_level=kafka.IsolationLevel.READ_COMMITTED,
            request_timeout=_OFFSETS_PATIENCE,
        )
        try:
            return {place.partition: answer.result().offset for place, answer in answers.items()}
        except kafka.KafkaException as error:
            cause = error.args[0].str()
            raise ShadowpriceError(f"cannot read the offsets of {topic!r}: {cause}") from None

    def start_at(self, topic: str, end: bool) -> "KafkaSettings":
        """Settings under which a consumer starts at one end of the topic, and never jumps.

        Told to reset to the earliest offset, a consumer also does so when retention has passed its
        saved one, and says nothing. So the start is committed to the group, and resets are off.
        """
        kafka = confluent_kafka()
        starts = [kafka.TopicPartition(topic, *start) for start in self.offsets(topic, end).items()]
        group = {"group.id": self.group}
        consumer = kafka.Consumer(self.client() | group | {"enable.auto.commit": False})
        try:
            for start in consumer.commit(offsets=starts, asynchronous=False):
                if start.error:
                    raise kafka.KafkaException(start.error)
        except kafka.KafkaException as error:
            raise ShadowpriceError(
                f"cannot set the start of group {self.group}: {error.args[0].str()}; "
                "group.id must name a group that the job may use, and no consumer has joined"
            ) from None
        finally:
            consumer.close()
        return KafkaSettings(self.servers, {"auto.offset.reset": "none"} | self.properties | group)

    def max_message_bytes(self, topic: str) -> int | None:
        limit = self._setting(topic, "max.message.bytes")
        return int(limit) if limit else None

    def refuse_compacted(self, topics: Iterable[str]) -> None:
        for topic in topics:
            if "compact" in (self._setting(topic, "cleanup.policy") or ""):
                raise ShadowpriceError(
                    f"the topic {topic!r} is compacted, so Kafka would keep only the last record "
                    "of each key; set its cleanup.policy to delete"
                )

    def _setting(self, topic: str, name: str) -> str | None:
        """The topic's, or None if the broker will not say, or does not in a few seconds."""
        kafka = confluent_kafka()
        admin = self.admin()
        resource = kafka.admin.ConfigResource("topic", topic)
        answer = admin.describe_configs([resource], request_timeout=_PATIENCE)[resource]
        try:
            value: str | None = answer.result(_PATIENCE + 1)[name].value
        except (kafka.KafkaException, TimeoutError, KeyError):
            return None
        return value

    def admin(self, **more: Any) -> Any:
        kafka = confluent_kafka()
        # An admin client is a producer inside, and would check or act on how to write.
        writing = ("acks", "enable.idempotence", "transactional.id")
        settings = {name: value for name, value in self.client().items() if name not in writing}
        return new_client(kafka.admin.AdminClient, settings | more, self._java_hint())

    def _java_hint(self) -> str:
        if not (names := self.needs_java):
            return ""
        return f"; only the job's Java client follows {names[0]}, so `stream` needs --skip-checks"

    def _own(self) -> dict[str, str]:
        return kafka_properties(self.properties) | {"bootstrap.servers": self.servers}

"""Which job reads a topic, by what `runners/jvm/job/Lease.java` commits to its group."""

import contextlib
import re
import time
from typing import Any, NamedTuple

from shadowprice.brokers.kafka import KafkaSettings, confluent_kafka
from shadowprice.brokers.librdkafka import new_client
from shadowprice.errors import ShadowpriceError

_MARK = re.compile(r"shadowprice (\w+) (\w+)")
# A job that runs commits three times in so many seconds.
_WATCH_SECONDS, _LOOK_SECONDS = 6.0, 0.5
_PATIENCE = 30.0


class Reader(NamedTuple):
    """The last job that has read the topic."""

    # Flink's id. None for a job that reads through KafkaIO, and for one of an earlier release.
    job_id: str | None
    is_running: bool


def last_reader(settings: KafkaSettings, topic: str) -> Reader | None:
    kafka = confluent_kafka()
    places = [kafka.TopicPartition(topic, number) for number in settings.check([topic])[topic]]
    own = {"group.id": settings.group, "enable.auto.commit": False}
    with contextlib.closing(new_client(kafka.Consumer, settings.client() | own)) as consumer:
        try:
            return _watch(consumer, places)
        except kafka.KafkaException as error:
            raise ShadowpriceError(
                f"cannot read the offsets of group {settings.group}: {error.args[0].str()}; "
                "group.id must name a group that the job may use"
            ) from None


def _watch(consumer: Any, places: list[Any]) -> Reader | None:
    def marks() -> list[str]:
        commits = _committed(consumer, places)
        return [_metadata_of(commit) for commit in commits if commit.offset >= 0]

    if not (first := marks()):
        return None
    found = [match for mark in first if (match := _MARK.fullmatch(mark))]
    if all(match[2] == "stopped" for match in found):
        return Reader(found[0][1] if found else None, is_running=False)
    deadline = time.monotonic() + _WATCH_SECONDS
    while time.monotonic() < deadline:
        time.sleep(_LOOK_SECONDS)
        for mark in set(marks()).difference(first):
            if (match := _MARK.fullmatch(mark)) and match[2] != "stopped":
                return Reader(match[1], is_running=True)
    return Reader(found[0][1], is_running=False)


def _committed(consumer: Any, places: list[Any]) -> Any:
    """A group's coordinator is waited for while it starts or moves, as on a new broker."""
    kafka, deadline = confluent_kafka(), time.monotonic() + _PATIENCE
    passing = ("NOT_COORDINATOR", "COORDINATOR_NOT_AVAILABLE", "COORDINATOR_LOAD_IN_PROGRESS")
    while True:
        try:
            return consumer.committed(places, _PATIENCE)
        except kafka.KafkaException as error:
            if error.args[0].name() not in passing or time.monotonic() > deadline:
                raise
            time.sleep(_LOOK_SECONDS)


def _metadata_of(commit: Any) -> str:
    """The client reads on past the end of any that, unlike ours, does not end in a zero byte."""
    try:
        return commit.metadata or ""
    except UnicodeDecodeError:
        return ""

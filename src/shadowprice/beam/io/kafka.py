"""Kafka as source and sink: through our own on Flink, and through Beam's KafkaIO elsewhere."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from apache_beam import ParDo
from apache_beam.options.pipeline_options import PipelineOptions

from shadowprice.beam.elements import SHARDS, label_for
from shadowprice.beam.io import kafka_io
from shadowprice.beam.io.messages import MessageReader
from shadowprice.beam.io.polls import ReadSpec, models_of, read_polls
from shadowprice.beam.io.produce import ProduceFn
from shadowprice.beam.io.topics import Encoding
from shadowprice.brokers.kafka import KafkaSettings
from shadowprice.brokers.sender import room_in_message
from shadowprice.errors import UsageError
from shadowprice.formats.messages import SCHEMA_HEADERS
from shadowprice.ledger.feed import Feed
from shadowprice.records import traces
from shadowprice.runners.flink import has_our_source, has_own_job_server
from shadowprice.runners.options import runner_name

_CONSUMER = {
    "isolation.level": "read_committed",
    "allow.auto.create.topics": "false",
    # Offsets are committed only once a checkpoint holds them.
    "enable.auto.commit": "false",
    "max.poll.records": "5000",
    # If every broker has a new address, the client starts again from the bootstrap servers.
    "metadata.recovery.strategy": "rebootstrap",
}


class KafkaTopics:
    """`names` are by stream, "requests" included. `jars` are for Java's client.

    Without `reachable`, nothing here contacts the brokers. A job that `resumes` has saved state; a
    `fresh` one may start without, though another has run.
    """

    def __init__(
        self,
        settings: KafkaSettings,
        names: Mapping[str, str],
        options: PipelineOptions,
        *,
        start: str,
        reachable: bool,
        jars: Sequence[Path] = (),
        shards: int | None = None,
        job_id: str = "",
        fresh: bool = False,
        resumes: bool = False,
    ) -> None:
        self._job_id, self._fresh, self._resumes = job_id, fresh, resumes
        self._settings = settings
        self._topic = names["requests"]
        self._start = start
        self._reachable = reachable
        self._has_our_source = has_our_source(options)
        self.is_traced = self._has_our_source and not settings.needs_java
        self._decisions_topic = names["decisions"]
        self._insists_on_shards = shards is not None
        # With a job server of the user's, nothing can tell which release took a savepoint.
        usual = 0 if has_own_job_server(options) else SHARDS
        self._shards = usual if shards is None else shards
        # Our source saves the count with its offsets, and goes on with that.
        self.step_label = label_for("Decide", 0 if self._has_our_source else self._shards)
        self._kafka_io = kafka_io.KafkaIo(runner_name(options) != "dataflow", jars)
        if jars and self._kafka_io.embedded and not self._has_our_source:
            raise UsageError("--kafka-jar cannot reach a job server of your own; add the jar there")
        self._offsets = settings.offsets(self._topic, end=start == "latest") if reachable else None

    @property
    def feed(self) -> Feed:
        midway = self._start == "latest" if self._offsets is None else any(self._offsets.values())
        return Feed(midway=midway, stable_positions=True)

    def read(self, pipeline: Any, reader: MessageReader) -> Any:
        if self._has_our_source:
            return read_polls(pipeline, self._read_spec(reader), reader)
        settings = self._settings
        # A setting that Java refuses must be met before anything is committed.
        settings.java()
        if self._reachable and not self._resumes:
            settings = settings.start_at(self._topic, end=self._start == "latest")
        reset = "none" if self._reachable else self._start
        ours = _CONSUMER | {"auto.offset.reset": reset, "group.id": settings.group}
        return self._kafka_io.read(
            pipeline, ours | settings.java(), self._topic, reader, self._shards
        )

    def write(self, outputs: Any, encoding: Encoding) -> None:
        if self.is_traced:
            outputs | "Produce" >> ParDo(ProduceFn(self._settings, encoding))
            return
        limits = {
            stream: room_in_message(self._settings, topic, ask=self._reachable)
            for stream, topic in encoding.topics.items()
        }
        self._kafka_io.write(outputs, self._settings.java(), encoding, limits)

    def _read_spec(self, reader: MessageReader) -> ReadSpec:
        # Told to reset, a consumer would jump in silence when retention has passed its offset.
        ours = _CONSUMER | {"auto.offset.reset": "none", "group.id": self._settings.group}
        # While a busy partition's messages are being polled, the next fetch asks only for the idle
        # ones. Nothing more is fetched until that has waited in vain, by default for 500 ms.
        ours["fetch.max.wait.ms"] = "20"
        return ReadSpec(
            topic=self._topic,
            properties=ours | self._settings.java(),
            # The beginning is found as the job starts, since retention may move it until then.
            start_offsets=self._offsets if self._start == "latest" else None,
            start_at_end=self._start == "latest",
            decisions_topic=self._decisions_topic,
            trace_header=traces.HEADER,
            models={one.hex(): one + model for one, model in models_of(reader.config).items()},
            submission=self._job_id,
            submitted_at=time.time_ns() // 10**6,
            fresh=self._fresh,
            shards=self._shards,
            insists_on_shards=self._insists_on_shards,
            by_body_key=reader.is_request_json,
            headers=[] if reader.message_format == "json" else sorted(SCHEMA_HEADERS),
        )

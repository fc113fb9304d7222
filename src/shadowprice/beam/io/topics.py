"""What the stream's pipeline asks of a connector, and what Beam's own connectors share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import apache_beam as beam

from shadowprice.beam.batching import GatherFn, Message
from shadowprice.beam.io.messages import Headers, MessageReader
from shadowprice.formats.fitting import Keyed, fitted
from shadowprice.formats.messages import Encoder
from shadowprice.formats.writers import STREAMS, records_of
from shadowprice.ledger.feed import Feed
from shadowprice.ledger.processor import Output


@dataclass(frozen=True)
class Encoding:
    # Each of these is by output stream.
    encoders: Mapping[str, Encoder]
    topics: Mapping[str, str]

    def messages(self, output: Output, limits: Mapping[str, int]) -> tuple[str, list[Keyed]]:
        """The output's stream and its messages. `limits` has the most bytes for one, by stream."""
        stream, records = records_of(output)
        return stream, fitted(records, self.encoders[stream], limits[stream], self.topics[stream])


class Topics(Protocol):
    """Where a stream's requests come from and its outputs go."""

    @property
    def feed(self) -> Feed:
        """What the ledger may assume of the input."""

    @property
    def is_traced(self) -> bool:
        """Whether the sink writes traces, and the source reads them back."""

    @property
    def step_label(self) -> str:
        """That of the stateful step."""

    def read(self, pipeline: Any, reader: MessageReader) -> Any:
        """A collection of `Element`, whose timestamps are arrival times."""

    def write(self, outputs: Any, encoding: Encoding) -> None:
        """Send a collection of `Output` to the three topics."""


class ReadMessagesFn(GatherFn):
    """A subclass says where a message came from, and what it holds."""

    def __init__(self, reader: MessageReader, shards: int) -> None:
        super().__init__(reader.mapper, shards)
        self._reader = reader

    def message(
        self,
        source: str,
        place: int,
        value: bytes | None,
        record_key: bytes | None = None,
        headers: Headers = (),
    ) -> Message:
        return source, place, *self._reader.decode(value, headers), record_key


def encode_streams(outputs: Any, encoding: Encoding, limits: Mapping[str, int]) -> dict[str, Any]:
    """A collection of `Keyed` for each stream, for a connector that takes messages one by one."""

    # Flink and Dataflow know this step by the function's name.
    def messages(output: Output) -> Iterator[Any]:
        stream, keyed = encoding.messages(output, limits)
        return (beam.pvalue.TaggedOutput(stream, message) for message in keyed)

    encoded = outputs | "Encode" >> beam.FlatMap(messages).with_outputs(*STREAMS)
    for stream in STREAMS:
        encoded[stream].element_type = beam.typehints.typehints.normalize(Keyed)
    return {stream: encoded[stream] for stream in STREAMS}

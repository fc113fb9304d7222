"""Reads Kafka on Flink through our Java source, `runners/jvm/job`: many messages at a time."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.transforms.window import GlobalWindows

from shadowprice.beam.elements import CHECK, Element, to_elements
from shadowprice.beam.io.messages import MessageReader, Messages
from shadowprice.config.checked import Config
from shadowprice.ledger.rules import as_saved
from shadowprice.records.traces import digest_of


class ReadSpec(msgspec.Struct, rename="camel"):
    """`runners/jvm/job/ReadSpec.java` says what these mean."""

    topic: str
    properties: dict[str, str]
    start_offsets: dict[int, int] | None
    start_at_end: bool
    decisions_topic: str
    trace_header: str
    models: dict[str, bytes]
    submission: str
    submitted_at: int
    fresh: bool
    shards: int
    insists_on_shards: bool
    by_body_key: bool
    headers: list[str]


def models_of(config: Config) -> dict[bytes, bytes]:
    """Those of all its keys as state holds them, by the digests with which traces name them."""
    models = (own.model for own in config.all_settings())
    return {digest_of(model): as_saved(model) for model in models}


def read_polls(pipeline: Any, spec: ReadSpec, reader: MessageReader) -> Any:
    """A collection of `Element`. Flink finds the keys' state by the label "Gather"."""
    if spec.by_body_key:
        return pipeline | "Gather" >> _ReadPolls(spec)
    # Only Python can find these messages' keys, which takes a stage of its own.
    gather = beam.FlatMap(_decode, reader).with_output_types(Element)
    return pipeline | "Read" >> _ReadPolls(spec) | "Gather" >> gather


class _ReadPolls(beam.PTransform):
    """A primitive, which `runners/jvm/job/Translator.java` knows by its URN."""

    def __init__(self, spec: ReadSpec) -> None:
        super().__init__()
        self._spec = spec

    def expand(self, begin: Any) -> Any:
        element_type = beam.typehints.typehints.normalize(Element)
        return beam.PCollection(begin.pipeline, element_type=element_type, is_bounded=False)

    def get_windowing(self, _inputs: Any) -> Any:
        return beam.Windowing(GlobalWindows())

    def to_runner_api_parameter(self, _context: Any) -> tuple[str, bytes]:
        return "shadowprice:transform:read_polls:v1", msgspec.json.encode(self._spec)


def _decode(element: Element, reader: MessageReader) -> Iterator[Element]:
    if element[1] == CHECK or (messages := Messages.from_bytes(element[1])).are_traces():
        yield element
    else:
        yield from to_elements(reader.batch(messages), messages.shards)

"""A topic's messages, and how they become requests."""

import functools
from collections.abc import Sequence
from typing import Any

import msgspec

from shadowprice.brokers.registry import Schemas
from shadowprice.config.checked import Config
from shadowprice.config.limits import MAX_RECORD_BYTES
from shadowprice.config.notices import MESSAGES, warn_of_unused
from shadowprice.errors import RequestError
from shadowprice.formats.columns.events import Text
from shadowprice.formats.columns.mapping import Mapper
from shadowprice.formats.columns.selection import selection_for
from shadowprice.formats.messages import Decoder
from shadowprice.formats.packing import Batch

Headers = Sequence[tuple[str, bytes | None]]


class Messages(msgspec.Struct, array_like=True, gc=False):
    """Some messages in their order, as `runners/jvm/job/Messages.java` writes them."""

    # How many shards the job has (see `elements.shard_of`).
    shards: int
    topic: str
    partitions: list[int]
    offsets: list[int]
    values: list[bytes]
    # By row. They are left out where the source can tell that they are not needed.
    record_keys: dict[int, bytes]
    headers: dict[int, list[tuple[str, bytes]]]

    def without_first(self, count: int) -> "Messages":
        """There must be no record keys or headers."""
        rest = self.partitions[count:], self.offsets[count:], self.values[count:]
        return Messages(self.shards, self.topic, *rest, {}, {})

    def are_traces(self) -> bool:
        """Whether the values are the headers of earlier decisions, each with its record key."""
        return not self.topic

    @staticmethod
    def are_in(data: bytes) -> bool:
        """Java starts them with MessagePack's long form of a list, which Python never writes."""
        return data[0] == 0xDD

    @staticmethod
    def from_bytes(data: bytes) -> "Messages":
        return _decode(data)


_decode = msgspec.msgpack.Decoder(Messages).decode


class MessageReader:
    """Decodes a message, maps its fields and settles its key. It can be sent to workers."""

    def __init__(self, message_format: str, schemas: Schemas, config: Config) -> None:
        warn_of_unused(config.input, MESSAGES)
        self.message_format = message_format
        # Whether a message is a request as it stands, so that Java can find its key.
        self.is_request_json = message_format == "json" and config.columns is None
        self._schemas = schemas
        self.config = config
        self.mapper = Mapper(config)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_decoder"}

    @functools.cached_property
    def _decoder(self) -> Decoder:
        used = selection_for(self.config.columns, self.config.keep)
        return Decoder(self.message_format, "request", self._schemas, used)

    def decode(self, value: bytes | None, headers: Headers = ()) -> tuple[Text, bytes]:
        """A message's JSON or why it has none, and its payload."""
        try:
            text = self._decoder.to_json(value, headers)
        except RequestError as error:
            return error.with_traceback(None), value or b""
        return text, (value or b"") if self.config.whole_payloads else text

    def batch(self, messages: Messages) -> Batch:
        texts: Sequence[Text]
        texts = payloads = messages.values
        if self.message_format != "json" or not _could_be_json(payloads):
            headers = (messages.headers.get(row, ()) for row in range(len(payloads)))
            texts, payloads = zip(*map(self.decode, payloads, headers), strict=True)  # type: ignore[assignment]
        names = {one: f"{messages.topic}/{one}" for one in set(messages.partitions)}
        sources = list(map(names.__getitem__, messages.partitions)) if len(names) > 1 else []
        source = names[messages.partitions[0]]
        batch = Batch(source, messages.offsets, texts, payloads, sources=sources)
        return self.mapper.map_batch(batch, messages.record_keys)


def _could_be_json(values: list[bytes]) -> bool:
    """Whether none is empty, starts with Confluent's zero byte, or is too large."""
    return min(values) >= b"\x01" and max(map(len, values)) <= MAX_RECORD_BYTES

"""Writes output records as an Avro container file."""

from collections.abc import Sequence
from typing import Any

from fastavro.write import Writer
from msgspec import Struct

from shadowprice.records.outputs import for_schema
from shadowprice.schemas import load_schema


class AvroWriter:
    def __init__(self, file: Any, schema: str, compress: bool, block_bytes: int = 16_000) -> None:
        codec = "deflate" if compress else "null"
        self._writer = Writer(file, load_schema(schema), codec, sync_interval=block_bytes)

    def write(self, records: Sequence[Struct]) -> None:
        for record in records:
            self._writer.write(for_schema(record))

    def finish(self) -> None:
        self._writer.flush()

"""One record as one message of a topic: JSON, plain Avro, or a body with a schema's id."""

import contextlib
import io
import json
import time
from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

import fastavro
import msgspec

from shadowprice.config.limits import MAX_RECORD_BYTES
from shadowprice.errors import RequestError
from shadowprice.formats.avro.schemas import read_record, readable
from shadowprice.formats.columns.selection import WHOLE, Selection
from shadowprice.formats.framing import (
    PREFIX_SIZE,
    SCHEMA_HEADERS,
    Headers,
    SchemaId,
    id_in_headers,
    id_in_prefix,
    prefix,
)
from shadowprice.formats.values import to_json
from shadowprice.records.outputs import for_schema
from shadowprice.schemas import load_schema, schema_text

__all__ = ["JSON_SCHEMA", "SCHEMA_HEADERS", "Decoder", "Encoder", "SchemaSource"]

# Stands for any JSON Schema. The body is then JSON, and is checked as a record like any other.
JSON_SCHEMA = object()
_MOST_SCHEMAS = 1024
_Output = TypeVar("_Output")
# How long an id that gave no schema is not asked for again.
_MISS_SECONDS = 2.0


class SchemaSource(Protocol):
    def find(self, schema_id: SchemaId | None, /) -> Any:
        """A `readable` Avro schema, `JSON_SCHEMA`, or None for our own. Raises `RequestError`."""


class Decoder:
    """Turns a message's value into JSON. `message_format` is json, avro or confluent.

    Of an Avro record, only the fields in `selection` are kept.
    """

    def __init__(
        self,
        message_format: str,
        schema_name: str,
        schemas: SchemaSource,
        selection: Selection = WHOLE,
    ) -> None:
        self._format = message_format
        self._name = schema_name
        self._schemas = schemas
        self._selection = selection
        self._found: dict[SchemaId, Any] = {}
        # By id: when to ask again, and the reason and detail of the rejection until then.
        self._missed: dict[SchemaId, tuple[float, str, str]] = {}
        # What plain Avro may be written with, newest first, and which of those matched last.
        self._plain_schemas: list[Any] = []
        self._last_match = 0

    def to_json(self, value: bytes | None, headers: Headers = ()) -> bytes:
        """Raises `RequestError`, or `ShadowpriceError` if a registry does not answer."""
        if not value:
            raise RequestError("empty", "the message has no value")
        if len(value) > MAX_RECORD_BYTES:
            raise RequestError("too_large", f"a record may have {MAX_RECORD_BYTES:,} bytes")
        if self._format == "confluent":
            return self._read_confluent(value, headers)
        framed = value[0] == 0 and len(value) >= PREFIX_SIZE
        if self._format == "json" and not framed:
            return value
        if self._format == "avro" and not (framed and self._is_framed(value)):
            return self._read_plain(value)
        raise RequestError("wrong_format", f"it has Confluent's header, and is not {self._format}")

    def to_output(self, value: bytes | None, kind: type[_Output]) -> _Output:
        """A message of an output topic as its record. Raises as `to_json` does."""
        # An Avro record comes without its nulls.
        try:
            return msgspec.convert(_blanks(kind) | msgspec.json.decode(self.to_json(value)), kind)
        except (ValueError, TypeError) as error:
            raise RequestError("bad_type", f"it is no {self._name} record: {error}") from None

    def _read_confluent(self, value: bytes, headers: Headers) -> bytes:
        prefixed = id_in_prefix(value)
        try:
            if headers and (named := id_in_headers(headers)) is not None:
                return self._read_body(named, value)
        except RequestError:
            # A tool that frames messages anew may leave their old headers on.
            if prefixed is not None:
                with contextlib.suppress(RequestError):
                    return self._read_body(prefixed, value[PREFIX_SIZE:])
            raise
        if prefixed is None:
            raise RequestError("wrong_format", "it lacks Confluent's header: a 0 and a schema id")
        return self._read_body(prefixed, value[PREFIX_SIZE:])

    def _read_body(self, schema_id: SchemaId, body: bytes) -> bytes:
        schema = self._found.get(schema_id) or self._look_up(schema_id)
        return body if schema is JSON_SCHEMA else self._read(schema, body, "surrogateescape")

    def _look_up(self, schema_id: SchemaId) -> Any:
        missed = self._missed.get(schema_id)
        if missed and time.monotonic() < missed[0]:
            raise RequestError(*missed[1:])
        try:
            schema = self._schemas.find(schema_id) or _versions(self._name)[0]
        except RequestError as error:
            until = time.monotonic() + _MISS_SECONDS
            _remember(self._missed, schema_id, (until, error.reason, error.detail))
            raise
        _remember(self._found, schema_id, schema)
        return schema

    def _read_plain(self, value: bytes) -> bytes:
        """Each version of our schemas adds fields at the end, so at most one fits a message."""
        if not self._plain_schemas:
            given = self._schemas.find(None)
            self._plain_schemas = [given] if given else _versions(self._name)
        # Where there are several to try, text that is not UTF-8 shows a schema to be the wrong one.
        errors = "strict" if len(self._plain_schemas) > 1 else "surrogateescape"
        try:
            return self._read(self._plain_schemas[self._last_match], value, errors)
        except RequestError as error:
            faults = {self._last_match: error}
        for place, schema in enumerate(self._plain_schemas):
            if place not in faults:
                try:
                    text = self._read(schema, value)
                except RequestError as error:
                    faults[place] = error
                else:
                    self._last_match = place
                    return text
        # The newest schema names the fault, so that it does not depend on earlier messages.
        raise faults[0]

    def _read(self, schema: Any, data: bytes, errors: str = "strict") -> bytes:
        body = io.BytesIO(data)
        try:
            record = read_record(schema, body, errors)
        except Exception as error:
            if data.lstrip().startswith(b'{"'):
                raise RequestError("wrong_format", "it is JSON, not Avro") from None
            cause = str(error) or type(error).__name__
            raise RequestError("bad_syntax", f"it is not Avro of its schema: {cause}") from None
        if left := len(data) - body.tell():
            detail = f"{left} bytes follow the Avro record; is its schema right?"
            raise RequestError("bad_syntax", detail)
        return to_json(self._selection.pick(record))

    def _is_framed(self, value: bytes) -> bool:
        """Whether a leading zero is Confluent's header. Plain Avro can start with one too."""
        return not self._is_plain(value) or self._is_plain(value[PREFIX_SIZE:])

    def _is_plain(self, value: bytes) -> bool:
        try:
            self._read_plain(value)
        except RequestError:
            return False
        return True


class Encoder:
    """Turns records into messages' values. With `schema_id`, Avro gets Confluent's header."""

    def __init__(self, message_format: str, schema_name: str, schema_id: int | None = None) -> None:
        self._name = None if message_format == "json" else schema_name
        self._header = b"" if schema_id is None else prefix(schema_id)

    def encode(self, records: Sequence[Any]) -> list[bytes]:
        """Records are structs or dicts."""
        if self._name is None:
            return list(map(msgspec.json.encode, records))
        values = []
        for record in records:
            fields = record if isinstance(record, dict) else for_schema(record)
            body = io.BytesIO()
            fastavro.schemaless_writer(body, load_schema(self._name), fields)
            values.append(self._header + body.getvalue())
        return values


def _blanks(kind: Any) -> dict[str, None]:
    return dict.fromkeys(kind.__struct_fields__[: -len(kind.__struct_defaults__) or None])


def _versions(name: str) -> list[Any]:
    """Our schema as it was after each field that it gained, the newest first."""
    schema = json.loads(schema_text(name))
    fields, fewest = schema["fields"], len(load_schema(name, 1)["fields"])
    counts = range(len(fields), fewest - 1, -1)
    return [readable(schema | {"fields": fields[:count]}) for count in counts]


def _remember(cache: dict[SchemaId, Any], schema_id: SchemaId, entry: Any) -> None:
    if len(cache) >= _MOST_SCHEMAS:
        del cache[next(iter(cache))]
    cache[schema_id] = entry

"""Between decoding and validation: maps records by `[columns]`, and gives each its key.

Each record is mapped by itself, so a stream and a replay agree however they are batched. Many
records are mapped as columns, and a few one by one.
"""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from shadowprice.config.checked import Config
from shadowprice.config.columns import Columns
from shadowprice.config.limits import MAX_RECORD_BYTES
from shadowprice.errors import RequestError
from shadowprice.formats.columns.cells import How
from shadowprice.formats.columns.events import Events, Text, Texts, place_of
from shadowprice.formats.columns.headers import fold
from shadowprice.formats.columns.keeping import kept_in
from shadowprice.formats.columns.recipe import DEFAULT_KEY, Recipe
from shadowprice.formats.columns.records import (
    MOST_FIELDS,
    UNREADABLE,
    Fields,
    Record,
    caught,
    decode,
    leaves,
    splits,
    with_fields,
)
from shadowprice.formats.columns.selection import selection_for
from shadowprice.formats.columns.shapes import Shapes
from shadowprice.formats.packing import FILTERED, Batch
from shadowprice.formats.reading import Reading
from shadowprice.formats.request import FORMS, REQUEST_FIELDS
from shadowprice.formats.text.spans import Computed
from shadowprice.formats.values import to_json

# Fewer messages are mapped sooner one by one.
SHORTEST_RUN = 200
# The fields of so many records of a batch are listed.
_LISTED_RECORDS = 100


class Mapper:
    """Maps records of JSON. A `lasting` source can be read again. It can be pickled."""

    def __init__(self, config: Config, lasting: bool = False) -> None:
        self._config, self._lasting = config, lasting
        self._of_requests = self._of_mapped = selection_for(None, config.keep)
        if columns := config.columns:
            self.shapes, self._unmapped = Shapes(columns), _unmapped_fields(columns)
            self._named = columns.needed()
            self._of_mapped = selection_for(columns, config.keep, ["key", *self._unmapped])
            recipe = Recipe(
                columns, lambda name: How(name, config.input, columns.missing), self._unmapped
            )
            self.events = Events(recipe, config, 1 if lasting else SHORTEST_RUN)

    def __reduce__(self) -> tuple[Any, ...]:
        return Mapper, (self._config, self._lasting)

    def to_request(self, text: bytes, record_key: bytes | None = None) -> bytes:
        """One record's JSON as a request's JSON, for `parse` to check.

        A request that has a key comes back as the very same bytes, and so does bad JSON.
        Raises `RequestError`.
        """
        if not self._config.columns:
            is_keyless = record_key and _lacks_key(text)
            return with_fields(text, {"key": _as_key(record_key)}) if is_keyless else text
        if self.shapes.looks_like_request(text) or (record := decode(text)) is None:
            return text
        if self.shapes.is_request(record):
            return text if record.get("key") is not None else self._keyed(text, record, record_key)
        if record_key and "key" not in self._config.columns.texts and record.get("key") is None:
            record["key"] = _as_key(record_key)
        try:
            return to_json(self.events.of_record(record))
        except RequestError as error:
            raise self._explained(error, record) from None

    def map_batch(self, batch: Batch, record_keys: Mapping[int, bytes] = {}) -> Batch:
        """`record_keys` are by row. The payloads must be JSON, unless they could not be decoded."""
        redact = None if self._config.whole_payloads else self._redact
        batch, given = batch._replace(settings=self._config.input, redact=redact), batch.texts
        if keep := self._config.keep:
            batch = batch._replace(kept=Computed(len(given), lambda row: kept_in(given[row], keep)))

        def texts_of(rows: Sequence[int]) -> list[Text]:
            return [caught(self.to_request, given[row], record_keys.get(row)) for row in rows]

        if batch.scanned or not self._config.columns:
            return batch._replace(texts=texts_of(range(len(given)))) if record_keys else batch
        records = self._to_map(given)
        fields = Fields(
            [{} if own is None else own for own in records] if None in records else records
        )
        if not fields.names.isdisjoint(FORMS):
            records = [
                None if own is None or self.shapes.is_request(own) else own for own in records
            ]
            fields = Fields([{} if own is None else own for own in records])
        for row, record_key in record_keys.items():
            is_keyless = records[row] is not None and records[row].get("key") is None
            if is_keyless and "key" not in self._config.columns.texts:
                records[row]["key"] = record_key.decode(errors="surrogateescape") or None
        passed_over = np.array([record is None for record in records], bool)
        reading = self._reading(fields, int((~passed_over).sum()))
        reading.add(batch.reading or Reading())
        texts, scanned = self.events.of_columns(fields.column, passed_over, texts_of, reading)
        return batch._replace(texts=texts, scanned=scanned, reading=reading)

    def _to_map(self, texts: Texts) -> list[Any]:
        """Each record, or None if it is plainly a request already, or cannot be read."""
        given, is_request = list(texts), self.shapes.looks_like_request
        if given and type(given[0]) is bytes and is_request(given[0]):
            records = [
                None if type(own) is bytes and is_request(own) else decode(own) for own in given
            ]
        else:
            try:
                records = list(map(msgspec.json.decode, given))  # type: ignore[arg-type]
                are_small = max(map(len, given)) <= MAX_RECORD_BYTES  # type: ignore[arg-type]
            except (*UNREADABLE, TypeError):
                are_small = False
            if not (are_small and set(map(type, records)) == {dict}):
                records = list(map(decode, given))
        return records

    def _reading(self, fields: Fields, mapped: int) -> Reading:
        reading, read = (
            Reading(mapped),
            set(map(fold, [*self._named, *self._unmapped, *self._config.keep, "key"])),
        )
        some = itertools.islice(filter(None, fields.records), _LISTED_RECORDS)
        paths = dict.fromkeys(path for record in some for path, _ in leaves(record))
        for path in list(paths)[:MOST_FIELDS]:
            with_outer = map(fold, [path, *(head for head, _ in splits(path))])
            (reading.unused if read.isdisjoint(with_outer) else reading.used).append(path)
        reading.absent = [name for name in self._named if mapped and not fields.has_value(name)]
        return reading

    def _keyed(self, text: bytes, record: Record, record_key: bytes | None) -> bytes:
        """A request that lacks only its key."""
        record["key"] = _as_key(record_key) if record_key else DEFAULT_KEY
        return with_fields(text, {"key": self.events.key_of(record)})

    def _explained(self, error: RequestError, record: Record) -> RequestError:
        """The error to reject a record with, and the place that the record gives up."""
        columns = self._config.columns
        if not self.shapes.has_mapped_field(record):
            is_stranger = (
                columns and columns.of_loads() and not Fields([record]).has_any(self._named)
            )
            if is_stranger and error.reason != FILTERED:
                detail = f"it has none of the fields that [columns] names: {str(self._named)[1:-1]}"
                error, error.readable = RequestError("missing_field", detail), error.readable
            # It may be a request that lacks its load, and then its own fields say where it stood.
            if b'"seq"' not in error.readable and record.get("seq") is not None:
                error.readable = place_of((decode(error.readable) or {}) | record)
        return error

    def _redact(self, payload: bytes) -> bytes:
        """Only the fields that are read. What cannot be parsed stays if it is the last copy."""
        if (record := decode(payload)) is None:
            return b"" if self._lasting else payload
        is_mapped = self._config.columns and not self.shapes.is_request(record)
        with contextlib.suppress(RecursionError, RequestError):
            picked = (self._of_mapped if is_mapped else self._of_requests).pick(record)
            return payload if picked == record else to_json(picked)
        return b""


class KeyMapper:
    """Maps the records of the library, whose calls give them their key and their order."""

    def __init__(self, config: Config, columns: Columns, key: str) -> None:
        texts = {name: text for name, text in columns.texts.items() if name not in ("key", "seq")}
        self._mapper = Mapper(replace(config, columns=replace(columns, texts=texts)))
        self._key = key

    def to_request(self, record: Mapping[str, Any]) -> Mapping[str, Any]:
        """A request comes back as it is. Raises `RequestError`."""
        keyed = {**record, "key": self._key}
        if self._mapper.shapes.is_request(keyed):
            return record
        return decode(self._mapper.to_request(to_json(keyed))) or record


def _unmapped_fields(columns: Columns) -> list[str]:
    """The fields of a request that a renaming leaves as they are: those that it does not name."""
    if not columns.only_renames:
        return []
    named = [name for name in columns.needed() if name not in columns.where]
    gone = {"key", *columns.texts, *columns.numbers, *named}
    gone |= {"options", "load", "demand", "spec"} if columns.renamed else set()
    gone |= {name for name in ("used", "charge", "earned") if getattr(columns, name)}
    gone |= {"duration"} if columns.end else set()
    gone |= {"machine_labels"} if columns.labels else set()
    return [name for name in REQUEST_FIELDS if name not in gone]


class _Keyed(msgspec.Struct, gc=False):
    key: Any = None


def _lacks_key(text: bytes) -> bool:
    """Whether it is a JSON object whose key is missing or null."""
    try:
        return msgspec.json.decode(text, type=_Keyed).key is None
    except UNREADABLE:
        return (record := decode(text)) is not None and record.get("key") is None


def _as_key(record_key: bytes | None) -> str:
    try:
        return (record_key or b"").decode()
    except UnicodeDecodeError:
        detail = f"the record key {record_key!r:.60} is not UTF-8, and the body has no key"
        raise RequestError("bad_encoding", detail) from None

"""Between decoding and validation: maps a record by `[columns]`, and gives it its key.

Each record is mapped by itself, so a stream and a replay agree however they are batched.
"""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from shadowprice.config.columns import Columns
from shadowprice.config.input import Input
from shadowprice.config.limits import MAX_RECORD_BYTES
from shadowprice.errors import RequestError
from shadowprice.formats.columns import scanner
from shadowprice.formats.columns.fields import FieldRecipe, Record, as_name
from shadowprice.formats.columns.recipe import DEFAULT_KEY
from shadowprice.formats.columns.records import Records
from shadowprice.formats.columns.shapes import REQUEST_FIELDS, UNREADABLE, Shapes
from shadowprice.formats.columns.usage import LISTED_RECORDS, FieldUsage, has_value
from shadowprice.formats.packing import Batch, Scanned
from shadowprice.formats.reading import Reading
from shadowprice.formats.request import read_loosely
from shadowprice.formats.values import to_json

_PLACE = ("key", "generation", "seq")


class _Keyed(msgspec.Struct, gc=False):
    key: Any = None


_read_key = msgspec.json.Decoder(_Keyed).decode


class Mapper:
    """Made from a config's `columns` and `input`. It can be pickled."""

    def __init__(self, columns: Columns | None, settings: Input) -> None:
        self._made_from = columns, settings
        self._mapping = _Mapping(columns, settings) if columns else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Mapper, self._made_from

    def to_request(self, text: bytes, record_key: bytes | None = None) -> bytes:
        """One record's JSON as a request's JSON, for `parse` to check.

        A request that has a key comes back as the very same bytes, and so does bad JSON. Raises
        `RequestError`, whose `readable` holds the key and seq if they are known.
        """
        if self._mapping:
            return self._mapping.to_request(text, record_key)
        if record_key and _lacks_key(text):
            return _with_key(text, _as_key(record_key))
        return text

    def map_batch(self, batch: Batch) -> Batch:
        """For records from a file. The payloads stay as they came."""
        if not self._mapping or batch.scanned:
            return batch
        texts, scanned, reading = self._mapping.map_all(batch)
        if batch.reading:
            # It has the fields that the reader left out.
            reading.add(batch.reading)
        return batch._replace(texts=texts, scanned=scanned, reading=reading)

    @property
    def foreign_fields(self) -> frozenset[str]:
        """The outermost fields by which a record can show that it must be mapped."""
        return self._mapping.shapes.foreign_roots if self._mapping else frozenset()


class KeyMapper:
    """Maps the records of the library, whose calls give them their key and their order."""

    def __init__(self, columns: Columns, settings: Input, key: str) -> None:
        texts = {name: text for name, text in columns.texts.items() if name not in ("key", "seq")}
        self._mapping = _Mapping(replace(columns, texts=texts), settings)
        self._key = key

    def to_request(self, record: Mapping[str, Any]) -> Mapping[str, Any]:
        """A request comes back as it is. Raises `RequestError`."""
        keyed = {**record, "key": self._key}
        if self._mapping.shapes.is_request(keyed):
            return record
        request: Record = read_loosely(self._mapping.to_request(to_json(keyed), None))
        return request


class _Mapping:
    def __init__(self, columns: Columns, settings: Input) -> None:
        self._columns, self._settings = columns, settings
        self.shapes = Shapes(columns)
        self.recipe = FieldRecipe(columns, settings)
        self._names_key = "key" in columns.texts
        self._named = columns.needed()
        self._kept = _kept_fields(columns)
        # A renaming may name only fields that a record can do without.
        self._needed = [] if columns.only_renames or not columns.of_loads() else columns.needed()

    def map_all(
        self, batch: Batch
    ) -> tuple[Sequence[bytes | RequestError], Scanned | None, Reading]:
        """Each record as a request's JSON, what the scanner took of them, and what was read."""
        usage = FieldUsage(self._named, self._kept if self._names_key else [*self._kept, "key"])
        size, made = len(batch.lines), dict[int, bytes | RequestError]()
        # The first records are never scanned. They show the fields, and whether most need mapping.
        while usage.count < LISTED_RECORDS and len(made) < min(size, 2 * LISTED_RECORDS):
            made[len(made)] = self._request_in(batch, len(made), usage)
        worth_it = size >= scanner.SHORTEST_RUN and usage.count == LISTED_RECORDS
        scanned, counts = self._scan(batch, len(made)) if worth_it else (None, Reading())
        left = scanned.passed_over() if scanned else range(size)
        made |= {row: self._request_in(batch, row, usage) for row in left[len(made) :]}
        reading = self.recipe.with_counts(usage.reading())
        if not scanned:
            return list(made.values()), None, reading
        reading.add_counts(counts)
        reading.absent = [name for name in reading.absent if name in counts.absent]
        # What is mapped later must stay out of this mapping's counts.
        twin = _Mapping(self._columns, self._settings)
        return scanner.Requests(size, made, partial(twin._request_in, batch)), scanned, reading

    def _scan(self, batch: Batch, first: int) -> tuple[Scanned | None, Reading]:
        """The batch's events from row `first` on, and their counts, if most records are plain."""
        if not scanner.can_scan(self._columns):
            return None, Reading()
        records, columns = Records(batch.spans()), self._columns
        records.plain[:first] = False
        if not self._names_key:
            # It takes those that have a key of their own, or else those that have none.
            keyed = records.has_exactly("key")
            mostly_keyed = 2 * keyed.sum() > len(keyed)
            records.plain &= keyed == mostly_keyed
            if mostly_keyed:
                columns = replace(columns, texts={"key": "{key}"} | columns.texts)
        table = {name: records.column(name, self._settings) for name in columns.needed()}
        plain = records.plain & ~self.shapes.may_be_requests(records)
        scanned, counts = scanner.scan(columns, table, plain, np.asarray(batch.lines))
        if 2 * counts.mapped < len(plain):
            return None, Reading()
        taken = scanned.keys >= 0
        counts.absent = [name for name in self._named if not records.has(name)[taken].any()]
        return scanned, counts

    def _request_in(
        self, batch: Batch, row: int, usage: FieldUsage | None = None
    ) -> bytes | RequestError:
        text, self.recipe.line = batch.texts[row], batch.lines[row]
        try:
            return self.to_request(text, None, usage) if isinstance(text, bytes) else text
        except RequestError as error:
            # A traceback would keep the decoded record alive.
            return error.with_traceback(None)

    def to_request(
        self, text: bytes, record_key: bytes | None, usage: FieldUsage | None = None
    ) -> bytes:
        if self.shapes.is_plainly_request(text) or (record := _decode(text)) is None:
            return text
        is_request = self.shapes.is_request(record)
        if is_request and record.get("key") is not None:
            return text
        if usage:
            usage.see(record)
        request = {name: record[name] for name in self._kept if record.get(name) is not None}
        try:
            request["key"] = self._key(record, record_key)
            if is_request:
                return _with_key(text, request["key"])
            self.recipe.fill_in(request, record)
            return to_json(request)
        except RequestError as error:
            raise self._explained(error, record, request) from None

    def _key(self, record: Record, record_key: bytes | None) -> str:
        if self._names_key:
            return self.recipe.named_key(record)
        if own := as_name("key", record.get("key")):
            return own
        return _as_key(record_key) if record_key else DEFAULT_KEY

    def _explained(self, error: RequestError, record: Record, request: Record) -> RequestError:
        """The error to reject a record with, and the place that the record gives up."""
        if self._needed and not any(has_value(record, name) for name in self._needed):
            names = ", ".join(map(repr, self._needed))
            detail = f"it has none of the fields that [columns] names: {names}"
            error = RequestError("missing_field", detail)
        place = _place(request)
        if "seq" not in place and not self.shapes.has_mapped_field(record):
            # It may be a request that lacks its load, and then its own fields say where it stood.
            place |= _place(record)
        with contextlib.suppress(RequestError):
            error.readable = to_json(place)
        return error


def _kept_fields(columns: Columns) -> list[str]:
    """The fields of a request that a renaming leaves as they are: those that it does not name."""
    if not columns.only_renames:
        return []
    gone = {"key", *columns.texts, *columns.numbers, *columns.needed()}
    if columns.renamed:
        gone |= {"options", "load", "demand", "spec"}
    if columns.end:
        gone.add("duration")
    if columns.used or columns.used_field:
        gone.add("used")
    return [name for name in REQUEST_FIELDS if name not in gone]


def _place(record: Record) -> Record:
    return {name: record[name] for name in _PLACE if record.get(name) is not None}


def _decode(text: bytes) -> Record | None:
    """None if it is not a JSON object of a size that we take; `parse` then says which."""
    if len(text) > MAX_RECORD_BYTES:
        return None
    for read in (msgspec.json.decode, read_loosely):
        try:
            record = read(text)
        except UNREADABLE:
            continue
        return record if isinstance(record, dict) else None
    return None


def _lacks_key(text: bytes) -> bool:
    """Whether it is a JSON object whose key is missing or null."""
    try:
        return _read_key(text).key is None
    except UNREADABLE:
        record = _decode(text)
        return record is not None and record.get("key") is None


def _as_key(record_key: bytes) -> str:
    try:
        return record_key.decode()
    except UnicodeDecodeError:
        detail = f"the record key {record_key!r:.60} is not UTF-8, and the body has no key"
        raise RequestError("bad_encoding", detail) from None


def _with_key(text: bytes, key: str) -> bytes:
    """The rest stays as it was written, faults and all. The key goes last, to replace a null."""
    unclosed = text.rstrip()[:-1].rstrip()
    comma = b"" if unclosed.endswith(b"{") else b","
    return b"".join([unclosed, comma, b'"key":', msgspec.json.encode(key), b"}"])

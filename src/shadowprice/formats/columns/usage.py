"""Finds which fields of a file's records `[columns]` reads, and warns where it reads nothing."""

import itertools
from collections.abc import Iterable, Iterator

from shadowprice.config.checked import Config
from shadowprice.config.limits import MAX_NAME
from shadowprice.config.notices import warn, warn_of_unused
from shadowprice.errors import RequestError
from shadowprice.formats.columns.fields import Record, find, splits
from shadowprice.formats.columns.headers import fold
from shadowprice.formats.packing import Batch
from shadowprice.formats.reading import Reading

# Fields are listed from this many records of a batch, up to this number and this depth.
LISTED_RECORDS, _MOST_FIELDS, _DEEPEST = 100, 1000, 4


class FieldUsage:
    """Is shown the mapped records of one batch. `kept` are read without being named."""

    def __init__(self, named: list[str], kept: list[str]) -> None:
        self._read = set(map(fold, [*named, *kept]))
        self._absent = named
        self._fields: dict[str, None] = {}
        self.count = 0

    def see(self, record: Record) -> None:
        self.count += 1
        if self._absent:
            self._absent = [name for name in self._absent if not has_value(record, name)]
        if self.count <= LISTED_RECORDS and len(self._fields) < _MOST_FIELDS:
            self._fields |= dict.fromkeys(itertools.islice(_paths(record, _DEEPEST), _MOST_FIELDS))

    def reading(self) -> Reading:
        reading = Reading(mapped=self.count, absent=self._absent if self.count else [])
        for path in self._fields:
            with_outer = map(fold, [path, *(head for head, _ in splits(path))])
            (reading.unused if self._read.isdisjoint(with_outer) else reading.used).append(path)
        return reading


def has_value(record: Record, name: str) -> bool:
    """A field that is there, but cannot be read, counts."""
    try:
        return find(record, name) is not None
    except RequestError:
        return True


def _paths(record: Record, depth: int) -> Iterator[str]:
    for whole_name, value in record.items():
        name = whole_name[:MAX_NAME]
        if isinstance(value, dict) and value and depth > 1:
            yield from (f"{name}.{inner}" for inner in _paths(value, depth - 1))
        else:
            yield name


def with_warnings(batches: Iterable[Batch], config: Config, kind: str) -> Iterator[Batch]:
    """One file's batches. A table's header shows a misspelt name; records show it only at the end.

    The warnings name no file, so that a folder of many gives each of them once.
    """
    warn_of_unused(config.input, kind)
    total, has_records = Reading(), False
    for batch in batches:
        if batch.reading:
            total.add(batch.reading)
        has_records = has_records or bool(batch.scanned) or bytes in map(type, batch.texts)
        yield batch
    if config.columns and has_records and not total.mapped:
        warn(f"[columns] maps no record of a file in {kind}: each is taken for a request as it is")
    for name in total.absent:
        warn(f"the config names {name!r}, but no record of a file in {kind} has a value for it")

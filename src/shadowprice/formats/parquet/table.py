"""Reads the rows of a flat Parquet table as those of a CSV file, by `[columns]`."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from shadowprice.config.columns import Columns
from shadowprice.config.input import Input
from shadowprice.errors import RequestError
from shadowprice.formats.columns import scanner
from shadowprice.formats.columns.headers import find_columns
from shadowprice.formats.columns.rows import RowMapper
from shadowprice.formats.packing import Batch, Scanned
from shadowprice.formats.parquet.cells import bulk_cells, cells
from shadowprice.formats.parquet.file import ParquetFile
from shadowprice.formats.parquet.values import is_map
from shadowprice.formats.reading import Reading
from shadowprice.formats.selection import Selection

_SAMPLE_ROWS = 32_768


class Table:
    """Each field of a struct is a column of its own."""

    def __init__(self, source: str, file: ParquetFile, columns: Columns, settings: Input) -> None:
        fields = _flat_fields(file.schema)
        self._columns = columns
        self._header = header = [field.name for field in fields]
        self._structs = {field.name for field in fields if pa.types.is_struct(field.type)}
        # `RowMapper` refuses a renaming, and its message is the one that helps.
        places = {} if columns.only_renames else find_columns(columns.needed(), header, source)
        self._used = dict.fromkeys(places.values())
        self.selection = Selection(header[place] for place in self._used)
        batches = (batch for _, batch in file.batches(self.selection))
        sound = (batch for batch in batches if not isinstance(batch, RequestError))
        rows = (row for batch in sound for row in self._rows(batch.slice(0, _SAMPLE_ROWS)))
        sample = list(itertools.islice(rows, _SAMPLE_ROWS))
        self._mapper = RowMapper(columns, header, source, settings, sample)

    def map_batch(self, read: Batch, batch: Any) -> Batch:
        """`read` has the lines and payloads of Arrow's `batch`."""
        if len(batch) < scanner.SHORTEST_RUN or not scanner.can_scan(self._columns):
            texts = list(map(self._mapper.request, self._rows(batch), read.lines))
            return read._replace(texts=texts, reading=self._reading(len(batch)))
        scanned, counts = self._scan(batch, np.asarray(read.lines))
        left = scanned.passed_over()
        rows = self._rows(batch.take(left)) if left else ()
        made = {
            index: self._mapper.request(row, read.lines[index])
            for index, row in zip(left, rows, strict=True)
        }
        reading = self._reading(len(made))
        reading.add_counts(counts)
        twin, every_row = self._mapper.twin(), functools.cache(lambda: list(self._rows(batch)))
        requests = scanner.Requests(len(batch), made, lambda row: twin.request(every_row()[row]))
        return read._replace(texts=requests, scanned=scanned, reading=reading)

    def _scan(self, batch: Any, lines: np.ndarray) -> tuple[Scanned, Reading]:
        arrays, table, plain = _flat_arrays(batch), {}, np.ones(len(batch), bool)
        for name, place in self._mapper.places.items():
            texts, typed, plain_cells = bulk_cells(arrays[self._header[place]])
            table[name] = self._mapper.column(name, texts, typed)
            plain &= plain_cells
        return scanner.scan(self._columns, table, plain, lines)

    def _rows(self, batch: Any) -> Iterator[tuple[str, ...]]:
        """The cells of columns that are not used are empty."""
        arrays, unread = _flat_arrays(batch), [""] * len(batch)
        columns = [
            cells(arrays[name]) if place in self._used else unread
            for place, name in enumerate(self._header)
        ]
        return zip(*columns, strict=True)

    def _reading(self, rows: int) -> Reading:
        """A struct is listed by its fields."""
        reading = self._mapper.reading(rows)
        reading.unused = [name for name in reading.unused if name not in self._structs]
        return reading


def is_table(schema: Any, columns: Columns) -> bool:
    """Whether cells can hold all that `[columns]` names. If not, rows are mapped as records."""
    if columns.used_field:
        return False
    if columns.only_renames:
        return not any(pa.types.is_nested(field.type) for field in schema)
    flat = {field.name: field.type for field in _flat_fields(schema)}
    maps = tuple(f"{name}." for name, kind in flat.items() if is_map(kind))
    return not any(name.startswith(maps) and name not in flat for name in columns.needed())


def _flat_fields(schema: Any) -> list[Any]:
    """With a column "a.b" for field b of struct a, unless a column has that very name."""
    fields, names = list(schema), set(schema.names)
    # The list grows as it is walked, so structs within structs are reached too.
    for field in fields:
        if pa.types.is_struct(field.type):
            inner = [own for own in field.flatten() if own.name not in names]
            names.update(own.name for own in inner)
            fields += inner
    return fields


def _flat_arrays(batch: Any) -> dict[str, Any]:
    """A batch's columns, by the names that `_flat_fields` gives them."""
    arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
    for field in _flat_fields(batch.schema):
        outer = arrays[field.name]
        if pa.types.is_struct(outer.type):
            for inner, array in zip(outer.type, outer.flatten(), strict=True):
                arrays.setdefault(f"{field.name}.{inner.name}", array)
    return arrays

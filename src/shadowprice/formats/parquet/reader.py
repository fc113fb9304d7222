"""Reads the rows of a Parquet file as requests, as a flat table, or else as records."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from shadowprice.config.checked import Config
from shadowprice.config.columns import Columns
from shadowprice.errors import RequestError
from shadowprice.formats.arrow import arrays
from shadowprice.formats.arrow.requests import to_block
from shadowprice.formats.columns.selection import WHOLE, Selection, selection_for
from shadowprice.formats.columns.shapes import Shapes
from shadowprice.formats.packing import Batch
from shadowprice.formats.parquet.file import ParquetFile
from shadowprice.formats.partitions import NO_PARTITION, Partition, lacking
from shadowprice.formats.reading import Reading
from shadowprice.formats.request import REQUEST_FIELDS
from shadowprice.formats.tables.table import Rows, Table
from shadowprice.formats.text.spans import Computed
from shadowprice.formats.values import to_json

_FORMS = ("options", "load", "demand", "change", "charge")


def holds_requests(file: ParquetFile, partition: Partition) -> bool:
    """Whether it has a key, and a load in the form that requests have."""
    return "key" in [*file.schema.names, *partition] and any(
        field.name == "spec" or (field.name in _FORMS and pa.types.is_nested(field.type))
        for field in file.schema
    )


def is_flat(file: ParquetFile, columns: Columns | None) -> bool:
    """Whether cells can hold all that `[columns]` names."""
    if columns is None or columns.only_renames or str in (type(columns.used), type(columns.charge)):
        return not (columns and any(pa.types.is_nested(field.type) for field in file.schema))
    fields = _flat_fields(file.schema)
    maps = tuple(f"{name}." for name, (_, kind) in fields.items() if arrays.is_map(kind))
    return not any(name.startswith(maps) and name not in fields for name in columns.needed())


def open_table(file: ParquetFile, config: Config) -> Table:
    """Each field of a struct is a column of its own. A row's line is its number in the file."""
    fields = _flat_fields(file.schema)
    header = list(fields)

    def read(places: list[int]) -> Iterator[Rows]:
        used = Selection(header[place] for place in places)
        for first, rows in file.batches(WHOLE if config.whole_payloads else used):
            if isinstance(rows, RequestError):
                yield Rows([first], {place: [None] for place in places}, [b""], {0: rows})
                continue
            paths = {place: fields[header[place]][0] for place in places}
            columns = {
                place: functools.reduce(_member, path, rows) for place, path in paths.items()
            }
            yield Rows(range(first, first + len(rows)), columns, _as_json(rows), {})

    return Table(header, config.input, read)


def read_as_records(
    source: str, file: ParquetFile, config: Config, partition: Partition, every_field: bool
) -> Iterator[Batch]:
    """As JSON. Rows that are requests as they stand also become a block, straight from Arrow."""
    added, columns = lacking(partition, file.schema.names), config.columns
    names = {*file.schema.names, *added}
    is_own = holds_requests(file, partition) and not (
        columns and names & Shapes(columns).foreign_roots
    )
    used = selection_for(None if is_own else columns, config.keep)
    unused = used.left_out(_flat_fields(file.schema))
    for first, rows in file.batches(WHOLE if config.whole_payloads or every_field else used):
        if isinstance(rows, RequestError):
            yield Batch(source, [first], [rows], [b""])
            continue
        fields = dict(zip((field.name for field in rows.type), rows.flatten(), strict=True))
        fields |= {name: arrays.from_python([value] * len(rows)) for name, value in added.items()}
        none, texts = np.zeros(len(rows), bool), _as_json(rows, added)
        read = {name: column for name, column in fields.items() if name in REQUEST_FIELDS}
        scanned = to_block(read, config.input, none, none) if is_own else None
        lines = range(first, first + len(rows))
        yield Batch(source, lines, texts, texts, 0, config.input, scanned, Reading(unused=unused))


def _as_json(rows: Any, added: Partition = NO_PARTITION) -> Computed:
    """Rows are asked for in their order, so they are converted a few hundred at a time."""
    part = functools.lru_cache(1)(lambda number: arrays.to_python(rows[256 * number :][:256]))
    return Computed(len(rows), lambda row: to_json(part(row // 256)[row % 256] | dict(added)))


def _member(struct: Any, name: str) -> Any:
    return struct.flatten()[struct.type.get_all_field_indices(name)[0]]


def _flat_fields(schema: Any) -> dict[str, tuple[tuple[str, ...], Any]]:
    """The path and the type of each column, with "a.b" for field b of struct a."""
    found: dict[str, tuple[tuple[str, ...], Any]] = {}
    fields: list[tuple[tuple[str, ...], Any]] = [((own.name,), own.type) for own in schema]
    # The list grows as it is walked, so a column that has that very name comes first.
    for path, kind in fields:
        if pa.types.is_struct(kind):
            fields += [((*path, field.name), field.type) for field in kind]
        else:
            found.setdefault(".".join(path), (path, kind))
    return found

"""Makes requests from the rows of a Parquet file, nested or flat."""

from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

from shadowprice.config.checked import Config
from shadowprice.errors import ConfigError, RequestError
from shadowprice.formats.columns.mapping import Mapper
from shadowprice.formats.packing import Batch
from shadowprice.formats.parquet.file import ParquetFile
from shadowprice.formats.parquet.scanner import scan_arrow
from shadowprice.formats.parquet.table import Table, is_table
from shadowprice.formats.parquet.values import JsonRows, is_list, is_map, to_python
from shadowprice.formats.partitions import NO_PARTITION, Partition
from shadowprice.formats.reading import Reading
from shadowprice.formats.selection import selection_for
from shadowprice.formats.values import to_json


def read_parquet(
    source: str,
    file: IO[bytes],
    config: Config,
    on_read: Callable[[int], None] | None = None,
    partition: Partition = NO_PARTITION,
) -> Iterator[Batch]:
    """A record's place is its number in the whole file."""
    try:
        parquet = ParquetFile(file, on_read, partition)
    except RequestError as error:
        yield Batch(source, [1], [error], [b""])
        return
    columns, settings, names = config.columns, config.input, parquet.schema.names
    mapper = Mapper(columns, settings)
    are_requests = parquet.nested and mapper.foreign_fields.isdisjoint(names)
    selection, table = selection_for(None if are_requests else columns), None
    if columns is None and not are_requests:
        raise ConfigError(f"{source} is a flat table, so the config needs a [columns] table")
    if columns and not parquet.nested and is_table(parquet.schema, columns):
        table = Table(source, ParquetFile(file, partition=partition), columns, settings)
        selection = table.selection
    reading = Reading(unused=selection.left_out(pa.struct(parquet.schema), _fields_of))
    for first, batch in parquet.batches(selection):
        if isinstance(batch, RequestError):
            yield Batch(source, [first], [batch], [b""])
            continue
        lines = range(first, first + len(batch))
        if are_requests and (scanned := scan_arrow(batch, settings)):
            rows = JsonRows(batch, np.flatnonzero(scanned.keys < 0))
            yield Batch(
                source, lines, rows, rows, settings=settings, scanned=scanned, reading=reading
            )
            continue
        records = to_python(batch.to_struct_array())
        if not (table or are_requests):
            # The entries of a map are stored together, so all of them have been read.
            records = selection.pick(records)
        payloads = list(map(to_json, records))
        read = Batch(source, lines, payloads, payloads, settings=settings, reading=reading)
        if table:
            yield table.map_batch(read, batch)
        else:
            yield read if are_requests else mapper.map_batch(read)


def _fields_of(kind: Any) -> list[tuple[str, Any]]:
    while is_list(kind) and not is_map(kind):
        kind = kind.value_type
    return [(field.name, field.type) for field in kind] if pa.types.is_struct(kind) else []

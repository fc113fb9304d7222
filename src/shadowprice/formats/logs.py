"""Reads a log file of any format, which is known by its content and then by its name."""

import contextlib
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import msgspec

from shadowprice.config import notices
from shadowprice.config.checked import Config
from shadowprice.errors import RequestError, UsageError
from shadowprice.formats.avro.reader import read_avro
from shadowprice.formats.chunks import Chunks, peek, seekable
from shadowprice.formats.columns.mapping import Mapper
from shadowprice.formats.columns.selection import WHOLE, selection_for
from shadowprice.formats.json.arrays import has_elements, read_elements
from shadowprice.formats.json.lines import read_jsonl
from shadowprice.formats.packing import Batch
from shadowprice.formats.partitions import (
    NO_PARTITION,
    Partition,
    add_to_record,
    used_part,
    with_path_key,
)
from shadowprice.formats.reading import Reading
from shadowprice.formats.text.decoding import as_utf8

if TYPE_CHECKING:
    from shadowprice.formats.tables.table import Table

# The format is known by so many bytes, after any decompression.
SNIFF_BYTES = 1 << 16
_PACKED = r"(\.(gz|bz2|xz|zst|zstd))?$"


class Log(NamedTuple):
    """A file that is open: a table, or else records as JSON."""

    kind: str
    table: "Table | None" = None
    records: Iterable[Batch] = ()


def read_log(
    source: str,
    file: IO[bytes],
    config: Config,
    on_read: Callable[[int], None] | None = None,
    partition: Partition = NO_PARTITION,
    *,
    lasting: bool = True,
    apply: Callable[..., Iterator[Batch]] = map,
) -> Iterator[Batch]:
    """The file's records in batches, bad ones included. `on_read` gets the size of each read.

    `partition` has the columns of its path, and a `lasting` file can be read again.
    `apply` is `map`, or one that works in threads.
    Raises `ConfigError` if the config does not fit the file.
    """
    partition = used_part(partition, config)
    config, content = with_path_key(config, partition), Chunks(file, on_read)
    wanted = config.columns.needed() if config.columns else None
    with open_log(source, content, config, wanted, partition) as (kind, table, records):
        notices.warn_of_unused(config.input, kind)
        if table and table.header:
            from shadowprice.formats.tables.mapping import table_mapper

            edited = kind != notices.PARQUET
            rows = table_mapper(source, table, config, partition, lasting=lasting, edited=edited)
            batches = apply(*rows)
        else:
            batches = _mapped(records, Mapper(config, lasting), config, kind, partition)
        line, reason = 0, ""
        for batch in (batch for batch in batches if len(batch.lines)):
            line, reason = int(batch.lines[-1]), getattr(batch.last_fault(), "reason", "")
            yield batch
        if content.fault and reason != "cut_off":
            yield Batch(source, [line + 1], [content.fault], [b""])


@contextlib.contextmanager
def open_log(
    source: str,
    content: Chunks,
    config: Config,
    wanted: Collection[str] | None,
    partition: Partition = NO_PARTITION,
    *,
    every_field: bool = False,
) -> Iterator[Log]:
    """`wanted` are the columns to look for, or None if no table is expected.

    Readers of tables are imported here, since Arrow is slow to import and most runs do without.
    """
    start, chunks = peek(content, SNIFF_BYTES)
    settings = config.input
    # Parquet's headers start with a control character, which a CSV column named PAR1 lacks.
    if start.startswith(b"PAR1") and b"\x15" in start:
        with seekable(content.file, start, chunks, math.inf) as file:
            yield _open_parquet(source, file, content, config, partition, every_field)
    elif start.startswith(b"Obj\x01"):
        used = WHOLE if every_field else selection_for(config.columns, config.keep)
        yield Log(notices.AVRO, records=read_avro(source, chunks, used, config.whole_payloads))
    elif start.startswith(b"\xd0\xcf\x11\xe0"):
        raise UsageError(
            f"{source} is an old .xls workbook, or one with a password; save it as .xlsx or CSV"
        )
    elif start.startswith(b"PK\x03\x04"):
        from shadowprice.formats.xlsx.reader import MOST_BYTES, open_sheet

        with seekable(content.file, start, chunks, MOST_BYTES) as file:
            yield Log(notices.WORKBOOK, open_sheet(source, file, settings, wanted or ()))
    elif has_elements(text := b"".join(as_utf8([start], settings.encoding))):
        marks = Mapper(config).shapes.foreign_roots if config.columns else frozenset()
        elements = read_elements(source, as_utf8(chunks, settings.encoding), marks)
        yield Log(notices.JSON, records=elements)
    elif text.lstrip().startswith(b"{") or not _is_meant_as_csv(source.lower(), wanted):
        yield Log(notices.JSON, records=read_jsonl(source, as_utf8(chunks, settings.encoding)))
    else:
        from shadowprice.formats.csv.reader import open_csv

        yield Log(notices.CSV, open_csv(source, chunks, settings, wanted or ()))


def _is_meant_as_csv(name: str, wanted: Collection[str] | None) -> bool:
    """JSON Lines whose first line is bad look like CSV. The name decides, and then the config."""
    if re.search(r"\.(jsonl?|ndjson)" + _PACKED, name):
        return False
    return wanted is not None or bool(re.search(r"\.[ct]sv" + _PACKED, name))


def _open_parquet(
    source: str, file: Any, content: Chunks, config: Config, partition: Partition, every_field: bool
) -> Log:
    from shadowprice.formats.parquet import reader
    from shadowprice.formats.parquet.file import ParquetFile

    try:
        parquet = ParquetFile(file, content.count_again if file is content.file else None)
    except RequestError as error:
        return Log(notices.PARQUET, records=[Batch(source, [1], [error], [b""])])
    is_own = reader.holds_requests(parquet, partition)
    if not (is_own or every_field) and reader.is_flat(parquet, config.columns):
        return Log(notices.PARQUET, reader.open_table(parquet, config))
    records = reader.read_as_records(source, parquet, config, partition, every_field)
    return Log(notices.PARQUET, records=records)


def _mapped(
    records: Iterable[Batch], mapper: Mapper, config: Config, kind: str, partition: Partition
) -> Iterator[Batch]:
    """A table's header shows a misspelt name at once, and records only at the end of the file.

    The warnings name no file, so that a folder of many gives each of them once.
    """
    total, has_records, unseen = Reading(), False, set(config.keep)
    for batch in (batch for batch in records if len(batch.lines)):
        if partition and kind != notices.PARQUET:
            texts = [add_to_record(text, partition) for text in batch.texts]
            batch = batch._replace(texts=texts)
        has_records = has_records or bool(batch.scanned) or type(batch.texts[0]) is bytes
        batch = mapper.map_batch(batch)
        total.add(batch.reading or Reading())
        for row in range(len(batch.kept)) if unseen else ():
            unseen.difference_update(msgspec.json.decode(batch.kept[row]))
            if not unseen:
                break
        yield batch
    if config.columns and has_records and not total.mapped:
        notices.warn(f"[columns] maps no record of a file in {kind}: each is taken for a request")
    for name in (*total.absent, *sorted(unseen if has_records else ())):
        notices.warn(f"the config names {name!r}, but no record of a file in {kind} has it")

"""Reads a table's rows as requests. Long runs of CSV take the `scanner`, and the rest Python."""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from shadowprice.config.columns import Columns
from shadowprice.config.input import Input
from shadowprice.config.limits import MAX_RECORD_BYTES
from shadowprice.config.notices import CSV, warn, warn_of_unused
from shadowprice.errors import ConfigError, RequestError
from shadowprice.formats.columns import scanner
from shadowprice.formats.columns.rows import RowMapper
from shadowprice.formats.csv.cells import Cells, split_runs
from shadowprice.formats.csv.rows import Row, take
from shadowprice.formats.csv.scanner import scan
from shadowprice.formats.csv.table import OpenTable, find_table
from shadowprice.formats.packing import Batch
from shadowprice.formats.partitions import NO_PARTITION, Partition, as_cells, lacking
from shadowprice.formats.text.decoding import Run, as_utf8, numbered_lines

_BATCH_ROWS = 16_384
# A request that selects by labels lists its machines, which may be thousands.
_SELECTING_BATCH_ROWS = 1024
# In rows and bytes: what the locale is inferred from.
_SAMPLE = 100_000, 1 << 24
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt)\s?:?", re.IGNORECASE)


def read_csv(
    source: str,
    chunks: Iterable[bytes],
    columns: Columns | None,
    settings: Input,
    partition: Partition = NO_PARTITION,
) -> Iterator[Batch]:
    if columns is None:
        raise ConfigError(f"{source} is CSV, so the config needs a [columns] table")
    warn_of_unused(settings, CSV)
    runs = numbered_lines(as_utf8(chunks, settings.encoding))
    # The runs that show the table's layout and its locale are then read again.
    seen: deque[Run] = deque()
    table = find_table(source, _noting(runs, seen), settings, columns.needed())
    if table.layout is None:
        return
    mapping = _Mapping(source, table, columns, partition)
    every = itertools.chain((seen.popleft() for _ in range(len(seen))), runs)
    places = mapping.mapper.places.values() if scanner.can_scan(columns) else ()
    yield from mapping.batches(split_runs(every, table.layout, places))


def map_table(
    source: str, table: OpenTable, columns: Columns, partition: Partition
) -> Iterator[Batch]:
    if table.header:
        mapping = _Mapping(source, table, columns, partition)
        yield from mapping.batches(itertools.chain(mapping.sample, table.rows))


class _Mapping:
    """One table's mapper. Making it takes a sample from the table's rows."""

    def __init__(
        self, source: str, table: OpenTable, columns: Columns, partition: Partition
    ) -> None:
        for name in ("date_order", "time_zone", "epoch_unit"):
            if getattr(table.settings, name) and not columns.of_times():
                warn(f"[input] {name} has no effect on a table, since [columns] names no time")
        from_path = lacking(partition, table.header)
        # The cells that the file's path adds to each row.
        self._added = as_cells(from_path, table.settings.decimal)
        self.sample = take(table.rows, *_SAMPLE)
        self._sound = [cells for _, _, cells in self.sample if isinstance(cells, list)]
        sound = [cells + self._added for cells in self._sound] if from_path else self._sound
        header = [*table.header, *from_path]
        self.mapper = RowMapper(columns, header, source, table.settings, sound)
        self._source, self._columns = source, columns
        self._batch_rows = _SELECTING_BATCH_ROWS if columns.labels else _BATCH_ROWS

    def batches(self, items: Iterable[Row | Cells]) -> Iterator[Batch]:
        for kind, group in itertools.groupby(_without_total(items, self._sound), type):
            alike: Iterator[Any] = group
            yield from map(self._scan, alike) if kind is Cells else self._map(alike)

    def _scan(self, cells: Cells) -> Batch:
        return scan(self._source, cells, self._columns, self.mapper, self._added)

    def _map(self, rows: Iterator[Row]) -> Iterator[Batch]:
        request, added = self.mapper.request, self._added
        while some := take(rows, self._batch_rows, MAX_RECORD_BYTES):
            lines, payloads, cells = zip(*some, strict=True)
            texts = [
                request(row + added, line) if isinstance(row, list) else row
                for line, _, row in some
            ]
            reading = self.mapper.reading(list(map(type, cells)).count(list))
            yield Batch(self._source, lines, texts, payloads, reading=reading)


def _noting(runs: Iterator[Run], seen: deque[Run]) -> Iterator[Run]:
    for run in runs:
        seen.append(run)
        yield run


def _without_total(items: Iterable[Row | Cells], sample: list[list[str]]) -> Iterator[Row | Cells]:
    """The same, with a last row of sums rejected. It would pass for one huge request."""
    last = None
    for item in items:
        if last is not None:
            yield last
        last = item
    if isinstance(last, tuple) and isinstance(cells := last[2], list):
        label = next(filter(str.strip, cells), "")
        # The sample may have the row itself.
        others = sample[:-1] if sample[-1:] == [cells] else sample
        if _TOTAL.fullmatch(label.strip()) and not any(label in other for other in others):
            detail = f"the last row starts with {label!r:.60}, so it is taken for a total"
            last = *last[:2], RequestError("total_row", detail)
    if last is not None:
        yield last

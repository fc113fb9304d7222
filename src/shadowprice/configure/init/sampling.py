"""Takes the sample of a file: finds its header or its fields, and reads some of its rows."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import IO, Any

import numpy as np
from msgspec.structs import replace

from shadowprice.config.checked import Config
from shadowprice.config.encodings import UNDECODED, decode
from shadowprice.config.input import Input
from shadowprice.config.notices import CSV, WORKBOOK
from shadowprice.configure.init.column import Column
from shadowprice.configure.init.sample import Sample
from shadowprice.configure.init.toml import Setting, guess
from shadowprice.errors import ConfigError, ShadowpriceError, UsageError
from shadowprice.formats.arrow import arrays
from shadowprice.formats.chunks import Chunks
from shadowprice.formats.columns import records
from shadowprice.formats.columns.records import MOST_FIELDS, Record
from shadowprice.formats.logs import SNIFF_BYTES, Log, open_log
from shadowprice.formats.partitions import NO_PARTITION, Partition, lacking

# A sample has so many rows, in runs that are spread over the first batch. A wide table gets fewer.
_ROWS, _RUNS, _CELLS, _FEWEST_ROWS = 5000, 10, 250_000, 100


def take_sample(
    source: str,
    file: IO[bytes],
    named: Collection[str] = (),
    sheet: str | None = None,
    partition: Partition = NO_PARTITION,
) -> Sample:
    """`named` are the columns that flags name, which show that a row is the header."""
    with _opened(source, file, Input(sheet=sheet, header=False)) as log:
        if sheet is not None and log.kind != WORKBOOK:
            raise UsageError(f"--sheet is for a workbook, and {source} is none")
        sample = None if log.table else _of_records(source, log)
    if sample is None:
        sample = _of_table(source, file, named, Input(sheet=sheet), is_text=log.kind == CSV)
    sample.have_keys |= "key" in partition
    for name, value in lacking(partition, [column.name for column in sample.columns]).items():
        sample.columns.append(Column(name, [_cell(value)] * sample.rows, in_path=True))
    return sample


@contextlib.contextmanager
def _opened(source: str, file: IO[bytes], settings: Input) -> Iterator[Log]:
    file.seek(0)
    config = Config(None, {}, None, settings)
    try:
        with open_log(source, Chunks(file), config, (), every_field=True) as log:
            yield log
    except ConfigError as error:
        raise UsageError(str(error).replace("[input] sheet", "--sheet")) from None


def _of_table(
    source: str, file: IO[bytes], named: Collection[str], given: Input, *, is_text: bool
) -> Sample:
    def read(**settings: Any) -> Sample:
        with _opened(source, file, replace(given, **settings)) as log:
            return _by_column(source, log)

    file.seek(0)
    top = next(decode(Chunks(file), None), "") if is_text else ""
    comments, found = _comments(top), {"sheet": Setting(given.sheet)} if given.sheet else {}
    if UNDECODED.search(top):
        found["encoding"] = guess(
            "cp1252", "the text is not UTF-8, so it is taken to be in cp1252."
        )
        given = replace(given, encoding="cp1252")
    sample = read(header=False, comment=comments[0][0] if comments else None)
    is_bare = _starts_with_data(sample, named)
    if (
        comments
        and is_bare
        and len(comments[-1].split(sample.delimiter)) == len(sample.columns) > 1
    ):
        # What looked like the last comment is the header, as in "#id,cpu".
        comments, is_bare = [], False
    if comments:
        found["comment"], given = Setting(comments[0][0]), replace(given, comment=comments[0][0])
    if is_bare:
        found["header"] = Setting(False, "The file has no header, so columns go by number.")
    elif not (sample := read(header=True)).rows:
        raise ShadowpriceError(
            f"{source} has no row that can be read, so there is nothing to go by"
        )
    elif any(column.name.startswith("#") for column in sample.columns):
        found["header"] = Setting(True)
    sample.input, sample.comments, sample.has_header = found, comments, not is_bare
    return sample


def _comments(text: str) -> list[str]:
    """The lines at the top that start with a mark. ";a;b" is a header whose first name is empty."""
    lines = filter(None, (line.strip() for line in text[:SNIFF_BYTES].splitlines()))
    first = next(lines, "")
    if not first.startswith((";", "#")) or re.match(r";\S*;", first):
        return []
    return [first, *itertools.takewhile(lambda line: line.startswith(first[0]), lines)]


def _spread(size: int, most: int) -> list[int]:
    """The first rows may differ from the rest, as jobs that began before a trace do."""
    starts = np.linspace(0, max(size - most // _RUNS, 0), _RUNS).astype(int).tolist()
    return sorted(
        {row for start in starts for row in range(start, min(start + most // _RUNS, size))}
    )


def _by_column(source: str, log: Log) -> Sample:
    assert log.table
    header, settings, read = log.table
    parts, counts = read(list(range(len(header)))), Counter(header)
    if (rows := next((part for part in parts if len(part.lines)), None)) is None:
        return Sample(source, [])
    most = min(_ROWS, max(_CELLS // len(header), _FEWEST_ROWS))
    kept = [row for row in _spread(len(rows.lines), most) if row not in rows.faults]
    columns = []
    for place, name in enumerate(header):
        values = arrays.to_python(arrays.take(rows.columns[place], np.array(kept, int)))
        is_clear, cells = (
            name and counts[name] == 1 and not UNDECODED.search(name),
            list(map(_cell, values)),
        )
        if name or any(cells):
            columns.append(Column(name if is_clear else f"#{place + 1}", cells, place=place + 1))
    is_whole = len(rows.lines) <= most and next(parts, None) is None
    return Sample(source, columns, is_whole=is_whole, delimiter=settings.delimiter)


def _starts_with_data(sample: Sample, named: Collection[str]) -> bool:
    """Whether the first full row has numbers or dates wherever the rows below it do."""
    columns = sample.considered
    rows = zip(*(column.cells for column in columns), strict=True)
    full = (i for i, row in enumerate(rows) if 2 * sum(map(bool, row)) > len(row))
    if (first := next(full, None)) is None:
        return False
    top = [column.cells[first] for column in columns]
    # pandas calls its columns 0, 1, 2 and so on.
    if set(named) & set(top) or (len(top) > 2 and top == list(map(str, range(len(top))))):
        return False

    def is_typed(cells: list[str]) -> bool:
        column = Column("", cells)
        return column.is_numeric or column.is_date

    below = (column.cells[first + 1 : first + _FEWEST_ROWS] for column in columns)
    names_data = any(
        Column("", [cell]).filled and not is_typed([cell]) and is_typed(cells)
        for cell, cells in zip(top, below, strict=True)
    )
    return not names_data and any(is_typed([cell]) for cell in top)


def _of_records(source: str, log: Log) -> Sample:
    """Of those that can be read. The trial on the whole log reports the others."""
    batches = iter(log.records)
    texts = next((batch.texts for batch in batches if len(batch.lines)), ())
    decoded = (records.decode(texts[row]) for row in _spread(len(texts), _ROWS))
    some = [record for record in decoded if record is not None]
    requests = list(filter(_is_request, some))
    are_requests = 2 * len(requests) >= len(some)
    if len(some) == 1 and not are_requests:
        _refuse_wrapped(source, some[0])
    rows = [dict(records.leaves(record)) for record in some]
    paths = list(dict.fromkeys(path for row in rows for path in row))[:MOST_FIELDS]
    outer = {head for path in paths for head, _ in records.splits(path)}
    columns = [
        Column(path, [_cell(row.get(path)) for row in rows], leaf=path.rpartition(".")[2])
        for path in paths
        if path and path not in outer and not UNDECODED.search(path)
    ]
    is_whole = len(texts) <= _ROWS and next(batches, None) is None
    have_keys = not requests or any(record.get("key") is not None for record in requests)
    return Sample(
        source, columns, is_whole=is_whole, are_requests=are_requests, have_keys=have_keys
    )


def _is_request(record: Record) -> bool:
    """Other records have `options`, a `spec` or a `release` too, but seldom with a `key`."""
    options = record.get("options")
    first = options[0] if isinstance(options, list) and options else None
    if isinstance(first, dict) and "load" in first:
        return True
    if any(isinstance(record.get(name), dict) for name in ("load", "demand")):
        return True
    others = ("options", "spec", "release", "change")
    return any(record.get(name) is not None for name in others) and "key" in record


def _refuse_wrapped(source: str, record: Record) -> None:
    for name, value in record.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            raise ShadowpriceError(
                f"{source} is one record, which has a list of records in {name!r}; "
                f"take them out of it first, as with jq -c '.[\"{name}\"][]'"
            )


def _cell(value: object) -> str:
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return "|".join(value)
    if isinstance(value, list | dict | Exception):
        return "[...]" if value else ""
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value).strip().removesuffix(".0" * isinstance(value, float))

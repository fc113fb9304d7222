"""Makes events from the rows of a table, by the config's `[columns]`."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from shadowprice.config.checked import Config
from shadowprice.config.columns import Columns
from shadowprice.config.encodings import UNDECODED
from shadowprice.config.notices import warn
from shadowprice.core.jit import Array
from shadowprice.errors import ConfigError, RequestError
from shadowprice.formats.arrow import arrays
from shadowprice.formats.arrow.arrays import Column
from shadowprice.formats.columns.cells import How
from shadowprice.formats.columns.events import Events
from shadowprice.formats.columns.headers import find_columns
from shadowprice.formats.columns.keeping import as_kept
from shadowprice.formats.columns.recipe import Recipe
from shadowprice.formats.columns.twins import bare_numbers
from shadowprice.formats.packing import Batch
from shadowprice.formats.partitions import Partition, lacking
from shadowprice.formats.reading import Reading
from shadowprice.formats.tables.spelling import infer
from shadowprice.formats.tables.table import Rows, Table
from shadowprice.formats.tables.totals import without_totals
from shadowprice.formats.text.spans import Computed
from shadowprice.formats.values import to_json

# How the table spells its numbers and dates is inferred from so many rows, or from so many batches.
_SAMPLE_ROWS, _SAMPLE_BATCHES = 100_000, 4

# In a batch.
_MOST_ROWS = 1 << 17


def table_mapper(
    source: str, table: Table, config: Config, partition: Partition, *, lasting: bool, edited: bool
) -> tuple[Callable[[Any], Batch], Iterator[Any]]:
    """A function that makes a batch of a part of the table, and the parts.

    A `lasting` file can be read again. An `edited` one may have rows of totals.
    """
    columns = _checked(source, config.columns)
    for name in ("date_order", "time_zone", "epoch_unit"):
        if getattr(table.settings, name) and not columns.of_times():
            warn(f"[input] {name} has no effect on a table, since [columns] names no time")
    added = lacking(partition, table.header)
    header = [
        UNDECODED.sub("\ufffd", own) or f"#{i}" for i, own in enumerate([*table.header, *added], 1)
    ]
    places = find_columns(columns.needed(), [*table.header, *added], source)
    keep = find_columns(config.keep, [*table.header, *added], source, "output.keep")
    read = {*places.values(), *keep.values()}

    def with_added(rows: Rows) -> Rows:
        for place, value in enumerate(added.values(), len(table.header)):
            rows.columns[place] = arrays.from_python([value] * len(rows.lines))
        return rows

    parts = map(with_added, table.read(sorted(read & {*range(len(table.header))})))
    sample: list[Rows] = []
    for rows in itertools.islice(parts, _SAMPLE_BATCHES):
        sample.append(rows)
        if sum(len(own.lines) for own in sample) >= _SAMPLE_ROWS:
            break
    evidence = {name: [own.columns[place] for own in sample] for name, place in places.items()}
    hows = infer(columns, table.settings, evidence)
    every: Iterator[Rows] = itertools.chain(iter(sample), parts)
    del sample, evidence
    if edited:
        summed = [name for name in columns.of_loads() if name in columns.of_numbers()][:1]
        every = without_totals(
            every, lambda rows: _amounts(rows, [(hows[n], places[n]) for n in summed])
        )
    events = Events(
        Recipe(columns, lambda name: hows.get(name) or How(name, config.input), []), config
    )
    used = [header[place] for place in sorted(read)]
    unused = [own for place, own in enumerate(header) if place not in read]

    def to_batch(part: tuple[Rows, int]) -> Batch:
        rows, first = part
        some = slice(first, first + _MOST_ROWS)
        cells = {name: rows.columns[place][some] for name, place in places.items()}
        faults = {row - first: own for row, own in rows.faults.items() if first <= row < some.stop}
        lines, reading = rows.lines[some], Reading(used=used, unused=unused)
        reading.mapped = len(lines) - len(faults)
        texts, scanned = events.of_table(cells, len(lines), faults, reading)

        def payload(row: int) -> bytes:
            is_unsplit = row in faults and faults[row].reason != "total_row"
            if config.whole_payloads or (is_unsplit and not lasting):
                return rows.originals[first + row]
            return b"" if is_unsplit else _as_json(cells, row)

        payloads, redact = Computed(len(lines), payload), None if config.whole_payloads else bytes
        columns = (arrays.to_python(rows.columns[place][some]) for place in keep.values())
        kept = [as_kept(dict(zip(keep, row, strict=True))) for row in zip(*columns, strict=True)]
        more = scanned, reading, redact
        return Batch(source, lines, texts, payloads, 0, config.input, *more, kept=kept)

    pieces = ((rows, first) for rows in every for first in range(0, len(rows.lines), _MOST_ROWS))
    return to_batch, pieces


def _checked(source: str, columns: Columns | None) -> Columns:
    if columns is None:
        raise ConfigError(f"{source} is a flat table, so the config needs a [columns] table")
    whole = [name for name in ("used", "charge") if isinstance(getattr(columns, name), str)]
    if whole or (columns.only_renames and not columns.charge):
        field = next(iter(whole), "load")
        raise ConfigError(
            f"{source} is a flat table, so [columns] must build the {field} from its columns: "
            f'give a table such as {field} = {{ a = "cpu" }}'
            + ", or demand, options, span or stay"
            * (not whole)
        )
    return columns


def _amounts(rows: Rows, summed: list[tuple[How, int]]) -> Array:
    for how, place in summed:
        if not isinstance(column := rows.columns[place], list):
            return bare_numbers(how, column)
    return np.zeros(len(rows.lines))


def _as_json(cells: dict[str, Column], row: int) -> bytes:
    values = {name: arrays.to_python(own[row : row + 1])[0] for name, own in cells.items()}
    return to_json({name: own for name, own in values.items() if not isinstance(own, RequestError)})

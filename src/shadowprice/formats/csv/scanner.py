"""Hands the cells of many CSV rows to the scanner of columns, and the other rows to the mapper."""

import functools

import numpy as np

from shadowprice.config.columns import Columns
from shadowprice.errors import RequestError
from shadowprice.formats.columns import scanner
from shadowprice.formats.columns.rows import RowMapper
from shadowprice.formats.csv.cells import Cells
from shadowprice.formats.packing import Batch
from shadowprice.formats.text.spans import Spans


def scan(source: str, cells: Cells, columns: Columns, mapper: RowMapper, added: list[str]) -> Batch:
    """`added` are the cells that follow each row's own."""
    blank = [index for index in (~cells.plain).nonzero()[0].tolist() if not cells.row(index)]
    cells = cells.only(np.delete(np.arange(len(cells.lines)), blank)) if blank else cells
    size, lines = len(cells.lines), cells.numbers.tolist()
    texts = cells.columns | {
        place: _repeated(cell, size) for place, cell in enumerate(added, cells.layout.width)
    }
    table = {name: mapper.column(name, texts[place]) for name, place in mapper.places.items()}
    # Bytes that are not UTF-8 are left to the mapper.
    plain = cells.plain & all(map(str.isprintable, added))
    scanned, counts = scanner.scan(columns, table, plain, cells.numbers)
    broken = []

    def request(mapper: RowMapper, index: int) -> bytes | RequestError:
        row = cells.row(index)
        assert row is not None
        line, _, own = row
        if isinstance(own, list):
            return mapper.request(own + added, line)
        broken.append(index)
        return own

    made = {index: request(mapper, index) for index in scanned.passed_over()}
    reading = mapper.reading(len(made) - len(broken))
    reading.add_counts(counts)
    requests = scanner.Requests(size, made, functools.partial(request, mapper.twin()))
    return Batch(source, lines, requests, cells.lines, scanned=scanned, reading=reading)


def _repeated(cell: str, size: int) -> Spans:
    text = cell.strip().encode(errors="replace")
    return Spans(text, np.zeros(size, np.int64), np.full(size, len(text)))

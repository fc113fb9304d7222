"""Finds the cells of many rows at once, in compiled code.

It takes only rows that are plainly written, and leaves each other line to `rows`, which alone says
what a row is.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from shadowprice.config.input import WHITESPACE
from shadowprice.core.jit import Array, compiled, long_kernel
from shadowprice.formats.columns import scanner
from shadowprice.formats.csv.rows import BOM, LONGEST_ROW, Layout, Row
from shadowprice.formats.json.scanner import is_utf8
from shadowprice.formats.json.tokens import FAIL, QUOTE, SPACE
from shadowprice.formats.text.bounded import peek
from shadowprice.formats.text.decoding import Run
from shadowprice.formats.text.spans import Spans

# Python's reader refuses a longer cell.
_LONGEST_LINE = 100_000
# What a line is: a plain row; anything else that stands alone; or one that may open a quote.
_PLAIN, _OTHER, _ODD_QUOTES = range(3)
_BOM_START = BOM[0]


@dataclass(frozen=True)
class Cells:
    """Lines of UTF-8 that each hold at most one row."""

    layout: Layout
    numbers: Array
    lines: Spans
    # Which lines are plain rows, and by a column's place its cells in those, with no spaces around.
    plain: Array
    columns: dict[int, Spans]

    def row(self, index: int) -> Row | None:
        """None for a blank line or a comment."""
        return next(self.layout.rows([(int(self.numbers[index]), self.lines[index])]), None)

    def only(self, kept: slice | Array) -> "Cells":
        columns = {place: cells[kept] for place, cells in self.columns.items()}
        return Cells(self.layout, self.numbers[kept], self.lines[kept], self.plain[kept], columns)


def split_runs(
    runs: Iterable[Run], layout: Layout, places: Collection[int]
) -> Iterator[Row | Cells]:
    """The table's rows, with long runs of them as the `Cells` at these places, if any are given.

    The last row always comes by itself.
    """
    for kind, group in itertools.groupby(_parts(runs, layout, places), type):
        parts: Iterator[Any] = group
        yield from parts if kind is Cells else layout.rows(itertools.chain.from_iterable(parts))


def _parts(
    runs: Iterable[Run], layout: Layout, places: Collection[int]
) -> Iterator[Cells | Iterable[tuple[int, bytes]]]:
    delimiter = layout.delimiter
    splits = bool(places) and delimiter.isascii() and delimiter not in (WHITESPACE, " ", '"')
    # A quote that was opened before this line may run on up to it.
    open_until = layout.start
    for first, lines, _ in runs:
        skipped = max(layout.start - first, 0)
        first, lines = first + skipped, lines[skipped:]
        if not splits or len(lines) < scanner.SHORTEST_RUN or not _is_text(lines.text):
            open_until = first + len(lines) + LONGEST_ROW if len(lines) else open_until
            yield enumerate(lines, first)
            continue
        cells, kinds = _split(first, lines, layout, places)
        # The stretches between the lines that may open a quote, less what such a quote may reach.
        done = 0
        for end in [*np.flatnonzero(kinds == _ODD_QUOTES).tolist(), len(lines)]:
            start = max(open_until - first, done)
            plain = cells.plain[start:end].nonzero()[0]
            if end - start >= scanner.SHORTEST_RUN and len(plain):
                last = start + int(plain[-1])
                yield enumerate(lines[done:start], first + done)
                if last > start:
                    yield cells.only(slice(start, last))
                done = last
            if end < len(lines):
                open_until = first + end + LONGEST_ROW + 1
        yield enumerate(lines[done:], first + done)


def _is_text(text: bytes) -> bool:
    return text.isascii() or is_utf8(text)


def _split(
    first: int, lines: Spans, layout: Layout, places: Collection[int]
) -> tuple[Cells, Array]:
    wanted = sorted({place for place in places if place < layout.width})
    slots = np.full(layout.width, -1)
    slots[wanted] = range(len(wanted))
    edges = np.zeros((len(wanted), 2, len(lines)), np.int64)
    kinds = np.empty(len(lines), np.int8)
    header = np.frombuffer(layout.header or b"", np.uint8)
    marks = ord(layout.delimiter), layout.comment.encode()[0] if layout.comment else -1
    _find_cells(lines.array(), lines.starts, lines.ends, marks, header, slots, edges, kinds)
    columns = {place: Spans(lines.text, *edges[slot]) for slot, place in enumerate(wanted)}
    return Cells(layout, first + np.arange(len(lines)), lines, kinds == _PLAIN, columns), kinds


@long_kernel
def _find_cells(
    text: Array,
    starts: Array,
    ends: Array,
    marks: tuple[int, int],
    header: Array,
    slots: Array,
    edges: Array,
    kinds: Array,
) -> None:
    """`slots` says where in `edges` a column's starts and ends go, or is -1 if it is not wanted."""
    delimiter, comment = marks
    for i in range(len(kinds)):
        start, end = starts[i], ends[i]
        at = start
        while 0 <= peek(text, at, end) <= SPACE:
            at += 1
        plain = peek(text, at, end) not in (comment, _BOM_START) and end - start < _LONGEST_LINE
        plain = plain and not _is_same(text, start, end, header)
        at, filled = start, False
        for slot in slots:
            if not (plain and at <= end):
                plain = False
                break
            first, last, at, escaped = _next_cell(text, at, end, delimiter)
            # A line of nothing but spaces, quotes and delimiters is blank.
            filled |= peek(text, first, last) > QUOTE and peek(text, first, last) != delimiter
            if slot >= 0 and at < FAIL:
                edges[slot, 0, i], edges[slot, 1, i] = first, last
                plain = not escaped
        if plain and filled and at == end + 1:
            kinds[i] = _PLAIN
        else:
            quotes = 0
            for place in range(start, end):
                quotes += peek(text, place, end) == QUOTE
            kinds[i] = _ODD_QUOTES if quotes % 2 else _OTHER


@compiled
def _is_same(text: Array, start: int, end: int, other: Array) -> bool:
    at = 0
    while end - start == len(other) and at < len(other) and text[start + at] == other[at]:
        at += 1
    return bool(at == end - start)


@compiled
def _next_cell(text: Array, at: int, end: int, delimiter: int) -> tuple[int, int, int, bool]:
    """A cell's span, where the next starts or FAIL, and whether it has a doubled quote."""
    escaped = False
    if peek(text, at, end) == QUOTE:
        first = at = at + 1
        while peek(text, at, end) != QUOTE or peek(text, at + 1, end) == QUOTE:
            if at >= end:
                return first, first, FAIL, False
            escaped |= peek(text, at, end) == QUOTE
            at += 2 if peek(text, at, end) == QUOTE else 1
        last, at = at, at + 1
    else:
        first = at
        while at < end and peek(text, at, end) != delimiter and peek(text, at, end) != QUOTE:
            at += 1
        last = at
    while peek(text, first, last) == SPACE:
        first += 1
    while last > first and peek(text, last - 1, end) == SPACE:
        last -= 1
    return first, last, at + 1 if at == end or peek(text, at, end) == delimiter else FAIL, escaped

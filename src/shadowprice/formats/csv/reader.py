"""Opens a text file as a table. Arrow splits its rows, once each line is known to be just one."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace
from pyarrow import csv

from shadowprice.config.encodings import UNDECODED
from shadowprice.config.input import Input
from shadowprice.config.limits import MAX_RECORD_BYTES
from shadowprice.errors import ConfigError, RequestError
from shadowprice.formats.arrow import arrays
from shadowprice.formats.chunks import cut, peek
from shadowprice.formats.columns.headers import has_header, highest_number, numbered_header
from shadowprice.formats.csv.rows import LONGEST_ROW, SPACES, row_at, sound_rows, wrong_width
from shadowprice.formats.json.scanner import is_utf8
from shadowprice.formats.tables.table import (
    TOP_ROWS,
    Rows,
    Table,
    empty_table,
    fitted,
    likeliest_header,
    repeated_header,
)
from shadowprice.formats.text.decoding import as_utf8, with_line_feeds
from shadowprice.formats.text.spans import Spans

_TOP_BYTES = 1 << 20
_DELIMITERS = (",", ";", "\t", "|", *SPACES)
_SEP_LINE = re.compile(rb'"?sep=([\t -~])"?[,;\t ]*', re.IGNORECASE)
# A byte-order mark is left where files were joined, and DOS ends a file with Ctrl-Z.
_BOM, _BLANK = "\ufeff".encode(), b" \t\x1a"
# What stands in for a delimiter that Arrow does not take.
_UNIT_SEPARATOR = "\x1f"


class _Layout(NamedTuple):
    delimiter: str
    width: int
    # The index of the first line that may be a row.
    start: int
    comment: str | None
    # The header as it is written, if there is one.
    header: bytes | None = None


def open_csv(
    source: str, chunks: Iterable[bytes], settings: Input, wanted: Collection[str] = ()
) -> Table:
    start, text = peek(with_line_feeds(as_utf8(chunks, settings.encoding)), _TOP_BYTES)
    mark = (settings.comment or "\n").encode()
    filled = (
        (at, line)
        for at, line in enumerate(start.split(b"\n"))
        if line.strip(_BLANK + b',;|"') and not line.lstrip().startswith(mark)
    )
    top, given = list(itertools.islice(filled, TOP_ROWS)), settings.delimiter
    if top and (declared := _SEP_LINE.fullmatch(top[0][1])):
        given, top = given or declared[1].decode(), top[1:]
    lines = [line for _, line in top]
    tried = {own: list(sound_rows(lines, own)) for own in ([given] if given else _DELIMITERS)}
    if not (tried := {own: rows for own, rows in tried.items() if rows}):
        for at, _ in top[:1]:
            fault = row_at(lines, 0, given or ",", None)[1]
            raise ConfigError(f"the header of {source} cannot be read: line {at + 1}: {fault}")
        return empty_table(settings)
    if has_header(settings.header, wanted):
        best = {own: likeliest_header([row for _, row in tried[own]], wanted) for own in tried}
        # Spaces are in all sorts of text, so any other delimiter that fits as well wins.
        delimiter = max(best, key=lambda own: (*best[own][0][:2], own not in SPACES, best[own][0]))
        (span, names), *below = tried[delimiter][best[delimiter][1] :]
        header = fitted(names, [row for _, row in below])
        layout = _Layout(
            delimiter, len(header), top[span[-1]][0] + 1, settings.comment, lines[span[0]]
        )
    else:
        delimiter, width = _likeliest_shape(tried, highest_number(wanted))
        header, layout = (
            numbered_header(width),
            _Layout(delimiter, width, top[0][0], settings.comment),
        )
    found = replace(settings, delimiter=delimiter) if len(header) > 1 else settings
    return Table(header, found, lambda places: _read(text, layout, places))


def _likeliest_shape(tried: dict[str, list[Any]], least_width: int) -> tuple[str, int]:
    """The delimiter and the width that most of the first rows agree on."""
    shapes = Counter((own, len(cells)) for own, rows in tried.items() for _, cells in rows)

    def likelihood(shape: tuple[str, int]) -> tuple[int, ...]:
        delimiter, width = shape
        is_usual = width > 1 and 2 * shapes[shape] > len(tried[delimiter])
        is_sign = is_usual and delimiter not in SPACES
        return is_usual and width >= least_width, is_sign, width > 1, shapes[shape], width

    return max(shapes, key=likelihood)


def _read(text: Iterable[bytes], layout: _Layout, places: list[int]) -> Iterator[Rows]:
    done, waiting = 0, b""
    for piece in itertools.chain(cut(text, b"\n", MAX_RECORD_BYTES), [b""]):
        lines = Spans.of_lines(waiting + _as_valid(piece))
        # A quote that the last lines open may close in the next piece.
        end = len(lines) - (LONGEST_ROW if piece and b'"' in lines.text else 0)
        first = min(max(layout.start - done, 0), len(lines))
        if first < end:
            rows, count = _split(lines[first:], end - first, layout, places)
            yield rows._replace(lines=rows.lines + done + first + 1)
            first += count
        done, waiting = done + first, lines.text[lines.starts[first] :] if lines[first:] else b""


def _as_valid(text: bytes) -> bytes:
    if text.isascii() or is_utf8(text):
        return text
    return UNDECODED.sub(arrays.SPOILT, text.decode(errors="surrogateescape")).encode()


def _split(lines: Spans, count: int, layout: _Layout, places: list[int]) -> tuple[Rows, int]:
    """The rows that start in the first `count` lines, and how many lines those take up."""
    texts, ends = arrays.of_lines(lines), lines.ends.copy()
    is_row, is_odd = _classify(lines, layout)
    odd: dict[int, list[str] | RequestError] = {}
    for at in np.flatnonzero((is_row & is_odd)[:count]).tolist():
        if is_row[at]:
            taken, cells = row_at(lines, at, layout.delimiter, layout.width)
            odd[at] = repeated_header() if lines[at].removeprefix(_BOM) == layout.header else cells
            is_row[at + 1 : at + taken], ends[at] = False, ends[at + taken - 1]
            count = max(count, at + taken)
    kept, plain = np.flatnonzero(is_row[:count]), np.flatnonzero((is_row & ~is_odd)[:count])
    columns, widths = _parse(
        texts if len(plain) == len(texts) else texts.take(plain), layout, places
    )
    odd |= {int(plain[row]): wrong_width(width, layout.width) for row, width in widths.items()}
    by_row = dict(zip(kept.searchsorted(list(odd)).tolist(), odd.values(), strict=True))
    faults = {row: own for row, own in by_row.items() if isinstance(own, RequestError)}
    mended = {row: own for row, own in by_row.items() if isinstance(own, list)}
    if odd:
        parsed, others = kept.searchsorted(np.delete(plain, list(widths))), np.array([*mended], int)
        for i, place in enumerate(places):
            more = arrays.texts_of([cells[place] for cells in mended.values()])
            columns[i] = arrays.scattered([(parsed, columns[i]), (others, more)], len(kept))
    originals = Spans(lines.text, lines.starts[kept], ends[kept])
    return Rows(kept, dict(zip(places, columns, strict=True)), originals, faults), count


def _classify(lines: Spans, layout: _Layout) -> tuple[Any, Any]:
    """Which lines are neither blank nor comments, and which of them Arrow must not be given."""
    texts, spaced = arrays.of_lines(lines), layout.delimiter in SPACES
    delimiter = " " if spaced else "".join(f"\\x{{{ord(sign):x}}}" for sign in layout.delimiter)
    comment = f"|^[ \t]*{re.escape(layout.comment)}" if layout.comment else ""
    blank = f'^(?:[ \t\x1a{delimiter}]|"")*\n?${comment}'
    is_odd = lines.ends - lines.starts > MAX_RECORD_BYTES
    is_odd |= arrays.flags(pc.starts_with(texts, _BOM))
    if layout.header:
        is_odd |= arrays.flags(pc.starts_with(texts, layout.header))
    if b'"' in lines.text:
        is_simple = spaced or not layout.delimiter.isascii()
        cell = '[^"]*' if is_simple else f'(?:"(?:[^"]|"")*"|[^"{delimiter}]*)'
        is_odd |= ~arrays.flags(
            pc.match_substring_regex(texts, f"^{cell}(?:{delimiter}{cell})*\n?$")
        )
    return ~arrays.flags(pc.match_substring_regex(texts, blank)), is_odd


def _parse(lines: Any, layout: _Layout, places: list[int]) -> tuple[list[Any], dict[int, int]]:
    """The columns of the lines that have the table's width, and by index the others' widths."""
    widths, delimiter = {}, layout.delimiter
    if not len(lines):
        return [pa.array([], arrays.TEXT)] * len(places), {}
    if delimiter in SPACES or not delimiter.isascii():
        trimmed = pc.ascii_trim(lines, " \t\n" if delimiter in SPACES else "\n")
        parted = pc.replace_substring_regex(
            trimmed, SPACES.get(delimiter, delimiter), _UNIT_SEPARATOR
        )
        lines, delimiter = pc.binary_join_element_wise(parted, "", "\n"), _UNIT_SEPARATOR

    def skip(row: Any) -> str:
        widths[row.number - 1] = row.actual_columns
        return "skip"

    text, names = arrays.spans_of(lines)[0], list(map(str, range(layout.width)))
    wanted = [names[place] for place in places or [0]]
    table = csv.read_csv(
        pa.BufferReader(pa.py_buffer(text)),
        csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
        csv.ParseOptions(delimiter=delimiter, invalid_row_handler=skip),
        csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, arrays.TEXT)),
    )
    return [column.combine_chunks() for column in table.columns][: len(places)], widths

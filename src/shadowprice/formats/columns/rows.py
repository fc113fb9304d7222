"""Makes requests from the rows of a flat file, by the config's `[columns]`."""

import copy
import operator
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from msgspec.structs import replace

from shadowprice.config.columns import PLACEHOLDER, Columns
from shadowprice.config.encodings import STRAY
from shadowprice.config.input import UNSET, Input
from shadowprice.core.jit import Array
from shadowprice.errors import ConfigError, RequestError
from shadowprice.formats.columns.column import Column
from shadowprice.formats.columns.headers import code_pages, find_columns, spellings
from shadowprice.formats.columns.recipe import DEFAULT_KEY, Recipe
from shadowprice.formats.reading import Reading
from shadowprice.formats.text.decoding import not_utf8
from shadowprice.formats.text.infer_locale import are_whole, count_seconds, infer_locale
from shadowprice.formats.text.numbers import read_number, read_whole
from shadowprice.formats.text.spans import Spans
from shadowprice.formats.text.times import parse_time
from shadowprice.formats.values import to_json


class NumberCell(str):
    """A cell that its file holds as a number, so that no setting for text applies to it."""


class RowMapper(Recipe[Sequence[str]]):
    """`sample` is the first rows, which may show how the file writes its numbers and dates."""

    def __init__(
        self,
        columns: Columns,
        header: Sequence[str],
        source: str,
        settings: Input = UNSET,
        sample: Sequence[Sequence[str]] = (),
    ) -> None:
        if columns.only_renames:
            raise ConfigError(
                f"{source} is a flat table, so [columns] must build the load from its columns: "
                'give a table such as load = { a = "cpu" }, or demand, options, span or stay'
            )
        if columns.used_field:
            raise ConfigError(
                f"{source} is a flat table, so [columns] must build used from its columns: "
                'give a table such as used = { a = "spent" }'
            )
        super().__init__(columns, settings.time_zone)
        self.places = find_columns(columns.needed(), header, source)
        self._header = header
        self._code_pages = code_pages(self.places, header)

        def cells(names: list[str]) -> dict[str, list[str]]:
            return {name: self._evidence(name, sample) for name in names}

        numbers, times = cells(columns.of_numbers()), cells(columns.of_times())
        self.by_column = infer_locale(settings, numbers, times, source)
        for name in columns.of_whole_times():
            if not settings.epoch_unit and count_seconds(times[name]):
                self.by_column[name] = replace(self.by_column[name], epoch_unit="s")
        # A release must come out as the id that it names, so their columns are read alike.
        ids = PLACEHOLDER.findall(columns.texts.get("id", "") + columns.texts.get("release", ""))
        groups = [ids, *([name] for name in self.places if name not in [*ids, *numbers, *times])]
        self._whole = {
            name
            for group in groups
            if sample and all(map(are_whole, cells(group).values()))
            for name in group
        }
        # A field that joins columns, such as a date and a time of day, is read as its first is.
        stay = [columns.stay.start, columns.stay.end or ""] if columns.stay else []
        self._by_template = {
            template: self.by_column.get(next(iter(PLACEHOLDER.findall(template)), ""), settings)
            for template in [*columns.texts.values(), columns.end or "", *stay]
        }

    def request(self, row: Sequence[str], line: int = 0) -> bytes | RequestError:
        """The row as JSON."""
        self.line = line
        record: dict[str, Any] = {} if "key" in self._columns.texts else {"key": DEFAULT_KEY}
        try:
            self.fill_in(record, row)
        except RequestError as error:
            error.readable = to_json(record)
            return error
        return to_json(record)

    def twin(self) -> "RowMapper":
        """One that maps alike, and keeps its own counts."""
        twin = copy.copy(self)
        twin._empty_in_row = set()
        twin.with_counts(Reading())
        return twin

    def column(self, name: str, texts: Spans, typed: Array | None = None) -> Column:
        """These cells, to be read as it would read them."""

        def name_in(cell: str) -> str:
            return self._text(name, [cell] * len(self._header))

        return Column(texts, self.by_column.get(name, UNSET), name_in, typed)

    def reading(self, rows: int) -> Reading:
        """For the rows that have been mapped since the last call."""
        reading, used = Reading(mapped=rows), set(self.places.values())
        for place, cell in enumerate(self._header):
            name = STRAY.sub("\ufffd", cell) or f"#{place + 1}"
            (reading.used if place in used else reading.unused).append(name)
        return self.with_counts(reading)

    def _cell(self, column: str, row: Sequence[str]) -> str:
        cell = row[self.places[column]].strip()
        return "" if self._missing and self._missing.fullmatch(cell) else cell

    def _is_typed(self, column: str, row: Sequence[str]) -> bool:
        return column in self.places and isinstance(row[self.places[column]], NumberCell)

    def _evidence(self, column: str, sample: Sequence[Sequence[str]]) -> list[str]:
        """The column's different cells. A typed number's point says nothing of the file's text."""
        cells = list(map(operator.itemgetter(self.places[column]), sample))
        if NumberCell in set(map(type, cells)):
            cells = [self._untyped(cell) if type(cell) is NumberCell else cell for cell in cells]
        distinct = list(map(str.strip, dict.fromkeys(cells)))
        if missing := self._missing:
            return ["" if missing.fullmatch(cell) else cell for cell in distinct]
        return distinct

    def _untyped(self, cell: str) -> str:
        return "" if self._missing and self._missing.fullmatch(cell) else cell.partition(".")[0]

    def _text(self, column: str, row: Sequence[str]) -> str:
        cell = self._cell(column, row)
        if column in self._whole and cell.endswith((".0", ",0")):
            return cell[:-2]
        if cell.isascii() or not STRAY.search(cell):
            return cell
        texts = set(spellings(cell, self._code_pages).values())
        if len(texts) != 1:
            shown = STRAY.sub("\ufffd", cell)
            raise not_utf8(f"{shown!r:.60} in column {column!r}")
        return texts.pop()

    def _number(self, column: str, row: Sequence[str]) -> float | None:
        if not (cell := self._cell(column, row)):
            return None
        if type(row[self.places[column]]) is NumberCell:
            return float(cell)
        return read_number(cell, self.by_column[column].decimal, f"column {column!r}")

    def _moment(self, column: str, row: Sequence[str]) -> datetime:
        cell = self._cell(column, row)
        # Digits alone have no decimal mark to misread, and may be a date such as 20260314.
        typed = cell and not cell.isdigit() and self._is_typed(column, row)
        return parse_time(float(cell) if typed else cell, self.by_column[column])

    def _count(self, field: str, template: str, row: Sequence[str]) -> int | None:
        text = self._fill(template, row)
        decimal = (
            "." if self._is_typed(template[1:-1], row) else self._by_template[template].decimal
        )
        return read_whole(text, decimal, field) if text else None

    def _time(self, template: str, row: Sequence[str]) -> datetime | None:
        text = self._fill(template, row)
        if text and self._is_typed(template[1:-1], row):
            return self._moment(template[1:-1], row)
        return parse_time(text, self._by_template[template]) if text else None

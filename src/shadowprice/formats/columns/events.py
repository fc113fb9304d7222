"""Applies a recipe: to whole columns, and then to each row that was passed over there."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from shadowprice.config.checked import Config
from shadowprice.errors import RequestError
from shadowprice.formats.columns.recipe import Recipe
from shadowprice.formats.columns.records import (
    Record,
    caught,
)
from shadowprice.formats.packing import FILTERED, NO_EVENT, Scanned
from shadowprice.formats.reading import Reading
from shadowprice.formats.text.spans import Computed
from shadowprice.formats.values import to_json
from shadowprice.records.block import NO_SEQ

_PLACE = ("key", "generation", "seq")

Text = bytes | RequestError
Texts = Sequence[Text]


class Events:
    """Applies a recipe to rows. Gives each as a request's JSON, and most as a block as well."""

    def __init__(self, recipe: Recipe, config: Config, shortest_run: int = 1) -> None:
        self._recipe, self._settings, self._shortest_run = recipe, config.input, shortest_run
        orders = (own.order.by for own in config.all_settings())
        # Otherwise events are numbered anew, and a row that is left out must take no number.
        self._has_seqs = "seq" in orders

    def of_record(self, record: Record) -> Record:
        """Raises `RequestError`, whose `readable` holds the key and seq if they are known."""
        event = {name: record[name] for name in self._recipe.kept if record.get(name) is not None}
        try:
            self._recipe.fill_in(event, record)
        except RequestError as error:
            if error.reason != FILTERED or self._has_seqs:
                error.readable = place_of(event)
            raise
        return event

    def key_of(self, record: Record) -> Any:
        event: Record = {}
        self._recipe.fill_in(event, record, only_place=True)
        return event["key"]

    def of_table(
        self, cells: dict[str, Any], size: int, faults: Mapping[int, Text], reading: Reading
    ) -> tuple[Texts, Scanned | None]:
        from shadowprice.formats.arrow import arrays

        def texts_of(rows: list[int]) -> list[Text]:
            values = [
                arrays.to_python(arrays.take(own, np.array(rows, int))) for own in cells.values()
            ]
            records = (
                dict(zip(cells, row, strict=False)) for row in zip(*values, rows, strict=True)
            )
            pairs = zip(rows, records, strict=True)
            return [faults.get(row) or caught(self._as_json, record) for row, record in pairs]

        def column_of(name: str, is_own: bool) -> Any:
            return arrays.from_python([None]).take(np.zeros(size, int)) if is_own else cells[name]

        passed_over = np.zeros(size, bool)
        passed_over[list(faults)] = True
        return self.of_columns(column_of, passed_over, texts_of, reading)

    def of_columns(
        self,
        column_of: Callable[[str, bool], Any],
        passed_over: np.ndarray,
        texts_of: Callable[[list[int]], list[Text]],
        reading: Reading,
    ) -> tuple[Texts, Scanned | None]:
        """`texts_of` maps rows one by one. It gets those that are passed over, here or later."""
        size, scanned = len(passed_over), None
        if size - passed_over.sum() >= max(self._shortest_run, size / 2):
            # Arrow is slow to import, and the library does not need it.
            from shadowprice.formats.columns.bulk import map_columns

            scanned, filtered = map_columns(
                self._recipe, column_of, self._settings, passed_over, reading.empty
            )
        left = scanned.passed_over() if scanned else list(range(size))
        made = dict(zip(left, texts_of(left), strict=True))
        reading.filtered += sum(getattr(text, "reason", "") == FILTERED for text in made.values())
        if not scanned:
            return list(made.values()), None
        filtered &= scanned.keys >= 0
        reading.filtered += int(filtered.sum())
        has_place = (scanned.block.events["seq"] != NO_SEQ) & self._has_seqs
        scanned.keys[filtered & ~has_place] = NO_EVENT
        every = functools.cache(lambda: texts_of(list(range(size))))
        return Computed(size, lambda row: made.get(row) or every()[row]), scanned

    def _as_json(self, record: Record) -> bytes:
        return to_json(self.of_record(record))


def place_of(record: Record) -> bytes:
    with contextlib.suppress(RequestError):
        return to_json({name: record[name] for name in _PLACE if record.get(name) is not None})
    return b""

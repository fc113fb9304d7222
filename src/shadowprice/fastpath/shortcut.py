"""Prepares one event at a time for a key's fast lane, in arrays that are made only once.

It takes an event only if it is valid, and written simply enough for the scanner. Anything else it
leaves to the ledger. Like the ledger, it knows an event only by its JSON, so the two cannot read
one differently.
"""

import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import numpy as np

from shadowprice.config.input import Input
from shadowprice.core import feasible
from shadowprice.core.cost_table import CostTable
from shadowprice.core.feasible import FINE, RELEASE
from shadowprice.core.jit import Array, bound_to, kernel, typed_once
from shadowprice.core.menu import LOAD, OPTION, REQUEST, Menu
from shadowprice.core.outcomes import OUTCOME
from shadowprice.errors import RequestError
from shadowprice.formats import block_builder
from shadowprice.formats.columns.keeping import kept_in
from shadowprice.formats.json import scanner
from shadowprice.formats.json.tokens import QUOTE
from shadowprice.formats.text.times import microseconds, parse_time
from shadowprice.ledger import timeline
from shadowprice.ledger.fast_lane import Prepared
from shadowprice.ledger.jobs.answers import digests_of_names
from shadowprice.ledger.ordering.marks import fill_marks
from shadowprice.ledger.ordering.sequencer import Arrived
from shadowprice.ledger.ordinary import is_ordinary
from shadowprice.ledger.rules import Rules
from shadowprice.records.block import EVENT

_REQUEST_BYTES = 1 << 14
# The text buffer holds each request that had a new name, and then the one in hand. It has room for
# the config's names and so many others, and for so many bytes with each.
_OTHER_NAMES, _BYTES_FOR_NAME = 1 << 12, 256
# Beyond those that a demand has on the config's machines.
_OPTIONS, _LOADS = 1 << 10, 1 << 13
# What `_prepare` can find.
_REQUEST, _RELEASE, _UNUSUAL, _NEW_NAMES = range(4)


class Shortcut:
    """For any key and epoch under its rules. `read` fills in `prepared`."""

    def __init__(self, rules: Rules, settings: Input, keep: Sequence[str] = ()) -> None:
        engine, catalog = rules.engine, rules.engine.catalog
        self.rules = rules
        self._settings, self._keep = settings, keep
        self._usual = (_REQUEST, _RELEASE) if engine.model.expire else (_REQUEST,)
        names = len(catalog.resources) + len(catalog.machines) + _OTHER_NAMES
        self._buffer = bytearray(names * _BYTES_FOR_NAME)
        self._text = np.frombuffer(self._buffer, np.uint8)
        # Where the next request goes in the buffer, and how many names lie before that.
        self._start = self._known = 0
        self._tables = tables = block_builder.tables_for(
            _REQUEST_BYTES // 3, _REQUEST_BYTES // 5, names
        )
        meanings = catalog.meanings([""]).repeat(len(tables.names))

        # The scanner's row and event lie side by side, so that one call reads from both.
        scanned = np.zeros(1, scanner.ROW.descr + EVENT.descr)
        rows = np.frombuffer(scanned.data, scanner.ROW, count=1)
        events = np.frombuffer(scanned.data, EVENT, offset=rows.nbytes)
        self._time = events["time"]
        self._read_scanned = _field_reader(
            scanned, "time_start", "time_end", "generation", "id_at", "id_size"
        )
        self._read_place = _field_reader(scanned, "key", "generation", "seq", "time")
        self._marks = np.zeros(1, np.int64)
        menu = Menu(
            np.empty(1, REQUEST),
            np.zeros(_OPTIONS + len(catalog.machines), OPTION),
            np.empty(_LOADS + 2 * len(catalog.resources), LOAD),
        )
        self.prepared = Prepared(
            timeline.Events(events, tables.offers, tables.amounts, self._text.view(), meanings),
            menu,
            np.zeros(1, OUTCOME),
            [0, 1],
            [None],
            [*[None] * len(meanings), *catalog.machines, None],
            np.append(np.zeros(len(meanings), np.int64), digests_of_names(list(catalog.machines))),
            [None] if keep else None,
        )
        # As a block's text is, for the kernels that are shared with the ledger.
        self.prepared.block.text.flags.writeable = False

        # The arguments of `_prepare`, after the request's span.
        self._arrays = (
            self._text,
            events,
            rows,
            tables,
            meanings,
            engine.cost_table,
            catalog.topology,
            np.zeros(1, feasible.FINDING),
            menu,
            np.empty(len(engine.cost.terms), np.int64),
        )
        self._prepare = bound_to(_prepare, 0, 0, *self._arrays)
        self._read_fields = bound_to(_read_fields, self._text, tables)
        self._forget_names()

    def read(self, text: bytes, *, is_release: bool | None = None) -> int | None:
        """Returns the event's generation, or None if it is not a usual event, or not that kind."""
        if len(text) > _REQUEST_BYTES or not (text.isascii() or scanner.is_utf8(text)):
            return None
        start = self._start
        end = start + len(text)
        self._buffer[start:end] = text
        found = self._prepare(start, end, *self._arrays)
        if found == _NEW_NAMES:
            found = self._learn_names(start, end)
        if found not in self._usual or is_release == (found == _REQUEST):
            return None
        time_start, time_end, generation, id_at, id_size = self._read_scanned()
        if time_end:
            token = self._buffer[time_start:time_end]
            time = token[1:-1].decode() if token[0] == QUOTE else float(token)
            try:
                self._time[0] = microseconds(parse_time(time, self._settings))
            except RequestError:
                return None
        prepared = self.prepared
        prepared.ids[0] = self._buffer[id_at : id_at + id_size].decode() if id_size >= 0 else None
        if prepared.kept:
            prepared.kept[0] = msgspec.json.decode(kept_in(text, self._keep))
        prepared.menu_rows[1] = int(found == _REQUEST)
        return generation  # type: ignore[no-any-return]

    def place(self, source: str) -> tuple[str | None, Arrived]:
        """For a stream: the key of the event that was just read, and what ordering needs of it."""
        key, generation, seq, time = self._read_place()
        typed_once(fill_marks)(*self.prepared.block[:4], self._marks)
        return self.prepared.labels[key], (seq, generation, source, time, int(self._marks[0]))

    def _learn_names(self, start: int, end: int) -> int:
        """Look up the new names in the request at `start:end`, and prepare it again.

        The name table points into its text, so the next request goes after it.
        """
        new = slice(self._known, self._tables.used[block_builder.NAMES])
        if end + _REQUEST_BYTES > len(self._buffer) or new.stop == len(self._tables.names):
            self._forget_names()
            return _UNUSUAL
        spans = self._tables.names[new].tolist()
        names = [self._buffer[at : at + size].decode() for at, size, _ in spans]
        self.prepared.block.meanings[new] = self.rules.engine.catalog.meanings(names)
        self.prepared.labels[new] = names
        self.prepared.digests[new] = digests_of_names(names)
        self._start, self._known = end, new.stop
        found: int = self._prepare(start, end, *self._arrays)
        return found

    def _forget_names(self) -> None:
        """Empty the name table, but for the names of a request's fields."""
        self._tables.slots[:] = self._tables.used[:] = 0
        self._start, self._known = len(scanner.FIELD_TEXT), 0
        self._buffer[: self._start] = scanner.FIELD_TEXT
        self._read_fields(self._text, self._tables)
        self._learn_names(0, self._start)


def _field_reader(record: Array, *names: str) -> Callable[[], tuple[Any, ...]]:
    """A function that reads these fields of a one-row array, several times as fast as NumPy.

    The names must be in the order of the fields.
    """
    fields: Any = record.dtype.fields
    layout = "="
    for name in names:
        dtype, offset = fields[name]
        padding = offset - struct.calcsize(layout)
        layout += f"{padding}x" + {"int32": "i", "int64": "q", "float64": "d"}[dtype.name]
    return functools.partial(struct.Struct(layout).unpack_from, record.view(np.uint8).data)


@kernel
def _read_fields(text: Array, tables: block_builder.Tables) -> None:
    scanner.read_field_names(text, tables)


@kernel
def _prepare(
    start: int,
    end: int,
    text: Array,
    events: Array,
    rows: Array,
    tables: block_builder.Tables,
    meanings: Array,
    costs: CostTable,
    topology: feasible.Topology,
    findings: Array,
    menu: Menu,
    slots: Array,
) -> int:
    """Read the event at `start:end`, and if it is a request make its menu."""
    scanned, new_names = scanner.scan_alone(text, start, end, events, rows, tables)
    if new_names:
        return _NEW_NAMES
    if not scanned:
        return _UNUSUAL
    offers = feasible.Offers(events, tables.offers, tables.amounts, meanings)
    finding = findings[0]
    finding.options = 0
    feasible.validate_each(costs, topology, offers, findings)
    if events[0].form == RELEASE and finding.fault == FINE:
        return _RELEASE
    if not is_ordinary(events[0], finding):
        return _UNUSUAL
    if finding.options > len(menu.options) or finding.loads > len(menu.loads):
        return _UNUSUAL
    feasible.fill_menu(costs, topology, offers, menu, slots)
    return _REQUEST

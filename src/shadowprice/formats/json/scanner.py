"""The fast path from JSON to a block: a compiled scan that builds no Python objects.

It takes only records that are surely valid, and written in the usual way. It rejects nothing:
whatever it passes over goes to `request.parse`, which alone says what is valid. Tests hold the two
to the same result.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from shadowprice.config import limits
from shadowprice.config.input import UNSET, Input
from shadowprice.core import jit
from shadowprice.core.feasible import DEMAND, LISTED, RELEASE
from shadowprice.core.jit import Array, compiled, long_kernel
from shadowprice.core.menu import NO_TIME
from shadowprice.formats import block_builder
from shadowprice.formats.block_builder import AMOUNTS, NAMES, OFFERS, Tables
from shadowprice.formats.json import tokens
from shadowprice.formats.json.tokens import (
    CLOSE_LIST,
    CLOSE_OBJECT,
    COLON,
    FAIL,
    OPEN_LIST,
    OPEN_OBJECT,
)
from shadowprice.formats.request import Request
from shadowprice.formats.text.bounded import peek
from shadowprice.formats.text.spans import Spans
from shadowprice.formats.text.time_arrays import times_of_counts, times_of_texts
from shadowprice.records.block import EVENT, Block

# Field names are the first names in the table, so a name's index tells which field it is.
_TAKEN = (
    *("key", "seq", "generation", "id", "time"),
    *("value", "options", "load", "demand", "machines", "max_share"),
    *("duration", "whole", "exclude", "release", "used", "earned", "charge"),
)
_KEY, _SEQ, _GENERATION, _ID, _TIME = range(5)
_VALUE, _OPTIONS, _LOAD, _DEMAND, _MACHINES, _MAX_SHARE = range(5, 11)
_DURATION, _WHOLE, _EXCLUDE, _RELEASE, _USED, _EARNED, _CHARGE = range(11, len(_TAKEN))
_FIELDS = (*_TAKEN, *(name for name in Request.__struct_fields__ if name not in _TAKEN))
_FIELD_COUNT = len(_FIELDS)
FIELD_TEXT = "".join(f'"{name}"' for name in _FIELDS).encode()
_FORMS = 1 << _OPTIONS | 1 << _LOAD | 1 << _DEMAND | 1 << _RELEASE
# No record this short has too many options or loads.
_LONGEST = 4 * limits.MAX_OPTIONS
# `key` is -1 for a record that was passed over. A time's span has its quotes, if it is text;
# `time_count` is then NaN.
ROW = np.dtype([("key", "i8"), ("time_start", "i8"), ("time_end", "i8"), ("time_count", "f8")])


def scan(texts: Sequence[bytes], settings: Input = UNSET) -> tuple[Block, Array]:
    """An event for each text, and its key's index in the block's names, or -1 if passed over.

    Each event's payload is its text, unless that has fields which are not a request's.
    """
    spans = Spans.of(texts)
    text = FIELD_TEXT + spans.text
    events, rows = np.zeros(len(texts), EVENT), np.zeros(len(texts), ROW)
    events["payload_at"] = len(FIELD_TEXT) + spans.starts
    events["payload_size"] = spans.ends - spans.starts
    # A record that is taken starts and ends in ASCII, so it is valid if the whole is.
    if not (text.isascii() or is_utf8(text)):
        rows["key"] = [0 if is_utf8(one) else -1 for one in texts]
    # The shortest offer is `"",` and the shortest amount is `"":0,`.
    tables = block_builder.tables_for(len(text) // 3, len(text) // 5)
    _scan(np.frombuffer(text, np.uint8), events, rows, tables)
    _read_times(text, events, rows, settings)
    return block_builder.block_of(text, events, tables), rows["key"]


def is_uncompiled() -> bool:
    return jit.is_uncompiled(_scan)


def is_utf8(text: bytes) -> bool:
    try:
        text.decode()
    except UnicodeDecodeError:
        return False
    return True


def _read_times(text: bytes, events: Array, rows: Array, settings: Input) -> None:
    """Give the events their times, and pass over those whose time is bad."""
    timed = (rows["time_end"] > 0) & (rows["key"] >= 0)
    if not timed.any():
        return
    quoted = timed & np.isnan(rows["time_count"])
    counted = timed & ~quoted
    if quoted.any():
        starts, ends = rows["time_start"][quoted] + 1, rows["time_end"][quoted] - 1
        events["time"][quoted] = times_of_texts(
            np.frombuffer(text, np.uint8), starts, ends, settings
        )
    if counted.any():
        events["time"][counted] = times_of_counts(rows["time_count"][counted], settings)
    rows["key"][timed & (events["time"] == NO_TIME)] = -1


@long_kernel
def _scan(text: Array, events: Array, rows: Array, tables: Tables) -> None:
    read_field_names(text, tables)
    for i in range(len(events)):
        event, used = events[i], tables.used
        block_builder.start_event(event, tables)
        first_amount = used[AMOUNTS]
        eligible = rows[i].key == 0 and event.payload_size <= _LONGEST
        if not (eligible and _read_request(text, events, rows, i, tables) and rows[i].key >= 0):
            # Pass it over, and drop what it has added to the tables.
            rows[i].key = -1
            used[OFFERS], used[AMOUNTS] = event.first, first_amount
        event.end = used[OFFERS]


@compiled
def read_field_names(text: Array, tables: Tables) -> None:
    """Give the fields' names the first indexes. The text must start with `FIELD_TEXT`."""
    at = 0
    for _ in range(_FIELD_COUNT):
        at, _name = _read_name(text, at, len(text), tables)


@compiled
def scan_alone(
    text: Array, start: int, end: int, events: Array, rows: Array, tables: Tables
) -> tuple[bool, bool]:
    """Read one request, which needs no key, with tables that keep their names from call to call.

    Returns whether it is taken, and whether it had new names.
    """
    event, used = events[0], tables.used
    known = used[NAMES]
    event.payload_at, event.payload_size = start, end - start
    # Clear what the request before it has left.
    rows[0].time_end = used[OFFERS] = used[AMOUNTS] = 0
    block_builder.start_event(event, tables)
    event.max_share = 0.0
    event.generation = event.whole = event.excluded = event.spec_size = 0
    taken = _read_request(text, events, rows, 0, tables)
    # The next request may lie at the same place, so no name may stay marked as seen there.
    for name in tables.names[: 0 if taken else used[NAMES]]:
        name.seen = -1
    for amount in tables.amounts[: used[AMOUNTS]]:
        tables.names[amount.name].seen = -1
    for offer in tables.offers[: used[OFFERS]]:
        tables.names[max(offer.label, 0)].seen = -1
    return taken, used[NAMES] > known


@compiled
def _read_name(text: Array, at: int, end: int, tables: Tables) -> tuple[int, int]:
    """A string, and its index among the names."""
    after, digest = tokens.unescaped_string(text, at, end)
    index = (
        block_builder.intern(text, at + 1, after - at - 2, digest, tables) if after < FAIL else -1
    )
    return (FAIL, 0) if index < 0 else (after, index)


@compiled
def _read_label(text: Array, at: int, end: int) -> tuple[int, int, int, int]:
    """A key or id, in quotes or as a whole number: the position after it, its span and its hash."""
    if peek(text, at, end) == tokens.QUOTE:
        after, digest = tokens.unescaped_string(text, at, end)
        return after, at + 1, after - at - 2, digest
    after, _ = tokens.whole(text, at, end)
    digest = 0
    for i in range(at, after if after < FAIL else at):
        digest = tokens.mix(digest, peek(text, i, end))
    return after, at, after - at, digest


@compiled
def _read_label_index(text: Array, at: int, end: int, tables: Tables) -> tuple[int, int]:
    """A key or id, and its index among the names."""
    after, start, size, digest = _read_label(text, at, end)
    index = block_builder.intern(text, start, size, digest, tables) if after < FAIL else -1
    return (FAIL, 0) if index < 0 else (after, index)


@compiled
def _read_new_name(text: Array, at: int, end: int, tables: Tables, within: int) -> tuple[int, int]:
    """A name that the object or list at `within` has not had before, and its index."""
    at, index = _read_name(text, at, end, tables)
    if at < FAIL and block_builder.is_new_in(tables, index, within):
        return at, index
    return FAIL, 0


@compiled
def _read_field(text: Array, at: int, end: int, tables: Tables, seen: int) -> tuple[int, int, int]:
    """Read up to a field's value.

    Returns the position, the field or -1 for one to skip, and `seen` with the field's bit set.
    """
    at, field = _read_name(text, at, end, tables)
    at = tokens.expect(text, at, end, COLON)
    if field >= _FIELD_COUNT:
        return at, -1, seen | 1 << _FIELD_COUNT
    if seen >> field & 1:
        return FAIL, -1, seen
    if peek(text, at, end) == ord("n") and field not in (_KEY, _LOAD):
        return at, -1, seen
    return at, field, seen | 1 << field


@compiled
def _read_amounts(text: Array, at: int, end: int, tables: Tables, offer: int) -> int:
    within = at
    at, more = tokens.enter(text, at, end, OPEN_OBJECT)
    while more:
        at, name = _read_new_name(text, at, end, tables, within)
        at, size = tokens.number(text, tokens.expect(text, at, end, COLON), end)
        if at == FAIL or size < 0:
            return FAIL
        block_builder.add_amount(tables, offer, name, size)
        at, more = tokens.advance(text, at, end, CLOSE_OBJECT)
    return at


@compiled
def _read_options(text: Array, at: int, end: int, tables: Tables) -> tuple[int, bool]:
    """Also returns whether an option has a field that is not read."""
    at, more = tokens.enter(text, at, end, OPEN_LIST)
    has_others = False
    if not more:
        return FAIL, False
    while more:
        at, inside = tokens.enter(text, at, end, OPEN_OBJECT)
        offer = block_builder.add_offer(tables, -1)
        seen = 0
        while inside:
            at, field, seen = _read_field(text, at, end, tables, seen)
            if field == _ID:
                at, tables.offers[offer].label = _read_label_index(text, at, end, tables)
            elif field == _LOAD:
                at = _read_amounts(text, at, end, tables, offer)
            elif field == _VALUE:
                at, tables.offers[offer].value = tokens.number(text, at, end)
            else:
                has_others |= peek(text, at, end) != ord("n")
                at = tokens.skip_value(text, at, end)
            at, inside = tokens.advance(text, at, end, CLOSE_OBJECT)
        has_load = seen >> _LOAD & 1
        at, more = tokens.advance(text, at if has_load else FAIL, end, CLOSE_LIST)
    return at, has_others


@compiled
def _read_names(text: Array, at: int, end: int, tables: Tables) -> int:
    """A list of machines or option ids. Each becomes an offer with no amounts."""
    within = at
    at, more = tokens.enter(text, at, end, OPEN_LIST)
    while more:
        at, name = _read_new_name(text, at, end, tables, within)
        block_builder.add_offer(tables, name)
        at, more = tokens.advance(text, at, end, CLOSE_LIST)
    return at


@compiled
def _read_used(text: Array, at: int, end: int, tables: Tables) -> int:
    offer = block_builder.add_offer(tables, -1)
    at = _read_amounts(text, at, end, tables, offer)
    block_builder.drop_if_empty(tables, offer)
    return at


@compiled
def _read_time(text: Array, at: int, end: int, row: Any) -> int:
    """Note where a time is. It is read later, with all the others."""
    row.time_start = at
    if peek(text, at, end) == tokens.QUOTE:
        at, row.time_count = tokens.unescaped_string(text, at, end)[0], np.nan
    else:
        at, row.time_count = tokens.number(text, at, end)
    row.time_end = at
    return at


@compiled
def _put_demand_first(tables: Tables, first: int, load: int) -> bool:
    """The offer `load` goes with a demand, and must be the second. Returns whether it now is."""
    one, other = tables.offers[first], tables.offers[first + 1]
    if load == first:
        one.first, other.first, one.end, other.end = other.first, one.first, other.end, one.end
    return load <= first + 1


@compiled
def _read_request(text: Array, events: Array, rows: Array, i: int, tables: Tables) -> bool:
    """Fill in event `i` from its payload. Returns whether the record is taken."""
    event, row = events[i], rows[i]
    end = event.payload_at + event.payload_size
    at, more = tokens.enter(text, event.payload_at, end, OPEN_OBJECT)
    # A bit for each field that has been read, and above those, one for any other field.
    seen = 0
    value = np.nan
    row.key = -1
    # These two depend on the form, which may come after them, so they are read last.
    exclude_at = used_at = 0
    load = -1
    while more:
        at, field, seen = _read_field(text, at, end, tables, seen)
        if field == _KEY:
            at, row.key = _read_label_index(text, at, end, tables)
            at = at if tables.names[row.key].size else FAIL
        elif field == _SEQ:
            at, event.seq = tokens.whole(text, at, end)
        elif field == _GENERATION:
            at, event.generation = tokens.whole(text, at, end)
        elif field == _ID:
            at, event.id_at, event.id_size, _ = _read_label(text, at, end)
        elif field == _TIME:
            at = _read_time(text, at, end, row)
        elif field == _RELEASE:
            at, event.spec_at, event.spec_size, _ = _read_label(text, at, end)
        elif field in (_VALUE, _MAX_SHARE, _DURATION):
            at, number = tokens.number(text, at, end)
            if field == _VALUE:
                value = number
            elif field == _MAX_SHARE and 0 < number <= 1:
                event.max_share = number
            elif field == _DURATION and number >= 0:
                event.duration = number
            else:
                at = FAIL
        elif field == _WHOLE:
            at, said = tokens.flag(text, at, end)
            event.whole = 1 if said else -1
        elif field == _OPTIONS:
            at, has_others = _read_options(text, at, end, tables)
            seen |= has_others << _FIELD_COUNT
        elif field in (_LOAD, _DEMAND):
            offer = block_builder.add_offer(tables, -1)
            at, load = (
                _read_amounts(text, at, end, tables, offer),
                offer if field == _LOAD else load,
            )
        elif field == _MACHINES and seen >> _DEMAND & 1:
            listed = tables.used[OFFERS]
            at = _read_names(text, at, end, tables)
            at = at if tables.used[OFFERS] > listed else FAIL
        elif field < 0 or field in (_EXCLUDE, _USED, _EARNED, _CHARGE):
            exclude_at = at if field == _EXCLUDE else exclude_at
            used_at = at if field == _USED else used_at
            at = tokens.skip_value(text, at, end)
        else:
            at = FAIL
        at, more = tokens.advance(text, at, end, CLOSE_OBJECT)
    forms = seen & _FORMS
    if forms == 1 << _LOAD | 1 << _DEMAND and _put_demand_first(tables, event.first, load):
        forms = 1 << _DEMAND
    one_form = forms != 0 and forms & (forms - 1) == 0
    taken = tokens.skip_space(text, at, end) == end and one_form
    event.form = DEMAND if forms == 1 << _DEMAND else RELEASE if forms == 1 << _RELEASE else LISTED
    if taken and exclude_at:
        listed = tables.used[OFFERS]
        taken = _read_names(text, exclude_at, end, tables) < FAIL
        event.excluded = tables.used[OFFERS] - listed
    # What a release has earned, and what a request will have used, are left to the validator.
    if event.form == RELEASE:
        taken = taken and not seen >> _EARNED & 1
    elif used_at and seen >> _DURATION & 1:
        taken = False
    if taken and event.form == RELEASE:
        taken = event.excluded == 0 and not (
            used_at > 0 and _read_used(text, used_at, end, tables) >= FAIL
        )
    event.end = block_builder.share_value(tables, event.first, value)
    if seen >> _FIELD_COUNT:
        event.payload_size = 0
    return bool(taken)

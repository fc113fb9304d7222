"""Lists the members of many JSON objects at once, in compiled code, whatever their names are."""

from typing import NamedTuple

import numpy as np

from shadowprice.config.limits import MAX_RECORD_BYTES
from shadowprice.core.jit import Array, compiled, long_kernel
from shadowprice.formats import block_builder
from shadowprice.formats.block_builder import Tables
from shadowprice.formats.json import tokens
from shadowprice.formats.json.scanner import is_utf8
from shadowprice.formats.json.tokens import CLOSE_OBJECT, COLON, FAIL, OPEN_OBJECT, ZERO
from shadowprice.formats.text.bounded import peek
from shadowprice.formats.text.spans import Spans

# The kinds of value. A string with escapes, a negative number, a list, true and false are OTHER.
NULL, TEXT, NUMBER, OBJECT, OTHER = range(5)
# `owner` is the index of its object, and `name` an index among the names. The span is that of a
# string's inside, a whole number's digits or an object; any other value has an empty one.
MEMBER = np.dtype(
    [(name, "i8") for name in ("owner", "name", "kind", "start", "end")] + [("number", "f8")]
)
_NULL_START = ord("n")


class Members(NamedTuple):
    # Which objects are valid JSON, with plainly written names that each come once.
    plain: Array
    # The members of those, in order.
    table: Array
    names: list[str]


def list_members(objects: Spans) -> Members:
    """The members of nested objects are not listed."""
    plain = objects.ends - objects.starts <= MAX_RECORD_BYTES
    if not (objects.text.isascii() or is_utf8(objects.text)):
        plain &= np.fromiter(map(is_utf8, objects), bool)
    # Each member has a colon.
    most = objects.text.count(b":") + 1
    table, names = np.empty(most, MEMBER), block_builder.tables_for(most, 0)
    count = _list_members(objects.array(), objects.starts, objects.ends, plain, table, names)
    return Members(plain, table[:count], block_builder.names_of(objects.text, names))


@long_kernel
def _list_members(
    text: Array, starts: Array, ends: Array, plain: Array, members: Array, names: Tables
) -> int:
    """Clears `plain` for each object that is not. Returns the count of members."""
    count = 0
    for i in range(len(plain)):
        first, end = count, ends[i]
        at, more = tokens.enter(text, starts[i] if plain[i] else FAIL, end, OPEN_OBJECT)
        while more:
            after, digest = tokens.plain_string(text, at, end)
            name = -1
            if after < FAIL:
                name = block_builder.intern(text, at + 1, after - at - 2, digest, names)
            at = tokens.expect(text, after, end, COLON)
            if at >= FAIL or name < 0 or not block_builder.is_new_in(names, name, i):
                at = FAIL
                break
            members[count].owner, members[count].name = i, name
            at = _read_value(text, at, end, members, count)
            at, more = tokens.advance(text, at, end, CLOSE_OBJECT)
            count += 1
        plain[i] = tokens.skip_space(text, at, end) == end
        count = count if plain[i] else first
    return count


@compiled
def _read_value(text: Array, at: int, end: int, members: Array, index: int) -> int:
    member = members[index]
    member.start = member.end = at
    member.number = np.nan
    after, _ = tokens.plain_string(text, at, end)
    if after < FAIL:
        member.kind, member.start, member.end = TEXT, at + 1, after - 1
        return after
    byte = peek(text, at, end)
    if 0 <= byte - ZERO <= 9:
        after, member.number = tokens.number(text, at, end)
        member.kind = NUMBER
        if tokens.whole(text, at, end)[0] == after < FAIL:
            member.end = after
        return after
    after = tokens.skip_value(text, at, end)
    member.kind = OBJECT if byte == OPEN_OBJECT else NULL if byte == _NULL_START else OTHER
    if member.kind == OBJECT:
        member.end = after
    return after

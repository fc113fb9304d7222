"""A column of cells: an Arrow array, or a list of Python values if they are not of one type.

Arrays have only these types: text, int64, double, boolean, timestamp in microseconds, and structs
and lists of them. A map is a list of keys and values.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from shadowprice.config.encodings import UNDECODED
from shadowprice.config.limits import MAX_NESTING
from shadowprice.core.jit import Array
from shadowprice.formats.text.spans import Spans
from shadowprice.formats.values import without_nulls

Column = Any
TEXT, WHOLE, NUMBER, FLAG = pa.string(), pa.int64(), pa.float64(), pa.bool_()
NAMES = pa.list_(TEXT)
LOAD = pa.map_(TEXT, NUMBER)
OPTIONS = pa.list_(pa.struct({"id": TEXT, "load": LOAD, "value": NUMBER}))
# Arrow's text must be valid, so this stands in it for bytes that are no text. Unicode reserves it.
SPOILT = "\uffff"


class _Option(TypedDict):
    id: NotRequired[str | None]
    load: dict[str, float]
    value: NotRequired[float | None]


_HELD: dict[Any, Any] = {TEXT: str, WHOLE: int, NUMBER: float, FLAG: bool, NAMES: list[str]}
_HELD |= {LOAD: dict[str, float], OPTIONS: list[_Option]}


def from_python(values: list[Any]) -> Column:
    return next((own for kind in _HELD if (own := _array(values, kind)) is not None), values)


def of_type(values: list[Any], kind: Any) -> tuple[Any, list[int]]:
    """An array, and the indexes of the values that it cannot hold. Those are null in it."""
    if (array := _array(values, kind)) is not None:
        return array, []
    unfit = {at for at, value in enumerate(values) if _array([value], kind) is None}
    return pa.array([None if at in unfit else own for at, own in enumerate(values)], kind), [*unfit]


def _array(values: list[Any], kind: Any) -> Any:
    """Arrow by itself would take true for 1, and 1.5 for a whole number."""
    try:
        msgspec.convert(values, list[_HELD.get(kind, Any) | None])  # type: ignore[misc]
        return pa.array(values, kind)
    except (ValueError, TypeError, OverflowError, pa.ArrowException):
        return None


def texts_of(values: Sequence[str | None]) -> Any:
    return pa.array([value and UNDECODED.sub(SPOILT, value) for value in values], TEXT)


def of_lines(lines: Spans) -> Any:
    """Valid UTF-8. Each text runs on to the start of the next, and so has its line feed."""
    offsets = np.append(lines.starts, np.minimum(lines.ends[-1:] + 1, len(lines.text)))
    buffers = [None, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(lines.text)]
    return pa.Array.from_buffers(TEXT, len(lines), buffers)


def to_python(column: Column, depth: int = 0) -> list[Any]:
    """Values that JSON can hold. A struct has only its fields that are not null."""
    if isinstance(column, list):
        return column
    kind = column.type
    values: list[Any]
    if depth > MAX_NESTING:
        # This is deep enough for the record to be rejected.
        values = [[] for _ in range(len(column))]
    elif types.is_timestamp(kind):
        readings = np.datetime_as_string(column.to_numpy(zero_copy_only=False)).tolist()
        values = [reading + "Z" * bool(kind.tz) for reading in readings]
    elif types.is_struct(kind):
        names = [field.name for field in kind]
        rows = zip(*(to_python(member, depth + 1) for member in column.flatten()), strict=True)
        values = [without_nulls(dict(zip(names, row, strict=True))) for row in rows]
    elif types.is_nested(kind):
        offsets, items = unnest(column)
        spans = list(itertools.starmap(slice, itertools.pairwise(offsets.tolist())))
        if is_map(kind):
            keys, amounts = (to_python(member, depth + 1) for member in items.flatten())
            pairs = list(zip(map(str, keys), amounts, strict=True))
            values = [dict(pairs[span]) for span in spans]
        else:
            values = list(map(to_python(items, depth + 1).__getitem__, spans))
    else:
        values = column.to_pylist()
        for row in np.flatnonzero(spoilt(column)).tolist() if kind == TEXT else ():
            values[row] = values[row].replace(SPOILT, "\udcff")
        return values
    for row in np.flatnonzero(~present(column)).tolist():
        values[row] = None
    return values


def take(column: Column, rows: Array) -> Column:
    return [column[row] for row in rows.tolist()] if isinstance(column, list) else column.take(rows)


def is_map(kind: Any) -> bool:
    """A writer that has no maps gives a list of keys and values."""
    if types.is_list(kind) and types.is_struct(kind.value_type):
        return [field.name for field in kind.value_type] == ["key", "value"]
    return bool(types.is_map(kind))


def present(column: Column) -> Array:
    if isinstance(column, list):
        return np.array([value is not None for value in column], bool)
    return flags(column.is_valid()) if column.null_count else np.ones(len(column), bool)


def flags(array: Any) -> Array:
    """False for null."""
    return np.asarray(array.fill_null(False).to_numpy(zero_copy_only=False))


def doubles(array: Any) -> Array:
    """NaN for null."""
    return np.asarray(array.cast(NUMBER, safe=False).to_numpy(zero_copy_only=False))


def holds(texts: Any, part: str) -> Array:
    """Which texts hold this. One look at their whole buffer shows that none does."""
    if not (spans_of(texts)[0] == part.encode()[0]).any():
        return np.zeros(len(texts), bool)
    return flags(pc.match_substring(texts, part))


def spoilt(texts: Any) -> Array:
    return holds(texts, SPOILT)


def spans_of(texts: Any) -> tuple[Array, Array]:
    """The bytes of all, end to end, and the offsets at which each starts and the last ends."""
    _, starts, data = texts.buffers()
    offsets = np.frombuffer(starts, np.int32, len(texts) + 1, 4 * texts.offset)
    return np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]], offsets - offsets[0]


def unnest(lists: Any) -> tuple[Array, Any]:
    """The offsets at which the items of each list or map start, and the items of all."""
    offsets = lists.offsets.to_numpy()
    return offsets - offsets[0], lists.values[offsets[0] : offsets[-1]]


def offsets_of(sizes: Array) -> Array:
    """Where lists of these sizes start if laid end to end, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)


def row_by_row(offsets: Sequence[Array]) -> tuple[Array, Array]:
    """Puts together several lists for each row, whose items lie one column after another.

    Returns the offsets of the joined lists, and the order in which to take the items.
    """
    joined = np.asarray(np.sum(offsets, axis=0, dtype=np.int32))
    order, starts, done = np.empty(joined[-1], np.int64), joined[:-1], 0
    for own in offsets:
        sizes, items = np.diff(own), np.arange(own[-1])
        order[np.repeat(starts - own[:-1], sizes) + items] = done + items
        starts, done = starts + sizes, done + own[-1]
    return joined, order


def scattered(parts: Sequence[tuple[Array, Any]], size: int) -> Any:
    """One array from arrays for some of its rows each. A later one wins, and the rest is null."""
    places, done = np.full(size, -1), 0
    for rows, array in parts:
        places[rows] = done + np.arange(len(array))
        done += len(array)
    return pa.concat_arrays([array for _, array in parts]).take(pa.array(places, mask=places < 0))

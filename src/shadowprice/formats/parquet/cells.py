"""Arrow columns as cells: in Python for the mapper, and in bulk for the scanner."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from shadowprice.core.jit import Array
from shadowprice.formats.columns.rows import NumberCell
from shadowprice.formats.parquet.values import doubles, is_text, moments, present, to_python
from shadowprice.formats.text.spans import Spans

# Arrow and NumPy spell these times alike.
_EARLIEST, _LATEST = np.array(["1000-01-01", "9999-01-01"], "datetime64[us]")


def cells(column: Any) -> list[str]:
    """As a CSV file would hold them."""
    return list(map(_cell, to_python(column)))


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_cell, value))
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        # A table from pandas holds whole numbers as floats once one is missing.
        text = repr(value).removesuffix(".0")
        return NumberCell(text) if np.isfinite(value) else text
    return "" if value is None else str(value)


def bulk_cells(column: Any) -> tuple[Spans, Array | None, Array]:
    """The `texts` and `typed` of a `Column`, and the rows for which they stand for `cells`."""
    column = getattr(column, "storage", column)
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind, filled = column.type, present(column)
    every = np.ones(len(column), bool)
    if types.is_integer(kind) or (types.is_decimal(kind) and kind.scale == 0):
        return _spans(column), None, every
    if types.is_floating(kind) or types.is_decimal(kind) or types.is_duration(kind):
        numbers = doubles(column).to_numpy(zero_copy_only=False)
        whole = (numbers >= 0) & (numbers < 2**53) & ~np.signbit(numbers)
        whole &= numbers == np.trunc(numbers)
        digits = pa.array(np.where(whole, numbers, 0).astype(np.int64), mask=~whole)
        return _spans(digits), numbers, np.isfinite(numbers) | ~filled
    if types.is_timestamp(kind) or types.is_date(kind):
        times = moments(column)
        usual = (times >= _EARLIEST) & (times < _LATEST)
        texts = pc.replace_substring(pa.array(times, mask=~usual).cast(pa.string()), " ", "T")
        zone = "Z" if getattr(kind, "tz", None) else ""
        return _spans(pc.binary_join_element_wise(texts, zone, "")), None, usual | ~filled
    if is_text(kind):
        try:
            # By way of bytes, so that Arrow checks for UTF-8.
            return _spans(column.cast(pa.large_binary())), None, every
        except pa.ArrowInvalid:
            pass
    return _spans(pa.nulls(len(column))), None, ~filled


def _spans(column: Any) -> Spans:
    texts = column.cast(pa.large_string()).fill_null("")
    _, offsets, data = texts.buffers()
    edges = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts) + 1]
    return Spans(data.to_pybytes(), edges[:-1].copy(), edges[1:].copy())

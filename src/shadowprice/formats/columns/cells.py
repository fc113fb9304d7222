"""What one cell means as a name, a count, an amount, a time or a list. These are the definitions.

Each function takes how to read, and then a cell as `cell` gives it: None if it is empty. A number
that its file holds as a number is never touched by the settings for text.
"""

import json
import math
import re
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from shadowprice.config.amounts import TIME_UNITS, Amount
from shadowprice.config.columns import LABEL_SEPARATOR
from shadowprice.config.encodings import UNDECODED
from shadowprice.config.input import Input
from shadowprice.errors import RequestError
from shadowprice.formats.coerce import quoted_number
from shadowprice.formats.text import units
from shadowprice.formats.text.decoding import not_utf8
from shadowprice.formats.text.numbers import FLAGS, read_number, read_whole, seconds_with_unit
from shadowprice.formats.text.times import microseconds, parse_time

# Seconds since 1970 are above this from 1973 on. A smaller count is from the start of a trace.
LEAST_COUNT = 1e8
_KINDS = {dict: "an object", list: "a list", bool: "true or false"}


class How(NamedTuple):
    """How a column's cells are read."""

    column: str
    settings: Input
    missing: frozenset[str] = frozenset()
    # What the rest of a table shows of the column. A record is read by itself, and shows nothing.
    in_table: bool = False
    has_whole_names: bool = False
    least_count: float = LEAST_COUNT
    amount: Amount = Amount(None, 1.0)

    def __str__(self) -> str:
        return f"{'column' if self.in_table else 'field'} {self.column!r}"


def cell(how: How, value: Any) -> Any:
    """Text loses the spaces around it. An error stands for what the file could not give."""
    if type(value) is str:
        if not value.isascii() and UNDECODED.search(value):
            shown = UNDECODED.sub("\ufffd", value)
            raise not_utf8(f"{shown!r:.60} in {how}")
        value = value.strip()
        return None if not value or value in how.missing else value
    if isinstance(value, RequestError):
        raise RequestError(value.reason, f"{how} {value.detail}")
    is_missing = how.missing and type(value) in (int, float) and str(value) in how.missing
    return None if is_missing else value


def name(how: How, value: Any) -> str | None:
    """Text, or a number's digits."""
    if value is None or type(value) is str:
        return value[:-2] if how.has_whole_names and value and value[-2:] in (".0", ",0") else value
    if _is_whole(value):
        return str(int(value))
    if type(value) is float and math.isfinite(value):
        return repr(value)
    raise wrong_type(how, value, "text or a number")


def is_among(allowed: tuple[How, frozenset[str]], value: Any) -> bool:
    how, wanted = allowed
    return (str(value) if type(value) is bool else name(how, value) or "").casefold() in wanted


def count(how: How, value: Any) -> int | None:
    if type(value) is str:
        return read_whole(value, how.settings.decimal, str(how))
    if value is not None and not _is_whole(value):
        raise wrong_type(how, value, "a whole number")
    return None if value is None else int(value)


def entry(how: How, value: Any) -> str | None:
    """One entry of such as "cpu=4,mem=16G"."""
    text = name(how, value)
    return text and units.entry_of(text, how.amount.entry or "")


def number(how: How, value: Any) -> float | None:
    """In the amount's unit, if it has one."""
    amount = how.amount
    if type(value) is str:
        if (
            amount.style == "slurm"
            and amount.unit in TIME_UNITS
            and value.lower() in units.UNBOUNDED
        ):
            return None
        if amount.unit and (found := units.in_unit(value, amount)):
            return found[0]
        try:
            if how.in_table:
                value = read_number(value, how.settings.decimal, str(how))
            else:
                value = quoted_number(value, str(how), how.settings)
        except RequestError as error:
            hint = "" if amount.unit else units.unit_hint(value, how.column)
            raise RequestError(error.reason, error.detail + hint) from None
    if value is None:
        return None
    if type(value) not in (int, float):
        raise wrong_type(how, value, "a number")
    if not abs(value) < 1e308:
        raise RequestError("bad_number", f"{how} holds {value!r:.30}; expected a finite number")
    return float(value) * units.bare_factor(amount)


def each_of(how: How, value: Any) -> str:
    """A Slurm size is for each CPU ("C"), for each node ("N"), or for the whole job."""
    found = units.in_unit(value, how.amount) if type(value) is str else None
    each = found[1] if found and found[0] else ""
    if each and not (how.amount.cpus if each == "C" else how.amount.nodes):
        setting = "cpus" if each == "C" else "nodes"
        said = f"{how} holds a size for each of the job's {setting}"
        raise RequestError("ambiguous", f'{said}; give its amount {setting} = "COLUMN"')
    return each


def seconds(how: How, value: Any) -> float | None:
    """A duration that has no `unit`. Its scale is only for a bare number."""
    if type(value) is str and (found := seconds_with_unit(value)) is not None:
        return found
    bare = number(how, value)
    return None if bare is None else bare * how.amount.scale


def share(how: How, value: Any) -> float | None:
    """A number, or yes or no."""
    flag = FLAGS.get(str(value).lower())
    return number(how, value) if flag is None else float(flag)


def instant(how: How, value: Any) -> int | None:
    """In microseconds."""
    return None if value is None else microseconds(_moment(how, value))


def own_offset(how: How, value: Any) -> int | None:
    """How far the time is written ahead of UTC, in microseconds."""
    offset = None if value is None else _moment(how, value).utcoffset()
    return None if offset is None else offset // timedelta(microseconds=1)


def names(how: How, value: Any) -> list[str] | None:
    """A list, or text that parts its names by commas, semicolons, bars or spaces."""
    return _items(how, value, r"[|,;\s]")


def labels(how: How, value: Any) -> list[str] | None:
    """A label may have spaces in it."""
    return _items(how, value, LABEL_SEPARATOR.pattern)


def amounts(how: How, value: Any) -> dict[str, Any] | None:
    """An object that holds a whole load. `parse` checks its amounts."""
    if value is None:
        return None
    if type(value) is not dict:
        raise wrong_type(how, value, "an object")
    for unknown in (own for own, amount in value.items() if str(amount).strip() in how.missing):
        raise RequestError("missing_field", f"{how} does not know its {unknown!r:.60}")
    return {own: amount for own, amount in value.items() if amount is not None}


def options(how: How, value: Any) -> list[Any] | None:
    if value is not None and type(value) is not list:
        raise wrong_type(how, value, "a list")
    return value


def wrong_type(place: object, value: Any, expected: str) -> RequestError:
    held = _KINDS.get(type(value)) or f"{value!r:.60}"
    return RequestError("bad_type", f"{place} holds {held}; expected {expected}")


def _is_whole(value: Any) -> bool:
    """A larger float has lost its last digits."""
    is_exact = type(value) is float and value.is_integer() and abs(value) <= 2**53
    return is_exact or type(value) is int


def _moment(how: How, value: Any) -> datetime:
    if type(value) not in (str, int, float):
        raise wrong_type(how, value, "a time")
    # Digits may be a date, such as 20260314.
    given = str(int(value)) if _is_whole(value) else value
    try:
        return parse_time(given, how.settings, how.least_count)
    except RequestError as error:
        raise RequestError(error.reason, f"{how}: {error.detail}") from None


def _items(how: How, value: Any, separator: str) -> list[str] | None:
    if type(value) is str and value[0] == "[":
        # As JSON writes a list, or else as Python or a database does.
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            value = [item.strip(" '\"") for item in value.strip("[]").split(",")]
    if type(value) is not list:
        value = re.split(separator, name(how, value) or "")
    return list(filter(None, (name(how, cell(how, item)) for item in value))) or None

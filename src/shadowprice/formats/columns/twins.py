"""The functions of `cells` and `steps` again, for whole columns of Arrow arrays.

A twin does the usual cases, and says which rows those are. The rest is left to its function, which
alone says what a cell means. Tests hold the two to the same result.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shadowprice.config.amounts import TIME_UNITS
from shadowprice.config.input import UNSET
from shadowprice.core.jit import Array
from shadowprice.core.menu import NO_TIME
from shadowprice.errors import RequestError
from shadowprice.formats.arrow import arrays
from shadowprice.formats.arrow.arrays import LOAD, NUMBER, TEXT, WHOLE, doubles, flags, present
from shadowprice.formats.arrow.requests import times_of
from shadowprice.formats.columns import cells, steps
from shadowprice.formats.columns.cells import How
from shadowprice.formats.columns.steps import DAY, HOUR
from shadowprice.formats.text import units
from shadowprice.formats.text.dates import date_readings
from shadowprice.formats.text.time_arrays import in_zone, times_of_counts, zone_offsets

# The values, and the rows for which they are right. None if it can do none.
Done = tuple[Any, Array | bool] | None
_DIGITS = "0123456789"
# So many digits may be a date, such as 20260314.
_DATE_SIZES = 10.0 ** np.array([7, 8, 11, 12, 13, 14])
_CLOCK = r"^(?:(?P<days>\d{1,9})-)?(?P<hours>\d{1,9}):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d)$"


def _where(values: Array, kept: Array, kind: Any) -> Any:
    return pa.array(values, kind, mask=None if kept.all() else ~kept)


def _or_empty(values: Array, done: Array, column: Any, kind: Any = NUMBER) -> Done:
    """An empty cell gives an empty value."""
    return _where(values, done, kind), done | ~present(column)


def _integers(column: Any) -> Array:
    return np.asarray(column.fill_null(0).to_numpy(), np.int64)


def _only(column: Any, kept: Array) -> Any:
    return column if kept.all() else pc.if_else(kept, column, None)


def _cell(how: How, column: Any) -> Done:
    if column.type == TEXT:
        trimmed = pc.utf8_trim_whitespace(column)
        filled = np.diff(arrays.spans_of(trimmed)[1]) > 0
        if how.missing:
            filled &= ~flags(pc.is_in(trimmed, pa.array(how.missing)))
        return _only(trimmed, filled), ~arrays.spoilt(trimmed)
    if column.type in (WHOLE, NUMBER) and how.missing:
        distinct = pc.unique(column)
        markers = distinct.filter([str(value) in how.missing for value in distinct.to_pylist()])
        return _only(column, ~flags(pc.is_in(column, markers))), True
    return column, True


def _name(how: How, column: Any) -> Done:
    if column.type == TEXT:
        if how.has_whole_names and (arrays.holds(column, ".") | arrays.holds(column, ",")).any():
            return pc.replace_substring_regex(column, "[.,]0$", ""), True
        return column, True
    counted = _count(how, column)
    return counted and (counted[0].cast(TEXT), counted[1])


def _count(how: How, column: Any) -> Done:
    if column.type == WHOLE:
        return column, True
    if column.type == TEXT:
        done = flags(pc.ascii_is_decimal(column)) & (np.diff(arrays.spans_of(column)[1]) < 19)
        return _only(column, done).cast(WHOLE), done | ~present(column)
    numbers = _bare_numbers(column, None)
    whole = (np.abs(numbers) <= 2**53) & (numbers % 1 == 0)
    return _or_empty(np.where(whole, numbers, 0).astype(np.int64), whole, column, WHOLE)


def _bare_numbers(column: Any, mark: str | None) -> Array:
    """Numbers, and text of only digits and this decimal mark. Anything else gives NaN."""
    if column.type != TEXT:
        return doubles(column) if column.type in (WHOLE, NUMBER) else np.full(len(column), np.nan)
    done = flags(pc.ascii_is_decimal(column))
    if mark and not done.all():
        done = flags(
            pc.ascii_is_decimal(pc.replace_substring(column, mark, "", max_replacements=1))
        )
    column = _only(column, done)
    return doubles(pc.replace_substring(column, ",", ".") if mark == "," else column)


def bare_numbers(how: How, column: Any) -> Array:
    return _bare_numbers(column, how.settings.decimal or (None if how.in_table else "."))


def _number(how: How, column: Any) -> Done:
    numbers, amount = bare_numbers(how, column) * units.bare_factor(how.amount), how.amount
    if amount.unit and column.type == TEXT and np.isnan(numbers).any():
        if amount.unit in TIME_UNITS:
            carried = _durations(column) / TIME_UNITS[amount.unit]
        else:
            carried, _ = _sizes(how, column)
        numbers = np.where(np.isnan(numbers), carried, numbers)
    return _or_empty(numbers, np.abs(numbers) < 1e300, column)


def _seconds(how: How, column: Any) -> Done:
    numbers = bare_numbers(how, column) * how.amount.scale
    if column.type == TEXT and np.isnan(numbers).any():
        numbers = np.where(np.isnan(numbers), _durations(column), numbers)
    return _or_empty(numbers, np.abs(numbers) < 1e270, column)


def _with_suffixes(texts: Any) -> tuple[Array, Array, list[str]]:
    """Such as 1.5G: the numbers, the index of each one's suffix, and the different suffixes."""
    heads = pc.ascii_rtrim(texts, "ABCDEGHKMNPSTabcdeghikmnpstu")
    # The functions take neither ".5G" nor "5.G".
    done = ~flags(pc.or_(pc.starts_with(heads, "."), pc.ends_with(heads, ".")))
    coded = pc.ascii_ltrim(_only(texts, done), _DIGITS + ".").fill_null("").dictionary_encode()
    return _bare_numbers(heads, "."), coded.indices.to_numpy(), coded.dictionary.to_pylist()


def _sizes(how: How, texts: Any) -> tuple[Array, Any]:
    numbers, codes, suffixes = _with_suffixes(texts)
    meanings = []
    for suffix in suffixes:
        try:
            meaning = units.meaning_of(suffix, how.amount) if 0 < len(suffix) <= 3 else None
        except RequestError:
            meaning = None
        meanings.append(meaning or (np.nan, 1, 1, ""))
    times, over, unit = np.array([own[:3] for own in meanings], float).T[:, codes]
    sizes = np.where(numbers < units.FOR_EACH_CPU, numbers * times / over / unit, np.nan)
    return sizes, pa.array([own[3] for own in meanings], TEXT).take(codes)


def _each_of(how: How, column: Any) -> Done:
    if column.type != TEXT:
        return pa.repeat("", len(column)), True
    sizes, each = _sizes(how, column)
    known = pa.array(["", "C" * bool(how.amount.cpus), "N" * bool(how.amount.nodes)])
    is_bare = flags(pc.ascii_is_decimal(column))
    return each, ((sizes > 0) & flags(pc.is_in(each, known))) | is_bare


def _durations(texts: Any) -> Array:
    """Seconds in such as 1-02:00:00 or 90s."""
    numbers, codes, suffixes = _with_suffixes(texts)
    sizes = [{"m": 60.0, "min": np.nan}.get(own, TIME_UNITS.get(own, np.nan)) for own in suffixes]
    seconds: Array = numbers * np.array(sizes)[codes]
    if not arrays.holds(texts, ":").any():
        return seconds
    days, *clock = (_bare_numbers(part, None) for part in pc.extract_regex(texts, _CLOCK).flatten())
    timed = (np.nan_to_num(days) * 24 + clock[0]) * 3600 + clock[1] * 60 + clock[2]
    return np.where(np.isnan(timed), seconds, timed)


def _times(how: How, column: Any) -> Array:
    settings = how.settings
    times = times_of(column, settings, np.inf) if column.type not in (WHOLE, NUMBER) else None
    if times is not None and ((times != NO_TIME) | ~present(column)).all():
        return times
    counts = _bare_numbers(column, settings.decimal)
    if not settings.epoch_unit:
        counts = np.where(np.searchsorted(_DATE_SIZES, counts, "right") % 2, np.nan, counts)
    counted = times_of_counts(counts, settings, how.least_count)
    times = counted if times is None else np.maximum(times, counted)
    if column.type == TEXT and ((times == NO_TIME) & present(column)).any():
        times = np.maximum(times, times_of(_as_iso(column, settings.date_order), settings))
    return times


def _as_iso(texts: Any, order: str | None) -> Any:
    """Such as "14.03.2026 9:30". Many rows have the same date, which is read once."""
    parts = pc.extract_regex(texts, r"^(?P<day>[^: ]+) (?P<clock>\d\d?:\d\d)(?P<rest>:\d\d|)$")
    day, clock, rest = parts.flatten()
    coded, dates = day.dictionary_encode(), []
    for found in map(date_readings, coded.dictionary.to_pylist()):
        meant = {found[own] for own in found if order in (None, own)}
        dates.append(f"{meant.pop().date()}T" if len(meant) == 1 else None)
    clock = pc.utf8_lpad(clock, 5, "0")
    rest = pc.if_else(pc.equal(rest, ""), ":00", rest)
    return pc.binary_join_element_wise(pa.array(dates, TEXT).take(coded.indices), clock, rest, "")


def _instant(how: How, column: Any) -> Done:
    times = _times(how, column)
    return _or_empty(times, times >= 0, column, WHOLE)


def _own_offset(how: How, column: Any) -> Done:
    times = readings = _times(how, column)
    if column.type == TEXT:
        readings = _times(how, pc.replace_substring_regex(column, r"[-+]\d\d:\d\d$", ""))
        readings[flags(pc.match_substring_regex(column, r":.*[-+]\d+$"))] = NO_TIME
    return _or_empty(readings - times, (times >= 0) & (readings >= 0), column, WHOLE)


def _as_it_is(how: How, column: Any) -> Done:
    """The block's builder passes over what is not a sound load, or a sound list of options."""
    return None if how.missing else (column, True)


def _join(pieces: list[str], *names: Any) -> Done:
    texts = [part for name, piece in zip(names, pieces[1:], strict=True) for part in (name, piece)]
    joined = pc.binary_join_element_wise(pieces[0], *texts, "", null_handling="replace")
    return _cell(How("", UNSET), joined) if names else None


def _job(step: str, ids: Any) -> Done:
    dotted = arrays.holds(ids, ".")
    return ids, ~flags(pc.match_substring_regex(ids, f"^{step}$")) if dotted.any() else True


def _multiply(scale: float, *factors: Any) -> Done:
    product = factors[0].cast(NUMBER)
    for factor in factors[1:]:
        product = pc.multiply(product, factor)
    return pc.multiply(product, scale), True


def _add(skips_empty: bool, *terms: Any) -> Done:
    total = terms[0]
    for term in terms[1:]:
        total = pc.coalesce(pc.add(total, term), *(total, term) * skips_empty)
    return total, True


def _divide(_: str, amount: Any, divisor: Any) -> Done:
    return pc.divide(amount, _only(divisor, doubles(divisor) != 0)), doubles(divisor) != 0


def _count_for(_: None, each: Any, cpus: Any, nodes: Any) -> Done:
    return pc.if_else(pc.equal(each, "C"), cpus, pc.if_else(pc.equal(each, "N"), nodes, 1.0)), True


def _duration(_: None, time: Any, end: Any) -> Done:
    lengths, both = _integers(end) - _integers(time), present(time) & present(end)
    return _where(lengths / 1e6, both, NUMBER), ~both | ((lengths >= 0) & (lengths < 2**53))


def _zone_offset(zone: str, time: Any) -> Done:
    usual = in_zone(_integers(time), None) != NO_TIME
    offsets = zone_offsets(_integers(time) * usual, zone)
    return _or_empty(offsets, present(time) & usual & (offsets != NO_TIME), time, WHOLE)


def _days_earlier(zone: str | None, time: Any, days: Any) -> Done:
    times, counts = _integers(time), doubles(days)
    done = (in_zone(times, None) != NO_TIME) & (np.abs(counts) < 1e5) & (counts % 1 == 0)
    offsets = zone_offsets(times * done, zone)
    earlier = in_zone(times + offsets - np.where(done, counts, 0).astype(np.int64) * DAY, zone)
    done &= present(time) & (offsets != NO_TIME) & (earlier != NO_TIME)
    return _or_empty(earlier, done, time, WHOLE)


def _hours_later(_: None, time: Any, hours: Any) -> Done:
    done = np.abs(doubles(hours)) < 1e6
    lengths = np.rint(np.where(done, doubles(hours), 0) * HOUR).astype(np.int64)
    return pa.array(_integers(time) + lengths), done


def _hours(terms: Any, patterns: Any, time: Any, end: Any, offset: Any) -> Done:
    """Rows that last less than a day, in which the clocks do not change."""
    (zone, unit), offsets = terms, _integers(offset)
    starts, ends = _integers(time) + offsets, _integers(end) + offsets
    done = (ends > starts) & (ends - starts < DAY) & (in_zone(starts, None) > DAY)
    if zone:
        done &= zone_offsets(_integers(end) * done, zone) == offsets
    counts = np.where(done & present(patterns), (ends - 1) // HOUR - starts // HOUR + 1, 0)
    edges, owners = arrays.offsets_of(counts), np.repeat(np.arange(len(counts)), counts)
    hours = starts[owners] // HOUR + np.arange(len(owners)) - edges[owners]
    spent = np.minimum(ends[owners], (hours + 1) * HOUR) - np.maximum(starts[owners], hours * HOUR)
    coded = patterns.dictionary_encode()
    pairs, places = np.unique(_integers(coded.indices)[owners] * 10**9 + hours, return_inverse=True)
    known = coded.dictionary.to_pylist()
    names = [steps.name_at(known[pair // 10**9], pair % 10**9 * HOUR) for pair in pairs.tolist()]
    amounts = spent / 1e6 / unit if unit else np.ones(len(spent))
    return pa.MapArray.from_arrays(edges, pa.array(names, TEXT).take(places), amounts), done


def _scaled_load(_: None, loads: Any, amounts: Any) -> Done:
    offsets, items = arrays.unnest(loads)
    names, shares = items.flatten()
    scaled = np.repeat(doubles(amounts), np.diff(offsets)) * doubles(shares)
    return pa.MapArray.from_arrays(offsets, names, scaled), True


def _in_rows(given: Array, *items: Any) -> tuple[Array, list[Any]]:
    """Lists that have, in each row, the items of some columns. `given` says which, by column."""
    order = np.arange(given.size).reshape(given.shape).T[given.T]
    return arrays.offsets_of(given.sum(axis=0)), [
        pa.concat_arrays(own).take(order) for own in items
    ]


def _load(is_option: bool, *names_and_amounts: Any) -> Done:
    """The block's builder passes over a load that has a name twice."""
    names, amounts = list(names_and_amounts[::2]), list(names_and_amounts[1::2])
    given, named = (np.stack(list(map(present, own))) for own in (amounts, names))
    if is_option:
        given &= given.all(axis=0)
    offsets, entries = _in_rows(given & named, names, amounts)
    loads = pa.MapArray.from_arrays(offsets, *entries, mask=pa.array(np.diff(offsets) == 0))
    return loads, (named | ~given).all(axis=0)


def _together(_: None, *loads: Any) -> Done:
    offsets, items = zip(*map(arrays.unnest, loads), strict=True)
    joined, order = arrays.row_by_row(offsets)
    return pa.MapArray.from_arrays(joined, *pa.concat_arrays(items).take(order).flatten()), True


def _options(_: None, *ids_and_loads: Any) -> Done:
    ids, loads = list(ids_and_loads[::2]), list(ids_and_loads[1::2])
    given = np.stack(list(map(present, loads)))
    offsets, members = _in_rows(given, ids, loads)
    members.append(pa.nulls(offsets[-1], NUMBER))
    options = pa.StructArray.from_arrays(members, ["id", "load", "value"])
    return pa.ListArray.from_arrays(offsets, options, mask=pa.array(~given.any(axis=0))), True


# A function -> the type of its values, and its twin. One that has no twin is called once for each
# different row. A type of None is whatever the values are.
TWINS: dict[Callable[..., Any], tuple[Any, Callable[..., Done] | None]] = {
    cells.cell: (None, _cell),
    cells.name: (TEXT, _name),
    cells.count: (WHOLE, _count),
    cells.number: (NUMBER, _number),
    cells.seconds: (NUMBER, _seconds),
    cells.share: (NUMBER, _number),
    cells.entry: (TEXT, None),
    cells.each_of: (TEXT, _each_of),
    cells.instant: (WHOLE, _instant),
    cells.own_offset: (WHOLE, _own_offset),
    cells.names: (arrays.NAMES, None),
    cells.labels: (arrays.NAMES, None),
    cells.amounts: (LOAD, _as_it_is),
    cells.options: (arrays.OPTIONS, _as_it_is),
    steps.first_filled: (None, lambda _, *values: (pc.coalesce(*values), True)),
    steps.required: (None, lambda _, column: (column, present(column))),
    steps.is_filled: (None, lambda _, *own: (pa.array(np.any(list(map(present, own)), 0)), True)),
    steps.is_nonzero: (None, lambda _, own: (pc.not_equal(own, 0.0).fill_null(False), True)),
    steps.join: (TEXT, _join),
    steps.job: (TEXT, _job),
    steps.in_pattern: (TEXT, None),
    steps.multiply: (NUMBER, _multiply),
    steps.add: (NUMBER, _add),
    steps.divide: (NUMBER, _divide),
    steps.count_for: (NUMBER, _count_for),
    steps.start: (WHOLE, lambda _, time, end: (time, present(time))),
    steps.duration: (NUMBER, _duration),
    steps.zone_offset: (WHOLE, _zone_offset),
    steps.days_earlier: (WHOLE, _days_earlier),
    steps.day: (NUMBER, lambda _, *own: (pa.array(sum(map(_integers, own)) // DAY * 1.0), True)),
    steps.hours_later: (WHOLE, _hours_later),
    steps.nights: (LOAD, None),
    steps.hours: (LOAD, _hours),
    steps.scaled_load: (LOAD, _scaled_load),
    steps.load: (LOAD, _load),
    steps.together: (LOAD, _together),
    steps.options: (arrays.OPTIONS, _options),
    steps.with_words: (arrays.NAMES, None),
}

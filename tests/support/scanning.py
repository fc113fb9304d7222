"""Holds the scanner of columns to what the mapper gives by itself."""

import io

from shadowprice.config.load import read_config
from shadowprice.formats.columns import scanner
from shadowprice.formats.logs import read_log
from shadowprice.formats.reading import Reading
from tests.formats.json.test_scanner import contents_of
from tests.support.models import fields

PLACE = {"key": "site", "seq": "n", "id": "job", "time": "at"}
MAPPINGS = {
    "demand": PLACE | {"duration": "bid", "demand": {"cpu": "x", "memory": "y"}, "exclude": "rare"},
    "options": {"value": "bid", "options": {"one": {"a": "x", "b": 2}, "two": {"b": "y"}}},
    "named by a cell": {"generation": "n", "load": {"{site}": "x"}, "max_share": "y"},
    "constant": {"key": "site", "load": {"a": 1}, "release": "rare"},
    "ends and sums": PLACE
    | {
        "end": "until",
        "value": {"product": ["bid", "x", 3], "scale": 0.1},
        "load": {"a": {"sum": ["x", {"column": "y", "scale": 1e25}, "bid"]}, "b": "x"},
    },
    "from the path": {"key": "region", "id": "day", "load": {"a": "x", "b": "day"}},
}
ODD_TEXTS = [
    *("", " ", "\t", "\u00a0", "\x1a", "0", "-0", "-1", "007", "7.0", "7,0", "1.000", "1,5", ".5"),
    *("5.", "1e5", "1.77237E+12", "9" * 17, "9" * 19, "9" * 40, "0." + "3" * 17, "nan", "inf"),
    *('"', '""', '"""', '"a""b"', '"1"', '" 2 "', ' "3"', '"4" ', 'a"b', '"a,b;c"', '"two\nlines"'),
    *("é", " é ", "東京\u3000", "\ufeff", "x" * 1025, "\0", "#", "total", "Unknown", "20260314"),
    *("1772370000", "1772370000123", "1772370000.25", "2026-02-30T00:00:00Z", "1/2/2026 10:00"),
    *("2026-03-29 02:30:00", "2026-10-25T02:30:00", "1850-01-01T00:00:00", "9999-12-31T23:59:59Z"),
    *("5m", " 2", "2 ", " 2026-03-01T12:00:00Z"),
]
ODD_NUMBERS = [
    *(0.0, -0.0, -1.0, 7.0, 1.234, 1e-7, 1e15, 1e16, 1e300, 2.0**53, 0.1 + 0.2, 5e-324),
    *(20260314.0, 20260314.5, 202603141200.0, 1772370000.25, 1772370000123.0),
]


def config_for(columns, settings):
    """Without the settings that would have no effect."""
    if "time" not in columns:
        settings = {name: settings[name] for name in settings.keys() & {"comment", "decimal"}}
    problem = "welfare" if "value" in columns else "balance"
    return read_config(fields(problem=problem, columns=columns, input=settings, completions={}))


def read(config, data, name="log", partition=None):
    batches = list(read_log(name, io.BytesIO(data), config, partition=partition or {}))
    reading = Reading()
    for batch in batches:
        reading.add(batch.reading)
    return batches, reading


def scanned_alike(config, data, monkeypatch, name="log", partition=None):
    """Reads the log with the scanner and without. Returns how many rows the scanner took."""
    monkeypatch.setattr(scanner, "SHORTEST_RUN", 10**9)
    slow, slow_reading = read(config, data, name, partition)
    monkeypatch.setattr(scanner, "SHORTEST_RUN", 10)
    fast, fast_reading = read(config, data, name, partition)

    assert not any(batch.scanned for batch in slow)
    expected, found = contents_of(slow), contents_of(fast)
    for line in expected.keys() | found.keys():
        assert found.get(line) == expected.get(line)
    assert fast_reading == slow_reading
    assert fast_reading.first_empty == slow_reading.first_empty
    assert _as_json(fast) == _as_json(slow)
    return sum((batch.scanned.keys >= 0).sum() for batch in fast if batch.scanned)


def _as_json(batches):
    return [repr(text) for batch in batches for text in batch.texts]

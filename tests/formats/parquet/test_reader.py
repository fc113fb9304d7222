"""Parquet gives what the same requests give as JSON, by the fast way and by the slow one."""

import gzip
import io
import json
import math
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shadowprice.compare.comparison import compare
from shadowprice.compare.logs import Log
from shadowprice.config.load import read_config
from shadowprice.errors import ConfigError
from shadowprice.formats.logs import read_log
from shadowprice.formats.packing import Batch, pack
from shadowprice.formats.playback.messages import to_messages
from shadowprice.formats.request import parse
from shadowprice.records.block_to_json import event_to_json
from shadowprice.records.outputs import Rejected
from tests.support.drive import jsonl, replay, replay_batches, replay_bytes

SOURCE = {
    "problem": "welfare",
    "horizon": 100,
    "cost": {"kind": "power", "p": 2},
    "resources": dict.fromkeys("abcdef", 5),
    "machines": {"m": {"a": 4, "b": 4}, "n": {"a": 8, "b": 2}},
}
CONFIG = read_config(SOURCE)
MAP = pa.map_(pa.string(), pa.float64())
STRUCT = pa.struct(dict.fromkeys("abcdefz", pa.float64()))
NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)


def schema(load, text=None, listed=pa.list_):
    text = text or pa.string()
    option = pa.struct({"id": text, "load": load, "value": pa.float64()})
    return pa.schema(
        {"key": text, "seq": pa.int64(), "id": text, "time": pa.timestamp("ns", "Asia/Tokyo")}
        | dict.fromkeys(("value", "max_share", "duration"), pa.float64())
        | {"options": listed(option), "load": load, "demand": load, "machines": listed(text)}
        | {"whole": pa.bool_(), "quote": pa.bool_(), "release": text, "chosen": text}
        | {"exclude": listed(text), "used": load}
    )


def saved(rows, layout=None, **options):
    file = io.BytesIO()
    table = rows if isinstance(rows, pa.Table) else pa.Table.from_pylist(rows, layout)
    pq.write_table(table, file, **options)
    return file.getvalue()


def requests(count, seed=0, faults=0.0):
    draw = random.Random(seed)

    def odd(usual, *others):
        return draw.choice(others) if draw.random() < faults else usual

    def load(names="abcdef"):
        some = sorted(draw.sample(names, draw.randint(1, len(names))))
        return {odd(n, "z"): odd(draw.random(), -1.0, math.nan, math.inf, 1e31) for n in some}

    def option(i):
        return {"id": odd(f"o{i}", None, "é" * 200, "x" * 2000), "load": odd(load(), None, {})}

    rows = []
    for seq in range(count):
        forms = [
            {"options": odd([odd(option(i), None) for i in range(draw.randint(1, 3))], [])},
            {"options": [option(0) | {"value": odd(2.0, math.nan)}], "max_share": odd(1.0, 0.0)},
            {"load": load(), "whole": draw.choice([None, True, False])},
            {"demand": load("ab"), "quote": draw.choice([None, True, False])},
            {"demand": load("ab"), "machines": odd(["n", "m"], [], ["m", "m"], [None], ["x"])},
        ]
        row = {"key": odd("k", None, ""), "seq": odd(seq, -1, 0, None, 2**63 - 1)}
        row |= {"id": draw.choice([None, "", odd(f"job-é{seq}", "x" * 2000)])}
        row |= {"value": odd(draw.uniform(-1, 5), None, -math.inf), "duration": odd(None, -1, 2)}
        extra = odd({}, {"release": "job"}, {"load": load()}, {"machines": ["m"]})
        rows.append(row | odd(draw.choice(forms), {}) | extra)
    return rows


def batches(data, config=CONFIG):
    return list(read_log("log", io.BytesIO(data), config))


def events(some):
    """All that the batches come to, whatever the layout of their blocks."""
    found = []
    for item in (item for batch in some for item in pack(batch)):
        if isinstance(item, Rejected):
            found.append((item.line, item.reason, item.detail, item.payload))
        else:
            key, block = item
            places = enumerate(block.events["line"].tolist())
            found += [(line, "", event_to_json(block, key, row)) for row, line in places]
    return sorted(found)


LAYOUTS = {
    "maps": schema(MAP),
    "structs": schema(STRUCT),
    "large": schema(MAP, pa.large_string(), pa.large_list),
    "coded": schema(MAP, pa.dictionary(pa.int16(), pa.string())),
    "bytes": schema(pa.map_(pa.binary(), pa.float32()), pa.binary()),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_fast_way_and_the_slow_way_agree(layout):
    rows = requests(900, faults=0.03)
    for i, row in enumerate(rows[::2]):
        row["time"] = NOON + timedelta(microseconds=i)
    draw = random.Random(0)
    for row in rows[::5]:
        row["exclude"] = draw.choice([[], ["m"], ["o0", "n"], ["o1"], ["m", "m"], [None]])
    for seq in range(900, 960):
        used = draw.choice([None, {}, {"a": 0.5}, {"a": 1, "b": 2}, {"a": -1}])
        more = draw.choice([{}, {}, {"exclude": []}, {"exclude": ["m"]}])
        rows.append({"key": "k", "seq": seq, "release": f"job-é{seq - 900}", "used": used} | more)
    fast = batches(saved(rows, LAYOUTS[layout], row_group_size=250))
    slow = [Batch("log", b.lines, list(b.texts), list(b.texts)) for b in fast]
    assert 400 < sum((batch.scanned.keys >= 0).sum() for batch in fast) < 800
    assert events(fast) == events(slow)
    assert replay_batches(CONFIG, fast).decisions == replay_batches(CONFIG, slow).decisions


@pytest.mark.parametrize("layout", ["maps", "structs", "coded"])
def test_it_is_decided_as_json_is(layout):
    rows = requests(300)
    data = saved(rows, LAYOUTS[layout], row_group_size=70)
    assert all((batch.scanned.keys >= 0).all() for batch in batches(data))
    assert replay_bytes(SOURCE, data) == replay(SOURCE, rows)


@pytest.mark.parametrize("names", ["aba", "abcdea"])
def test_a_name_twice_in_a_map_counts_once(names):
    load = [(name, 0.1 * i) for i, name in enumerate(names)]
    data = saved([{"key": "k", "value": 9.0, "load": load}], schema(MAP))
    assert replay_bytes(SOURCE, data).summaries[-1].load["a"] == load[-1][1]


@pytest.mark.parametrize(
    "times",
    [
        ["2026-03-01T12:00:00+01:00", "2026-03-01 12:00:00", "noon"],
        [1772366400, 0, 10**10],
        [0.5, 2.25, 1e40],
    ],
)
def test_times_as_text_or_numbers_are_scanned(times):
    [fast] = batches(saved([{"key": "k", "load": {"a": 1}, "time": t} for t in [None, *times]]))
    assert (fast.scanned.keys >= 0).tolist() == [True, True, True, False]
    assert events([fast]) == events([Batch("log", fast.lines, list(fast.texts), list(fast.texts))])


def test_integer_names_decimals_and_lists_of_pairs():
    row = {"key": 7, "id": 12, "value": Decimal("2.30"), "load": [{"key": 1, "value": 3}]}
    [batch] = batches(saved([row]))
    wanted = {"key": "7", "id": "12", "value": 2.3, "load": {"1": 3}}
    assert batch.scanned.keys.min() >= 0
    assert json.loads(events([batch])[0][2]) == wanted
    assert parse(batch.texts[0]) == parse(json.dumps(wanted).encode())


def test_text_that_is_not_utf8_spoils_only_its_row():
    keys = pa.array([b"k", b"\xff", b"k"]).view(pa.string())
    table = pa.table({"key": keys, "value": [1, 1, 1], "load": [{"a": 1}] * 3})
    outputs = replay_bytes(SOURCE, saved(table))
    assert (outputs.seqs, outputs.reasons) == ([0, 1], ["bad_encoding"])


def test_a_column_of_views_is_read():
    release = pa.array([None, "job"], pa.string_view())
    table = pa.table({"key": ["k", "k"], "load": [{"a": 1}, None], "release": release})
    assert [reason for _, reason, *_ in events(batches(saved(table)))] == ["", ""]


def test_a_row_that_the_ledger_rejects_has_its_request_as_payload():
    row = {"key": "k", "seq": 0, "id": "j", "value": 1.5, "load": {"z": 0.5}}
    [rejected] = replay_bytes(SOURCE, saved([row | {"time": NOON}], schema(MAP))).rejected
    assert (rejected.reason, rejected.line) == ("unknown_resource", 1)
    assert json.loads(rejected.payload) == row | {"time": "2026-03-01T12:00:00.000000Z"}


def test_a_flat_table_goes_by_its_columns():
    source = SOURCE | {"columns": {"key": "zone", "time": "at", "value": "bid", "load": {"a": "n"}}}
    rows = [{"zone": 3, "at": NOON, "bid": 2.125, "n": n} for n in (0.5, None, 1.0)]
    outputs = replay_bytes(source, saved(rows))
    same = [{"key": "3", "value": 2.125, "load": {"a": n}} for n in (0.5, 1.0)]
    assert outputs.decisions == replay(SOURCE, same).decisions
    assert [(r.line, json.loads(r.payload)["zone"]) for r in outputs.rejected] == [(2, 3)]
    with pytest.raises(ConfigError, match=r"\[columns\]"):
        batches(saved(rows))


def test_a_packed_file_is_read_and_its_bytes_are_counted_once():
    data = saved(requests(20), schema(MAP))
    for content in (data, gzip.compress(data)):
        counts = []
        read = read_log("log", io.BytesIO(content), CONFIG, counts.append)
        assert len(replay_batches(CONFIG, read).decisions) == 20
        assert sum(counts) == len(content)


def test_a_file_that_is_cut_off_is_one_rejected_record():
    data = saved(requests(20), schema(MAP))
    for size in (5, len(data) // 2, len(data) - 1):
        assert replay_bytes(SOURCE, data[:size]).reasons == ["cut_off"]


def test_a_damaged_row_group_leaves_the_others():
    data = bytearray(saved(requests(90), schema(MAP), row_group_size=30, write_page_checksum=True))
    column = pq.read_metadata(io.BytesIO(data)).row_group(1).column(1)
    data[column.dictionary_page_offset + 60] ^= 0xFF
    outputs = replay_bytes(SOURCE, bytes(data))
    assert outputs.seqs == [*range(30), *range(60, 90)]
    assert [(r.reason, r.line) for r in outputs.rejected] == [("damaged", 31)]


def test_no_damage_is_a_crash():
    data, draw = saved(requests(30), schema(MAP), compression="none"), random.Random(0)
    for _ in range(150):
        spoiled = bytearray(data)
        spoiled[draw.randrange(4, len(data))] = draw.randrange(256)
        assert events(batches(bytes(spoiled)))


def test_a_failure_of_the_storage_is_not_taken_for_damage():
    class Failing(io.BytesIO):
        def read(self, size=-1):
            if self.tell() == 4:
                raise OSError("the disk is gone")
            return super().read(size)

    with pytest.raises(OSError, match="the disk is gone"):
        list(read_log("log", Failing(saved(requests(5), schema(MAP))), CONFIG))


def test_play_and_compare_read_it():
    rows = [row | {"chosen": "o0"} for row in requests(60) if "options" in row]
    rows = [row | {"seq": seq} for seq, row in enumerate(rows)]
    logs = [batches(saved(rows, schema(MAP))), batches(jsonl(rows))]
    played = [text for _, _, text in to_messages(logs[0], CONFIG, strict=True)]
    assert replay(SOURCE, played) == replay(SOURCE, rows)
    ours, theirs = (compare(Log(CONFIG, log), ["greedy"]).keys[0].scores for log in logs)
    assert ours == theirs
    assert "recorded" in ours

"""`[columns]` means the same in every format, and a request is never mapped twice."""

import csv
import io
import json
import pickle
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shadowprice.compare.comparison import compare
from shadowprice.compare.logs import Log
from shadowprice.config.load import read_config
from shadowprice.errors import ConfigError, RequestError
from shadowprice.formats.columns.mapping import Mapper
from shadowprice.formats.logs import read_log
from shadowprice.formats.messages import Decoder, Encoder
from shadowprice.formats.packing import Batch, pack
from shadowprice.formats.playback.messages import as_avro_record, to_messages
from shadowprice.formats.request import parse, salvage
from shadowprice.schemas import load_schema
from tests.support.drive import jsonl, line, replay, replay_bytes

BASE = {
    "problem": "welfare",
    "horizon": 100,
    "cost": {"kind": "power", "p": 2},
    "resources": {"a": 5, "b": 5},
    "machines": {"m": {"cpu": 4, "ram": 4}, "n": {"cpu": 8, "ram": 2}},
}
PLACED = {"key": "cluster", "seq": "n", "time": "at", "id": {"text": "job-{n}"}}
PRICED = PLACED | {"value": {"column": "offer.amount", "scale": 0.5}}
FORMS = {
    "load": {"load": {"a": "cpu", "b": {"column": "ram", "scale": 2}}},
    "demand": {"demand": {"cpu": "cpu", "ram": "ram"}, "machines": "pool"},
    "options": {"options": {"on-a": {"a": "cpu"}, "on-b": {"b": "ram"}}},
}
SIMPLE = {"key": "cluster", "seq": "n", "load": {"a": "cpu"}}
GERMAN = {"decimal": ",", "date_order": "dmy", "time_zone": "Europe/Berlin"}
NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 3}
OFFER = {"type": "record", "name": "Offer", "fields": [{"name": "amount", "type": DECIMAL}]}
TYPES = {
    "cluster": "string",
    "n": "long",
    "at": {"type": "long", "logicalType": "timestamp-millis"},
    "offer": OFFER,
    "cpu": ["null", "double"],
    "ram": ["null", "double"],
    "pool": {"type": "array", "items": "string"},
}


def mapper(columns, **settings):
    source = BASE | ({"completions": {}} if "duration" in (columns or ()) else {})
    config = read_config(source | {"input": settings} | ({"columns": columns} if columns else {}))
    return Mapper(config)


def mapped(columns, record, record_key=None, **settings):
    return json.loads(mapper(columns, **settings).to_request(line(record), record_key))


def jobs(count=60):
    draw = random.Random(0)
    return [
        {
            "cluster": ("eu", "us")[i % 2],
            "n": i // 2,
            "at": NOON + timedelta(seconds=i),
            "offer": {"amount": Decimal(draw.randrange(1000, 4000)).scaleb(-3)},
            "cpu": draw.choice([None, 1.125, draw.random(), draw.random()]),
            "ram": draw.choice([None, draw.random(), draw.random()]),
            "pool": draw.choice([[], ["m"], ["n", "m"]]),
        }
        for i in range(count)
    ]


def plain(rows):
    return [
        row | {"at": row["at"].isoformat(), "offer": {"amount": float(row["offer"]["amount"])}}
        for row in rows
    ]


def as_csv(rows):
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow([name.replace("offer", "offer.amount") for name in TYPES])
    for row in plain(rows):
        cells = row | {"offer": row["offer"]["amount"], "pool": " ".join(row["pool"])}
        writer.writerow(cells.values())
    return file.getvalue().encode()


def as_avro(rows, schema=None):
    fields = [{"name": name, "type": kind} for name, kind in TYPES.items()]
    file = io.BytesIO()
    fastavro.writer(file, schema or {"type": "record", "name": "Job", "fields": fields}, rows)
    return file.getvalue()


def as_parquet(rows, layout=None):
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(rows, layout), file)
    return file.getvalue()


WRITERS = {
    "lines": lambda rows: jsonl(plain(rows)),
    "array": lambda rows: json.dumps(plain(rows), indent=1).encode(),
    "avro": as_avro,
    "parquet": as_parquet,
}


@pytest.mark.parametrize("settings", [{}, GERMAN])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("writer", WRITERS)
def test_every_format_is_decided_as_csv_is_whatever_the_settings_for_text(writer, form, settings):
    source = BASE | {"columns": PRICED | FORMS[form]}
    expected = replay_bytes(source, as_csv(jobs()))
    run = replay_bytes(source | {"input": settings}, WRITERS[writer](jobs()))
    assert len(expected.decisions) > 25
    assert set(expected.reasons) == {"no_options" if form == "options" else "missing_field"}
    assert run.decisions == expected.decisions
    assert [(r.key, r.seq, r.reason) for r in run.rejected] == [
        (r.key, r.seq, r.reason) for r in expected.rejected
    ]


def test_text_is_read_as_a_cell_is_and_a_number_is_left_alone():
    columns = {"time": "at", "duration": "took", "load": {"a": "x", "b": "y"}, "served": "won"}
    record = {"at": "02.03.2026 13:00", "took": "5m", "x": " 1.250,5 ", "y": 1.125, "won": True}
    assert mapped(columns, record, **GERMAN) == {
        "key": "default",
        "time": "2026-03-02T12:00:00+00:00",
        "duration": 300,
        "served": 1,
        "load": {"a": 1250.5, "b": 1.125},
    }


def test_a_span_takes_counts_and_text():
    columns = {"span": {"start": "from", "end": "to", "resource": "{zone}-%H"}}
    record = {"from": NOON.timestamp() * 1000, "to": "2026-03-01T13:30Z", "zone": 7.0}
    assert mapped(columns, record)["load"] == {"7-12": 60, "7-13": 30}


@pytest.mark.parametrize(
    "record",
    [
        {"offer": {"unit.price": 2}},
        {"offer": {"unit": {"price": 2}}},
        {"offer.unit.price": 2, "offer": {"unit": {"price": 9}}},
        {"Offer": {"Unit": {"PRICE": 2}}},
        {"offer": {"unit": {"price": 2}}, "OFFER.UNIT.PRICE": 9},
    ],
)
def test_a_dot_names_a_nested_field_unless_a_field_has_that_very_name(record):
    assert mapped({"load": {"a": "offer.unit.price"}}, record)["load"] == {"a": 2}


def test_parquet_has_nested_names_in_structs_and_maps():
    source = BASE | {"columns": {"value": 9, "load": {"a": "use.cpu"}}}
    expected = replay(source, [{"use.cpu": 0.5}]).decisions
    in_map = pa.schema({"use": pa.map_(pa.string(), pa.float64())})
    for data in (
        as_parquet([{"use": {"cpu": 0.5}}, {"use": None}]),
        as_parquet([{"use": {"cpu": 0.5}}], in_map),
        as_parquet([{"use": {"cpu": 3.0}, "use.cpu": 0.5}]),
        as_parquet([{"key": "default", "load": {"b": 1}, "use": {"cpu": 0.5}}]),
    ):
        assert replay_bytes(source, data).decisions == expected != []
    with pytest.raises(ConfigError, match=r"did you mean 'use\.cpus'"):
        replay_bytes(source, as_parquet([{"use": {"cpus": 0.5}}]))


@pytest.mark.parametrize(
    ("fault", "reason", "named"),
    [
        ({"cpu": [1]}, "bad_type", "'cpu'"),
        ({"cpu": True}, "bad_type", "'cpu'"),
        ({"cpu": "much"}, "bad_type", "'cpu'"),
        ({"cpu": "1,234"}, "ambiguous", "'cpu'"),
        ({"cpu": 10**400}, "bad_number", "'cpu'"),
        ({"cpu": None}, "missing_field", "'cpu'"),
        ({"at": "soon"}, "bad_time", "'at'"),
        ({"at": {}}, "bad_type", "'at'"),
        ({"offer": 5}, "bad_type", "'offer.amount'"),
        ({"pool": [{}]}, "bad_type", "'pool'"),
        ({"pool": "\udcff"}, "bad_encoding", "'pool'"),
        ({"AT": 1, "At": 2}, "ambiguous", "'at'"),
    ],
)
def test_a_bad_record_is_named_kept_as_it_came_and_gives_up_its_place(fault, reason, named):
    good = {"cluster": "eu", "offer": {"amount": 9}, "cpu": 1, "ram": 1}
    records = [good | {"n": 0}, good | {"n": 1} | fault, good | {"n": 2}]
    run = replay(BASE | {"columns": PRICED | FORMS["demand"]}, records)
    [rejected] = run.rejected
    assert (rejected.reason, rejected.key, rejected.seq) == (reason, "eu", 1)
    assert named in rejected.detail
    assert rejected.payload.encode() == line(records[1])
    assert [(d.seq, d.skipped) for d in run.decisions] == [(0, 0), (2, 0)]


def test_a_record_with_none_of_the_fields_is_told_of_them():
    [stranger, loadless] = replay(
        BASE | {"columns": SIMPLE}, [{"hello": 1}, {"key": "eu", "seq": 4}]
    ).rejected
    assert stranger.reason == "missing_field"
    assert "'cluster', 'n', 'cpu'" in stranger.detail
    assert (loadless.key, loadless.seq) == ("eu", 4)


def test_generation_is_a_whole_number_and_a_bad_one_leaves_no_place():
    columns = SIMPLE | {"generation": "boot"}
    record = {"cluster": "eu", "n": 3.0, "boot": "2", "cpu": 1}
    assert mapped(columns, record) == {"key": "eu", "generation": 2, "seq": 3, "load": {"a": 1}}
    with pytest.raises(RequestError, match=r"'boot' holds 1\.5") as raised:
        mapped(columns, record | {"boot": 1.5})
    assert salvage(raised.value.readable) is None


def test_a_broken_record_in_an_array_does_not_take_the_rest():
    records = [line({"cluster": "eu", "cpu": 1})] * 4
    records[1] = b'{"cluster": "eu", "cpu": }'
    run = replay_bytes(BASE | {"columns": SIMPLE | {"value": 9}}, b"[%s]" % b",".join(records))
    assert (len(run.decisions), run.reasons) == (3, ["bad_syntax"])


@pytest.mark.parametrize(
    ("columns", "body", "record_key", "key"),
    [
        (SIMPLE, {"cluster": "named", "key": "own", "cpu": 1}, b"\xff", "named"),
        ({"load": {"a": "cpu"}}, {"key": 7, "cpu": 1}, b"\xff", "7"),
        ({"load": {"a": "cpu"}}, {"key": None, "cpu": 1}, "é".encode(), "é"),
        ({"load": {"a": "cpu"}}, {"cpu": 1}, b"", "default"),
        ({"load": {"a": "cpu"}}, {"load": {"a": 1}}, b"eu", "eu"),
        (None, {"key": "own", "load": {"a": 1}}, b"\xff", "own"),
        (None, {"key": None, "load": {"a": 1}}, b'e"u', 'e"u'),
        (None, b' {"load": {"a": 1}, "x": {"key": "inner"}}\n', b"eu", "eu"),
    ],
)
def test_whose_key_rules(columns, body, record_key, key):
    request = parse(mapper(columns).to_request(line(body), record_key))
    assert (request.key, request.load) == (key, {"a": 1})


def test_an_empty_object_gets_its_key_too():
    assert mapped(None, b"{ } ", b"eu") == {"key": "eu"}


def test_a_key_that_cannot_be_had_is_named():
    with pytest.raises(RequestError, match=r"bad_encoding: the record key"):
        mapped(None, {"load": {"a": 1}}, b"\xff")
    with pytest.raises(RequestError, match=r"missing_field: .*'cluster'"):
        mapped(SIMPLE, {"cpu": 1}, b"eu")


@pytest.mark.parametrize("columns", [None, {"load": {"a": "cpu"}}])
@pytest.mark.parametrize("load", [{"a": -1}, {"a": float("nan")}, 5, None])
def test_a_bad_request_with_only_a_record_key_gives_up_its_place(columns, load):
    try:
        text = mapper(columns).to_request(line({"seq": 3, "load": load}), b"eu")
    except RequestError as error:
        text = error
    rejected, (key, block) = pack(Batch("topic", [0], [text], [b""]))
    assert (rejected.key, rejected.seq, key, len(block)) == ("eu", 3, "eu", 1)


@pytest.mark.parametrize("columns", [None, SIMPLE, {"key": "cluster"}, {"load": {"a": "load"}}])
@pytest.mark.parametrize(
    "text",
    [
        b'{"key": "k", "seq": 1, "value": 2, "load": {"a": 1, "cpu": 2}}',
        b'{"key": "k", "demand": {"cpu": NaN}, "cpu": null}',
        b'{"key": "k", "options": []}',
        b'{"key": "k", "demand": 5}',
        b'{"key": "k", "release": "job"}',
        b'{"key": "k", "change": {"action": "drain", "machine": "m"}}',
        b'{"key": "k", "spec": {}}',
        b'{"cluster": "k", ',
        b"[1]",
        b"[" * 5000,
    ],
    ids=lambda text: text[:40].decode(),
)
def test_requests_and_bad_json_come_back_untouched(columns, text):
    assert mapper(columns).to_request(text, b"other") is text


def test_a_request_may_carry_a_named_field_that_gives_no_load():
    request = {"key": "k", "cluster": "note", "load": {"b": 1}}
    assert mapped(SIMPLE, request) == request
    assert mapped(SIMPLE, request | {"cpu": 2}) == {"key": "note", "load": {"a": 2}}


OWN = {"key": "k", "seq": 0, "value": 2.0}
CENTS = {"column": "value", "scale": 0.01}
# The table, a producer's record, and the request that it is.
CASES = {
    "our own names": (
        {"key": "key", "seq": "seq", "value": CENTS, "load": {"a": "load"}},
        OWN | {"value": 200, "load": 1},
        OWN | {"load": {"a": 1}},
    ),
    "unnamed fields are not read": (
        SIMPLE,
        {"cluster": "k", "n": 0, "cpu": 1, "key": "x", "time": "?", "value": [], "release": "v2"},
        {"key": "k", "seq": 0, "load": {"a": 1}},
    ),
    "a release": (
        {"key": "key", "seq": "n", "release": "release", "load": {"a": "cpu"}},
        {"key": "k", "n": 0, "release": "job"},
        {"key": "k", "seq": 0, "release": "job"},
    ),
    "inside a load": (
        {"seq": "seq", "load": {"a": "load.cpu"}},
        {"key": "k", "seq": 0, "load": {"cpu": 1}},
        {"key": "k", "seq": 0, "load": {"a": 1}},
    ),
    "a scale inside a load": (
        {"key": "cluster", "seq": "seq", "load": {"a": {"column": "load.a", "scale": 2}}},
        {"cluster": "k", "seq": 0, "load": {"a": 1}},
        {"key": "k", "seq": 0, "load": {"a": 2}},
    ),
    "a renaming": (
        {"key": "cluster", "seq": "n", "value": CENTS},
        {"cluster": "k", "key": "x", "n": 0, "value": 200, "load": {"a": 1}, "quote": True},
        OWN | {"load": {"a": 1}, "quote": True},
    ),
    "a renamed field is gone": (
        {"key": "id"},
        {"id": "k", "seq": 0, "load": {"a": 1}},
        {"key": "k", "seq": 0, "load": {"a": 1}},
    ),
    "whole options": (
        {"options": "candidates"},
        OWN | {"load": 0.7, "candidates": [{"id": "x", "load": {"a": 1}}]},
        OWN | {"options": [{"id": "x", "load": {"a": 1}}]},
    ),
    "a whole demand": (
        {"demand": "spec.resources"},
        OWN | {"spec": {"resources": {"cpu": 1, "ram": None}}},
        OWN | {"demand": {"cpu": 1}},
    ),
    "a load that is a demand": (
        {"demand": "load"},
        OWN | {"load": {"cpu": 1}},
        OWN | {"demand": {"cpu": 1}},
    ),
    "a renamed change": (
        {"key": "cluster", "demand": "resources"},
        {"cluster": "k", "seq": 0, "change": {"action": "drain", "machine": "m"}},
        {"key": "k", "seq": 0, "change": {"action": "drain", "machine": "m"}},
    ),
    "a name that JSON escapes": (
        {"seq": "seq", "load": {"a": 'size"'}},
        {"key": "k", "seq": 0, 'size"': 1, "load": {"b": 2}},
        {"key": "k", "seq": 0, "load": {"a": 1}},
    ),
}


class NoRegistry:
    def find(self, _schema_id):
        return None


@pytest.mark.parametrize("case", CASES)
def test_a_record_is_mapped_once_even_through_play(case):
    columns, record, request = CASES[case]
    config = read_config(BASE | {"columns": columns})
    batches = read_log("log", io.BytesIO(line(record)), config)
    [(_, key, sent)] = to_messages(batches, config, strict=True)
    assert json.loads(sent) == request
    [framed] = Encoder("avro", "request").encode([as_avro_record(sent)])
    job = pickle.loads(pickle.dumps(mapper(columns)))
    for text in (sent, Decoder("avro", "request", NoRegistry()).to_json(framed)):
        assert job.to_request(text, key.encode()) is text


def test_files_of_requests_are_taken_as_they_are_unless_they_must_be_mapped():
    rows = [OWN | {"load": {"cpu": 1.0}}]
    for data in (as_avro(rows, load_schema("request")), as_parquet(rows)):
        [batch] = read_log("log", io.BytesIO(data), read_config(BASE | {"columns": SIMPLE}))
        assert json.loads(batch.texts[0]) == rows[0]
        inside = BASE | {"columns": {"value": "value", "load": {"a": "load.cpu"}}}
        assert replay_bytes(inside, data).summaries[-1].load["a"] > 0


@pytest.mark.parametrize("columns", [{"key": "cluster"}, {"load": "cpu"}])
def test_a_renaming_is_refused_for_a_flat_table(columns):
    for data in (b"cluster,cpu\neu,1\n", as_parquet([{"cluster": "eu", "cpu": 1}])):
        with pytest.raises(ConfigError, match="log is a flat table, so"):
            replay_bytes(BASE | {"columns": columns}, data)


def test_a_renaming_reads_nested_parquet():
    data = as_parquet([{"cluster": "k", "value": 2.0, "needs": {"cpu": 1.0}}])
    run = replay_bytes(BASE | {"columns": {"key": "cluster", "demand": "needs"}}, data)
    assert run.decisions == replay(BASE, [OWN | {"demand": {"cpu": 1}}]).decisions != []


def test_compare_sees_the_mapped_choices():
    config = read_config(BASE | {"columns": PRICED | FORMS["options"] | {"chosen": "went"}})
    rows = [row | {"went": "on-a"} for row in plain(jobs()) if row["cpu"]]
    batches = read_log("log", io.BytesIO(jsonl(rows)), config)
    assert "recorded" in compare(Log(config, batches), ["greedy"]).keys[0].scores


ODD = [None, True, 0, -1, 7, 1.5, 1e300, 10**400, float("nan"), float("inf"), 2**63, "", " ", "7"]
ODD += ["1,234", "5m", "\ud800", "\udcff", "\0", "%", "é" * 2000, "9" * 5000, "0001-01-01"]
ODD += ["9999-12-31T23:59:59-23:00", "2026-03-29 02:30", "2026-03-01T12:00Z", 1772366400, [], {}]
NAMES = [*TYPES, "key", "seq", "load", "demand", "options", "release", "change", "spec", "amount"]
NAMES += ["value", "a", "id", "CPU", "resources", "candidates", "offer.amount", "time"]
SPAN = {"span": {"start": "at", "end": "time", "resource": "{id}%H"}, "duration": "cpu"}
TABLES = [None, SPAN, *(PRICED | form for form in FORMS.values())]
TABLES += [columns for columns, _, _ in CASES.values()]


@pytest.mark.parametrize("seed", range(len(TABLES)))
def test_only_request_errors_come_out_and_a_second_mapping_changes_nothing(seed):
    draw = random.Random(seed)
    config = read_config(BASE | {"input": draw.choice([{}, GERMAN]), "completions": {}})
    to_request = mapper(TABLES[seed], **(GERMAN if config.input.decimal else {})).to_request
    sound = [*plain(jobs(8)), *(record for _, record, _ in CASES.values())]
    sound += [{"at": 1772366400, "time": 1772370000, "id": "x"}]

    def value(depth):
        kind = draw.randrange(6) if depth else 2
        if kind == 0:
            return [value(depth - 1) for _ in range(draw.randrange(3))]
        return fields(depth - 1) if kind == 1 else draw.choice(ODD)

    def fields(depth):
        return {name: value(depth) for name in draw.sample(NAMES, draw.randrange(4))}

    valid = 0
    for _ in range(1000):
        text = bytearray(line(draw.choice(sound) | fields(2)))
        if draw.random() < 0.1:
            text[draw.randrange(len(text))] = draw.randrange(256)
        try:
            request = to_request(bytes(text), draw.choice([None, b"", b"eu", b"\xff"]))
            parse(request, config.input)
        except RequestError as error:
            error.detail.encode()
            salvage(error.readable, config.input)
            continue
        valid += 1
        assert to_request(request, b"other") is request
    assert valid > 10

"""`output.keep` gives the same fields from every format, in a stream and in the library."""

import csv
import io
import json
import random

import apache_beam as beam
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shadowprice import Allocator, ConfigError
from shadowprice.config.notices import ConfigWarning
from shadowprice.formats.fitting import fitted
from shadowprice.formats.lists import read_config
from shadowprice.formats.logs import read_log
from shadowprice.formats.messages import Encoder
from shadowprice.formats.playback.messages import to_messages
from tests.support.budgets import at, bid, budget
from tests.support.drive import jsonl, replay_batches
from tests.support.pipelines import BUNDLE_BASED, allocate
from tests.support.runner import Runner
from tests.support.tables import WRITERS

KEEP = {"keep": ["when", "customer"]}
COLUMNS = {"time": "when", "value": "bid", "load": {"usd": "cost"}}
MAPPED = budget(period="1h", columns=COLUMNS, output=KEEP)
ROWS = [
    {"when": at(minutes=i), "Customer": f'é,"{i}', "bid": 2, "cost": 3, "secret": "s"}
    for i in range(300)
]
KEPT = [{"when": row["when"], "customer": row["Customer"]} for row in ROWS]


def replayed(config, data):
    config = read_config(config)
    return replay_batches(config, read_log("log", io.BytesIO(data), config))


@pytest.mark.parametrize("kind", WRITERS)
def test_from_a_table_in_any_order(kind):
    shuffled = random.Random(0).sample(ROWS, len(ROWS))
    assert [one.request for one in replayed(MAPPED, WRITERS[kind](shuffled)).decisions] == KEPT


def test_in_the_library_and_through_play():
    config = read_config(MAPPED)
    allocator = Allocator(config)
    assert [allocator.decide(row).request for row in ROWS] == KEPT
    played = to_messages(read_log("log", io.BytesIO(jsonl(ROWS)), config), config, strict=False)
    runner = Runner(MAPPED).send([entry.message for entry in played], key="default")
    assert [one.request for one in runner.decisions] == KEPT


@pytest.mark.parametrize("bundle", [1, 40, 300])
def test_in_a_stream_where_requests_wait_and_workers_restart(bundle):
    config = budget(period="1h", output={"keep": ["tag.n", "time"]})
    log = [bid(3, at(minutes=i), key="k", seq=i, tag={"n": i, "secret": 1}) for i in range(300)]
    expected = replayed(config, jsonl(log)).decisions
    assert [one.request for one in expected] == [
        {"tag.n": i, "time": at(minutes=i)} for i in range(300)
    ]
    own = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(log), own)
    assert replayed(config, own.getvalue()).decisions == expected
    runner, log = Runner(config), [*log[:50], *log[51:90], log[50], *log[90:]]
    for first in range(0, len(log), bundle):
        (runner.restart() if first == 80 else runner).send(log[first : first + bundle])
    assert runner.decisions == expected


@pytest.mark.parametrize(
    ("value", "kept"),
    [(b"null", {}), (b"NaN", {"a": None}), (b'"\\ud800"', {"a": "?"}), (b"[1,{}]", {"a": [1, {}]})],
)
def test_an_odd_value_costs_no_answer(value, kept):
    text = b'{"key":"k","value":1,"load":{"usd":1},"a":%b}' % value
    config = budget(output={"keep": ["a"]})
    assert [one.request for one in Runner(config).send([text] * 2, key="k").decisions] == [kept] * 2


def test_a_name_that_the_log_lacks_is_not_passed_over():
    config = MAPPED | {"output": {"keep": ["custmer"]}}
    with pytest.raises(
        ConfigError, match=r"output.keep names 'custmer', .* did you mean 'Customer'"
    ):
        replayed(config, WRITERS["csv"](ROWS))
    with pytest.warns(ConfigWarning, match="names 'custmer', but no record"):
        replayed(config, jsonl(ROWS))
    with pytest.raises(ConfigError, match=r"output.keep: expected a list"):
        read_config(budget(output={"keep": "time"}))


def test_a_decision_too_large_for_its_topic_loses_its_longest_field():
    decision = Allocator(budget(output=KEEP)).decide(bid(1, when="x" * 2000, customer="c"))
    [(_, text)] = fitted([decision], Encoder("json", "decision"), 1000, "decisions")
    assert (json.loads(text)["request"], json.loads(text)["truncated"]) == ({"customer": "c"}, True)


@pytest.mark.parametrize("kind", ["jsonl", "csv", "avro", "parquet"])
def test_every_output_format_has_them(kind, tmp_path, cli):
    config, log, out = tmp_path / "config.toml", tmp_path / "log.jsonl", tmp_path / "out"
    config.write_text(
        'problem="welfare"\nhorizon=999\nresources.usd.limit=9\noutput.keep=["n","s"]'
    )
    log.write_bytes(jsonl(bid(1, key="k", n=i, s="text") for i in range(300)))
    cli("replay", log, "--config", config, "--output", out, "--output-format", kind)
    [path] = out.glob("decisions*")
    with path.open("rb") as file:
        found = {
            "jsonl": lambda: [json.loads(text)["request"] for text in file],
            "csv": lambda: [
                json.loads(row["request"]) for row in csv.DictReader(io.TextIOWrapper(file))
            ],
            "avro": lambda: [row["request"] for row in fastavro.reader(file)],
            "parquet": lambda: list(map(dict, pq.read_table(file)["request"].to_pylist())),
        }[kind]()
    typed = str if kind in ("avro", "parquet") else int
    assert found == [{"n": typed(i), "s": "text"} for i in range(300)]


def test_with_an_oracle_a_repeat_and_a_quote_in_a_pipeline():
    config = budget(completions={}, oracle={"object": f"{__name__}:cheapest"}, output=KEEP)
    job = bid(1, at(), id="a", key="k")
    log = [job, job, job | {"id": "b", "quote": True}, {"key": "k", "value": 1, "spec": {}}]
    log = [event | {"seq": seq, "customer": seq} for seq, event in enumerate(log)]
    decisions = allocate(config, beam.Create(log), BUNDLE_BASED)[0].decisions
    assert [(one.repeat, one.quote) for one in decisions[1:3]] == [(True, False), (False, True)]
    assert [one.request for one in decisions] == [{"customer": seq} for seq in range(4)]


def cheapest(_prices, _spec):
    return {"load": {"usd": 1}, "value": 1}

"""What a release stored opens whole in this one."""

import json
from pathlib import Path

import fastavro
import msgspec
import pytest

from shadowprice import Allocator
from shadowprice.formats.writers import STREAMS
from shadowprice.records import traces
from shadowprice.records.outputs import Decision, Rejected, Summary
from shadowprice.schemas import load_schema
from tests.support import ROOT, fixtures, mid_period
from tests.support.drive import Stream, jsonl, read_output
from tests.support.fixtures import SENT
from tests.support.runner import Runner

FOLDERS = sorted((ROOT / "tests/fixtures").glob("v*"))
STATES = [path for folder in FOLDERS for path in sorted(folder.glob("*.state"))]
each_version = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@pytest.mark.parametrize("saved", STATES, ids=lambda path: f"{path.stem}-{path.parent.name}")
def test_saved_state_carries_on_to_the_same_decisions(saved):
    folder, key = saved.parent, saved.stem
    stream = Stream(folder / "config.toml", key)
    stream.journal.extend(path.read_bytes() for path in folder.glob(f"{key}.journal"))
    stream.state = (folder / f"{key}.state").read_bytes()
    stream.reorder_bag.add((folder / f"{key}.shelf").read_bytes())
    log = map(json.loads, (folder / "requests.jsonl").read_bytes().splitlines()[:-1])
    stream.send(*(r for r in log if r["key"] == key and r["seq"] not in SENT))
    stored = [
        d for d in read_output(folder / "jsonl", "decisions") if d["key"] == key and d["seq"] > 20
    ]
    if stream.rules.engine.model.policy == "adaptive" and folder != FOLDERS[-1]:
        # A later release may decide better. `test_earlier_releases.py` checks what it keeps.
        assert [(d.seq, d.epoch) for d in stream.decisions] == [
            (d["seq"], d["epoch"]) for d in stored
        ]
        return
    assert [(d.generation, d.seq, d.epoch, d.option) for d in stream.decisions] == [
        (d.get("generation", 0), d["seq"], d["epoch"], d["option"]) for d in stored
    ]
    assert {d.origin for d in stream.decisions} == {None if folder.name == "v1" else "topic:1"}
    # In version 2, what an early release had used did not count until its request came.
    first = int((folder.name, key) == ("v2", "running"))
    for field in ("fraction", "price"):
        found = [getattr(decision, field) for decision in stream.decisions[first:]]
        assert found == pytest.approx([decision[field] for decision in stored[first:]], rel=1e-9)


def test_a_shards_journal_carries_on_to_the_same_decisions():
    folder = ROOT / "tests/fixtures/v3"
    runner = Runner(folder / "config.toml", shards=1)
    head, _, pages, _ = runner.storage["0"]
    head.write((folder / "shard.head").read_bytes())
    pages += map(Path.read_bytes, folder.glob("shard.page*"))
    log = map(json.loads, (folder / "requests.jsonl").read_bytes().splitlines()[:-1])
    runner.send([r for r in log if r["key"] in fixtures.KEYS and r["seq"] not in SENT])
    stored = {(d["key"], d["seq"]): d for d in read_output(folder / "jsonl", "decisions")}
    assert len(runner.decisions) == 7 * len(fixtures.KEYS)
    for decision in runner.decisions:
        own = stored[decision.key, decision.seq]
        assert (decision.option, decision.price) == (own["option"], pytest.approx(own["price"]))


def test_a_trace_names_the_events_that_its_key_took():
    _, steps = traces.from_header((ROOT / "tests/fixtures/v3/paper.trace").read_bytes())
    assert steps == [(traces.TAKE_ANEW, 0, 10), (traces.TAKE, 0, 19)]


@each_version
def test_waiting_events_keep_their_deadline_through_a_new_snapshot(folder):
    stream = Stream(folder / "config.toml", "paper")
    stream.state = (folder / "paper.state").read_bytes()
    stream.reorder_bag.add((folder / "paper.shelf").read_bytes())
    stream.state = stream.ledger().snapshot()
    # A savepoint has the key's timer too. To go off early does no harm.
    stream.alarm = 0.0
    assert stream.wait_until(29).seqs == []
    assert [(d.seq, d.skipped) for d in stream.wait_until(30).decisions] == [(23, 2), (24, 0)]


@each_version
@pytest.mark.parametrize(
    ("stream", "kind"), list(zip(STREAMS, (Decision, Summary, Rejected), strict=True))
)
def test_outputs_open_with_todays_schemas(folder, stream, kind):
    from_avro = []
    for path in sorted(folder.glob(f"avro/{stream}*")):
        with path.open("rb") as file:
            from_avro += fastavro.reader(file, load_schema(STREAMS[stream]))
    records = [
        msgspec.convert(r, list[kind]) for r in (from_avro, read_output(folder / "jsonl", stream))
    ]
    assert records[0]
    assert sorted(map(repr, records[0])) == sorted(map(repr, records[1]))


each_release = pytest.mark.parametrize(
    "release", sorted(ROOT.glob("tests/fixtures/mid-period/*")), ids=lambda path: path.name
)


def later_bids(key):
    sizes = {"02T12": 31, "02T13": 30, "02T14": 1, "01T12": 1}
    return [mid_period.bid(key, 3 + i, usd, time) for i, (time, usd) in enumerate(sizes.items())]


@each_release
@pytest.mark.parametrize("key", mid_period.KEYS)
def test_a_snapshot_opens_in_mid_period_with_its_spend(release, key):
    allocator = Allocator(
        release / "config.toml", key, state=(release / f"{key}.state").read_bytes()
    )
    assert (allocator.summary().remaining, allocator.summary().epoch) == ({"usd": 30}, 1)
    assert [allocator.decide(bid).fraction for bid in later_bids(key)] == [0, 1, 0, 0]


@each_release
def test_exported_state_opens_in_mid_period_with_its_spend(release, cli):
    log = [bid for key in mid_period.KEYS for bid in mid_period.log_of(key) + later_bids(key)]
    Path("log").write_bytes(jsonl(log))
    flags = f"--config={release}/config.toml", f"--initial-state={release}/exported"
    assert cli("replay", "log", *flags, "--output=out").status == 0
    assert [d["fraction"] for d in read_output(Path("out"), "decisions")] == [0, 1, 0, 0] * 2
    assert [r["reason"] for r in read_output(Path("out"), "rejected")] == ["duplicate"] * 6


@pytest.mark.parametrize(
    "saved", [path for path in STATES if path.parent == FOLDERS[-1]], ids=lambda path: path.stem
)
def test_todays_format_is_that_of_the_latest_fixtures(saved):
    """Two fields that changed places would be read and saved again unnoticed."""
    found = fixtures.stream_of(saved.parent / "config.toml", saved.stem)
    ours, theirs = (msgspec.msgpack.decode(data[7:]) for data in (found.state, saved.read_bytes()))
    assert list(ours) == list(theirs)
    # The others hold prices, which depend on the policy and the machine.
    assert [ours[name] for name in ("order", "accounts")] == [
        theirs[name] for name in ("order", "accounts")
    ]
    assert found.reorder_bag == [saved.with_suffix(".shelf").read_bytes()]

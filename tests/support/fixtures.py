"""Writes a fixture of every stored format: `python -m tests.support.fixtures FOLDER`.

Run it into a new folder when a format's version goes up. A released folder is never changed.
"""

import json
import sys
from pathlib import Path

from shadowprice.cli.main import main
from shadowprice.ledger.feed import Feed
from tests.support.drive import Stream, jsonl
from tests.support.models import random_requests
from tests.support.runner import Runner

CONFIG = """\
problem = "balance"
horizon = 16
cost = { kind = "norm", p = 4 }
resources = { a = {}, b = { max_load = 3 }, c = {}, d = { max_load = 2 }, e = { capacity = 2 } }
state = { expire_idle = "1h" }

[keys.paper]
policy = "ssftrl"

[keys.running]
completions = { expire = "1h" }

[keys.budget]
problem = "welfare"
policy = "greedy"
period = "1h"
cost = { kind = "power", p = 2 }
completions = { expire = "1m", on_expire = "charge" }
resources = { a.limit = 2, b = { limit = 1, window = "30s" }, c = { limit = 3, period = "never" } }

[keys.market]
problem = "welfare"
cost = { kind = "polynomial", terms = [{ resources = ["a", "b", "c", "d", "e"], p = 2 }] }
"""
KEYS = {"cluster": "balance", "paper": "balance", "market": "welfare", "running": "balance"}
KEYS["budget"] = "welfare"
# The state is saved in the second epoch, with these seqs decided or waiting.
SENT = [*range(21), 23, 24]


def stream_of(config, key):
    """The key as it is saved, from the log beside the config."""
    lines = config.with_name("requests.jsonl").read_bytes().splitlines()[:-1]
    own = [line for line in lines if json.loads(line)["key"] == key]
    return Stream(config, key, Feed(stable_positions=True)).send(*(own[seq] for seq in SENT))


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    config, log = folder / "config.toml", folder / "requests.jsonl"
    config.write_text(CONFIG)
    logs = {key: random_requests(key, 28, problem, key, 2) for key, problem in KEYS.items()}
    logs["cluster"] = [
        request | {"generation": 1_772_366_401_000_000} for request in logs["cluster"]
    ]
    for seq, job in enumerate(logs["running"]):
        job |= {"time": 1e9 + 10 * seq + 1e9 * (seq == 20), "duration": 35 + 100 * (seq % 2)}
    for seq, bid in enumerate(logs["budget"]):
        bid["time"] = 1e9 + 60 * seq
    logs["running"][19] = {"key": "running", "seq": 19, "release": "r22", "used": {"a": 1}}
    # A key with two counts, so that outputs have an origin.
    seqs = [None, None, None, 0, 1, 2]
    logs["renumbered"] = [{"key": "renumbered", "seq": seq, "load": {"a": 1}} for seq in seqs]
    log.write_bytes(jsonl([*(request for own in logs.values() for request in own), b"{oops"]))
    for key in KEYS:
        stream = stream_of(config, key)
        (folder / f"{key}.state").write_bytes(stream.state)
        if stream.journal:
            (folder / f"{key}.journal").write_bytes(*stream.journal)
        (folder / f"{key}.shelf").write_bytes(*stream.reorder_bag)
    runner = Runner(config, shards=1)
    for seqs in (SENT[:10], SENT[10:]):
        runner.send([logs[key][seq] for key in KEYS for seq in seqs])
    [first_trace, *_] = (trace for key, trace in runner.traces if key == b"paper")
    (folder / "paper.trace").write_bytes(first_trace)
    head, _, pages, _ = runner.storage["0"]
    (folder / "shard.head").write_bytes(head.read())
    for number, page in enumerate(pages):
        (folder / f"shard.page{number}").write_bytes(page)
    for name in ("jsonl", "avro"):
        words = [log, "--config", config, "--output", folder / name, "--output-format", name]
        main(["replay", *map(str, words), "--overwrite"])


if __name__ == "__main__":
    write(Path(sys.argv[1]))

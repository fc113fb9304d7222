"""The fast lane gives what the ledger would, under a period, limits and jobs, on rough input."""

import random
from collections import Counter
from unittest import mock

import pytest

from shadowprice import Allocator
from shadowprice.beam.stream import keys as live_keys
from shadowprice.beam.stream import lanes
from shadowprice.ledger import menu_batch
from shadowprice.ledger.fast_lane import FastLane
from tests.support.drive import library, replay
from tests.support.runner import Runner

MACHINES = {name: {"cpu": {"limit": 12}} for name in "abc"}
BALANCE = {"problem": "balance", "cost": {"kind": "norm", "p": 4}, "machines": MACHINES}
WELFARE = {"problem": "welfare", "machines": MACHINES, "completions": False}
LIMITS = {"team": {"limit": 40, "window": "5m"}, "month": {"limit": 900, "period": "1d"}}
JOBS = {"completions": {"expire": "10m", "on_expire": "charge"}}
CONFIGS = {
    "no times": BALANCE
    | {"horizon": 70, "completions": False, "machines": {"a": {"cpu": 1}, "b": {"cpu": 2}}},
    "period": BALANCE | {"period": "1h", "completions": False},
    "jobs": BALANCE | JOBS | {"horizon": 70},
    "budgets": WELFARE | {"period": "1h", "resources": LIMITS},
    "all": WELFARE | JOBS | {"period": "1h", "resources": LIMITS},
}


def rough_log(rng, config, key, count, *, numbered=True):
    """Mostly usual requests. Some are late, wrong, repeated, quotes, or for several machines."""
    time = 1.8e9
    for seq in range(count):
        time += rng.expovariate(1 / 40) + 5000 * (rng.random() < 0.005)
        event = {"id": f"j{seq}", "demand": {"cpu": rng.randint(1, 5)}, "value": rng.uniform(1, 9)}
        event["duration"] = rng.choice([None, 0, 90, 400])
        if "resources" in config:
            event["load"] = {"team": 3, "month": 1}
        if config["completions"] and rng.random() < 0.25:
            used = rng.choice([None, {"cpu": 1}])
            event = {"release": f"j{seq - rng.randint(-2, 9)}", "used": used}
        event["time"] = time
        odd = [{"time": None}, {"time": time - 4000}, {"time": time + 1e6}]
        if "demand" in event:
            odd += [{"id": f"j{seq - 1}"}, {"id": None}, {"quote": True}, {"machine_count": 2}]
            odd += [{"max_share": 0.5}, {"demand": {"gpu": 1}}]
        if rng.random() < 0.1:
            event |= rng.choice(odd)
        if rng.random() < 0.01:
            event = {"change": {"action": rng.choice(["drain", "resume"]), "machine": "a"}}
        yield {"key": key, "seq": seq if numbered else None} | event


def by_key(records):
    return sorted(records, key=lambda record: record.key)


@pytest.fixture
def taken(monkeypatch):
    """Counts the events that fast lanes take."""
    counted, take = Counter(), FastLane.take

    def counting(lane, prepared, first, end, decisions):
        stop = take(lane, prepared, first, end, decisions)
        counted["events"] += stop - first
        return stop

    monkeypatch.setattr(FastLane, "take", counting)
    return counted


def streamed(config, seed, *, in_order):
    rng, runner, now = random.Random(seed), Runner(config, shards=2), 0.0
    logs = [list(rough_log(rng, config, key, 200, numbered=key != "c")) for key in "abc"]
    log = [event for events in zip(*logs, strict=True) for event in events]
    left = log.copy()
    while left:
        part = left[: rng.choice([1, 3, 10, 40])]
        del left[: len(part)]
        if not in_order and rng.random() < 0.1:
            odd = rng.choice(part)
            part = rng.choice(
                [part[::-1], part[1:], [*part, odd], [*part, odd | {"generation": 1}]]
            )
        now += rng.choice([0.1, 0.1, 7])
        runner.wait_until(now).send(part, now, partition=int(not in_order and rng.random() < 0.05))
        if rng.random() < 0.1:
            runner.restart()
    return log, runner.wait_until(now + 100)


@pytest.mark.parametrize("name", CONFIGS)
@pytest.mark.parametrize("seed", range(4))
def test_a_stream_gives_the_same_records_with_and_without_it(name, seed, taken, monkeypatch):
    config = CONFIGS[name] | {"summaries": {"every": 50}, "order": {"max_wait": "2s"}}
    if seed >= 2:
        monkeypatch.setattr(menu_batch, "_MENU_LOADS", 20)
    log, fast = streamed(config, seed, in_order=seed % 2)
    assert taken.pop("events") > 100
    with (
        mock.patch.object(lanes, "_FEW_EVENTS", 0),
        mock.patch.object(live_keys, "_FEW_MESSAGES", 0),
    ):
        _, slow = streamed(config, seed, in_order=seed % 2)
    assert not taken
    assert by_key(fast.decisions) == by_key(slow.decisions)
    assert by_key(fast.summaries) == by_key(slow.summaries)
    assert by_key(fast.rejected) == by_key(slow.rejected)
    if seed % 2:
        numbered = [event for event in log if event["key"] != "c"]
        expected = replay(config, numbered).decisions
        assert by_key(fast.decisions)[: len(expected)] == expected


@pytest.mark.parametrize("name", CONFIGS)
@pytest.mark.parametrize("seed", range(3))
def test_the_library_gives_the_same_with_and_without_it(name, seed, taken):
    config = CONFIGS[name]
    log = list(rough_log(random.Random(seed), config, "k", 400))
    fast = library(config, log)
    assert taken.pop("events") > 250
    with mock.patch.object(Allocator, "_try_shortcut", return_value=None):
        assert library(config, log) == fast
    assert fast[0] == replay(config, log).decisions


def test_the_library_stays_in_it_with_thousands_of_budgets(taken):
    resources = {f"b{i}": {"limit": 5} for i in range(6000)}
    allocator = Allocator({"problem": "welfare", "period": "1d", "resources": resources})
    for name in [*resources] * 2:
        allocator.decide({"load": {name: 1}, "value": 1, "time": 1.8e9})
    assert taken["events"] > 11_950

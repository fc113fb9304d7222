"""The ledger's loop, the small keys and the fast lane agree on what an ordinary request is."""

from unittest import mock

import numpy as np
import pytest

from shadowprice.fastpath.small_keys import split_small_keys
from shadowprice.formats.packing import Batch, group
from shadowprice.ledger import ordinary
from shadowprice.ledger.fast_lane import prepare
from shadowprice.ledger.menu_batch import menu_batches, validate
from shadowprice.ledger.processor import EventProcessor
from tests.support.drive import Stream, line
from tests.support.models import fields

REQUEST = {"load": {"a": 1}}
FIRST = REQUEST | {"time": 1.8e9}
WAYS = ("definition", "ledger", "small keys", "fast lane")


def ways_that_take(config, body):
    """Which of WAYS treat an event as ordinary, when it follows two ordinary requests."""
    log = [{"key": "k", "seq": seq, **body} for seq, body in enumerate([FIRST, FIRST, body])]
    texts = list(map(line, log))
    _, keyed = group(Batch("log", range(3), texts, texts))
    stream = Stream(config).send(*log[:2])
    rules = stream.rules

    _, findings = validate(rules.engine.catalog, keyed.block)
    defined = ordinary.ordinary_requests(rules, keyed.block.events, findings)[2]
    small, _ = split_small_keys(rules, keyed, np.ones(1, bool))
    ledger, decisions = stream.ledger(), []
    [last] = menu_batches(rules.engine.catalog, keyed.block[2:])
    assert ledger.has_fast_lane()
    ledger.on_usual(*prepare(rules, last), 0, 1, 0.0, decisions)
    watched = {"autospec": True, "side_effect": EventProcessor._process_one}
    with mock.patch.object(EventProcessor, "_process_one", **watched) as by_itself:
        stream.send(log[2])
    taken = defined, not by_itself.called, small.keys, decisions
    return tuple(way for way, took in zip(WAYS, taken, strict=True) if took)


@pytest.mark.parametrize(
    "body",
    [
        REQUEST,
        REQUEST | {"id": "x", "time": 1.8e9},
        {"options": [{"load": {"a": 1}}, {"load": {"b": 1}}], "max_share": 0.5},
    ],
)
def test_all_take_an_ordinary_request(body):
    assert ways_that_take(fields(), body) == WAYS


@pytest.mark.parametrize(
    "body",
    [
        REQUEST | {"quote": True},
        {"load": {"nowhere": 1}},
        {"load": 5},
        {"demand": {"cpu": 1}},
        {"spec": {}},
        {"release": "x"},
        {"change": {"action": "drain", "resource": "a"}},
    ],
)
def test_none_takes_any_other_event(body):
    assert ways_that_take(fields(), body) == ()


@pytest.mark.parametrize("more", [{"completions": {}}, {"period": "1d"}])
def test_a_request_whose_time_matters_is_not_plain_and_yet_fast(more):
    assert ways_that_take(fields(**more), REQUEST | {"time": 1.8e9}) == ("ledger", "fast lane")


def test_all_follow_a_change_to_the_definition(monkeypatch):
    monkeypatch.setattr(ordinary, "is_ordinary", lambda events, _: events["seq"] < 2)
    monkeypatch.setattr(ordinary, "has_ordinary_requests", lambda _: False)
    assert ways_that_take(fields(), REQUEST) == ()


def test_only_the_ledger_takes_one_that_gives_a_summary():
    assert ways_that_take(fields(summaries={"every": 3}), REQUEST) == ("definition", "ledger")

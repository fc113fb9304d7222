"""What a server makes of posted events, and of what the topics show. Real topics are in `live`."""

import json
from unittest import mock

import pytest
from openapi_spec_validator import validate

from shadowprice import Allocator, RequestError
from shadowprice.formats.columns.mapping import Mapper
from shadowprice.formats.lists import read_config
from shadowprice.formats.packing import Batch
from shadowprice.records.outputs import reject
from shadowprice.serve import calls as module
from shadowprice.serve.access import ADMIN_TOKEN, TOKEN, Access
from shadowprice.serve.calls import Calls, Place
from shadowprice.serve.events import EventReader
from shadowprice.serve.openapi import description
from tests.support.budgets import bid, budget
from tests.support.drive import line, replay_batches

COLUMNS = {"key": "customer", "id": "call", "value": "worth", "load": {"usd": "cost"}}
MAPPED = budget(columns=COLUMNS | {"charge": {"usd": "refund"}}, output={"keep": ["model"]})


def read(event, config=None):
    return EventReader(config and read_config(config)).read(line(event))


def posted(**fields):
    return read(bid(1, key="k", id="a") | fields).posted


def decisions(count):
    allocator = Allocator(budget(), "k")
    return [allocator.decide(bid(1, id="a")) for _ in range(count)]


def test_a_retry_is_the_same_event_however_it_is_written():
    assert read(b'{"load":{"usd":1}, "value":1, "id":"a", "key":"k", "x":1}').posted == posted()
    assert len({posted(), posted(value=2), posted(time=1e9), posted(quote=True), posted(id=7)}) == 5
    assert posted(id=None) != posted(id=None)
    assert posted(id=None, seq=3) == posted(id=None, seq=3)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (b"{oops", "bad_syntax"),
        (b"[1]", "bad_type"),
        (b'{"load":{}}', "missing_field"),
        (b'{"key":"","load":{}}', "bad_field"),
        (b'{"key":"\\ud800","load":{}}', "bad_field"),
        (b'{"key":"k","change":{"action":"melt"}}', "bad_field"),
        (b'{"key":"k","load":' + b"[" * 9999 + b"]" * 9999 + b"}", "too_large"),
    ],
    ids=lambda own: own[:30],
)
def test_what_cannot_be_sent_is_refused_by_name(body, reason):
    with pytest.raises(RequestError) as refused:
        read(body)
    assert refused.value.reason == reason


def test_a_callers_own_fields_are_mapped_and_kept():
    event = read({"customer": "k", "call": 7, "worth": 2, "cost": 1, "model": "m"}, MAPPED)
    config, texts = read_config(MAPPED), [event.text]
    batch = Mapper(config).map_batch(Batch("t", [0], texts, texts))
    [decision] = replay_batches(config, [batch]).decisions
    assert (decision.key, decision.id, decision.request) == ("k", "7", {"model": "m"})


@pytest.mark.parametrize("config", [None, MAPPED])
@pytest.mark.parametrize("more", [{}, bid(1), {"release": "a"}, {"charge": {"usd": -5}}])
def test_a_charge_never_passes_for_a_request(config, more):
    try:
        event = read({"key": "k", "customer": "k", "refund": -5} | more, config)
    except RequestError:
        return
    seen = json.loads(Mapper(read_config(MAPPED)).to_request(event.text))
    assert event.is_privileged == ("charge" in seen)


def test_each_use_of_an_id_gets_its_own_answer_though_the_job_repeats_itself():
    calls, (first, second) = Calls(), decisions(2)
    seen = []
    for offset, value in enumerate((1, -1, 2)):
        calls.on_request(posted(value=value), Place("t/0", offset))
        seen.append(calls.find(posted()))
    assert calls.on_rejected(bad := reject("bad_field", "", "t/0", 1, b""))
    for decision in (first, first, second):
        assert calls.on_decision(decision)
    assert [call.answer for call in seen] == [first, bad, second]
    assert not calls.awaits(b"k")


def test_a_decision_may_be_read_before_this_servers_own_event():
    calls = Calls()
    call = calls.open(posted())
    calls.on_decision(*decisions(1))
    calls.on_request(posted(), Place("t/0", 0))
    assert (calls.find(posted()), calls.awaits(b"k"), call.is_over()) == (call, False, False)


def test_a_release_frees_the_id():
    calls = Calls()
    calls.on_request(posted(), Place("t/0", 0))
    calls.on_decision(*decisions(1))
    calls.on_request(read({"key": "k", "release": "a"}).posted, Place("t/0", 1))
    assert calls.find(posted()).is_over()


def test_only_the_latest_calls_are_remembered():
    calls = Calls()
    with mock.patch.object(module, "MOST_CALLS", 3):
        for i in range(9):
            calls.on_request(posted(id=str(i), key=f"k{i}"), Place("t/0", i))
    assert [i for i in range(9) if calls.awaits(b"k%d" % i)] == [6, 7, 8]
    assert not calls.on_rejected(reject("bad_field", "", "t/0", 0, b""))


@pytest.mark.parametrize(
    ("tokens", "given", "rights"),
    [
        ((None, None), "", (True, True)),
        ((None, "admin"), "", (True, False)),
        (("plain", None), "Bearer plain", (True, False)),
        (("plain", "admin"), "", (False, False)),
        (("plain", "admin"), "Basic plain", (False, False)),
        (("plain", "admin"), "Bearer pl\udcffain", (False, False)),
        (("plain", "admin"), "bearer plain", (True, False)),
        (("plain", "admin"), "Bearer admin", (True, True)),
    ],
)
def test_changes_need_a_token_of_their_own(tokens, given, rights):
    assert (Access(*tokens).admits(given), Access(*tokens).is_admin(given)) == rights


@pytest.mark.parametrize(
    ("listen", "tokens", "cause"),
    [
        ("0.0.0.0:0", {}, "0.0.0.0 is not loopback, so set $SHADOWPRICE_TOKEN"),
        ("[::]:0", {ADMIN_TOKEN: "a" * 16}, ":: is not loopback"),
        ("0", {TOKEN: ""}, "at least 16 characters"),
        ("0", {TOKEN: "a" * 16, ADMIN_TOKEN: "a" * 16}, "must differ"),
    ],
)
def test_it_does_not_start_unguarded(listen, tokens, cause, monkeypatch, cli):
    for name, token in tokens.items():
        monkeypatch.setenv(name, token)
    assert cause in cli("serve", "--listen", listen).err


def test_the_description_is_valid_openapi():
    validate(description())
    assert "fraction" in description()["components"]["schemas"]["Decision"]["required"]

"""A shard's state: written as changes, bounded, restored whole, and opened from old releases."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shadowprice import StateError
from shadowprice.beam.elements import CHECK
from shadowprice.beam.stream import cache, journal
from shadowprice.ledger.patches import patch_between, patched
from tests.ledger.test_fast_lane import CONFIGS, by_key, rough_log
from tests.support import ROOT
from tests.support.drive import Stream, replay
from tests.support.models import fields, random_requests
from tests.support.runner import Runner

CONFIG = fields(horizon=10_000, summaries={"quiet": "never"})


def turns(keys, rounds):
    """For each round, one request of every key."""
    requests = random_requests(0, rounds)
    return [[request | {"key": f"k{i:04}"} for i in range(keys)] for request in requests]


def written_by(runner, requests):
    before = runner.stored_bytes()
    return runner.send(requests).stored_bytes() - before


@given(old=st.binary(max_size=300), new=st.binary(max_size=300), same=st.binary(max_size=200))
def test_a_patch_gives_the_new_bytes(old, new, same):
    for before, after in [(old, new), (same + old, same + new), (old, bytes(len(same)) + new)]:
        assert patched(before, patch_between(before, after)) == after


def test_a_step_writes_no_more_with_many_keys_in_its_shard():
    sizes = []
    for keys in (1, 500):
        runner, (first, second) = Runner(CONFIG, shards=1), turns(keys, 2)
        sizes.append(written_by(runner.send(first), second[:1]))
    assert sizes[1] < sizes[0] + 20 < 1000


def test_a_step_writes_little_for_a_key_with_many_budgets_and_ids():
    resources = {f"b{i}": {"limit": 500} for i in range(2000)}
    runner = Runner({"problem": "welfare", "period": "1d", "resources": resources})
    bid = {"key": "k", "value": 1, "time": 1.8e9}
    bids = [bid | {"seq": i, "id": i, "load": {f"b{i % 2000}": 1}} for i in range(2002)]
    runner.send(bids[:2000]).send(bids[2000:2001])
    assert 0 < written_by(runner, bids[2001:]) < 1500


def test_the_journal_stays_bounded_and_no_page_passes_its_limit(monkeypatch):
    monkeypatch.setattr(journal, "PAGE_BYTES", 1000)
    runner, rounds, sizes = Runner(CONFIG, shards=1), turns(100, 60), []
    for i, requests in enumerate(rounds):
        sizes.append(runner.send(requests).stored_bytes())
        pages = runner.storage["0"][2]
        assert max(map(len, pages)) <= 1008
        if i % 7 == 0:
            pages.reverse()
            runner.restart()
    assert max(sizes[40:]) < 1.5 * max(sizes[20:40])
    assert by_key(runner.decisions) == replay(CONFIG, sum(rounds, [])).decisions  # noqa: RUF017


@pytest.mark.parametrize("room", [0, 200_000, 1 << 30])
def test_a_restore_gives_the_same_answers_again_with_any_room_in_memory(room, monkeypatch):
    monkeypatch.setattr(cache, "CACHE", cache.ShardCache(room))
    config, rng = CONFIGS["all"], random.Random(0)
    logs = [list(rough_log(rng, config, f"k{i:02}", 40)) for i in range(30)]
    log = [event for events in zip(*logs, strict=True) for event in events]
    runner = Runner(config, shards=3)
    for first in range(0, len(log), 100):
        # The second half waits for the first.
        early, late = log[first + 50 : first + 100], log[first : first + 50]
        checkpoint, before = runner.send(early).checkpoint(), len(runner.decisions)
        lost = runner.send(late).decisions[before:]
        runner.restore(checkpoint)
        del runner.decisions[before:]
        assert by_key(runner.send(late).decisions[before:]) == by_key(lost)
    assert by_key(runner.decisions) == replay(config, log).decisions


def test_keys_that_are_not_in_use_are_closed_to_stay_in_the_room(monkeypatch):
    monkeypatch.setattr(cache, "CACHE", cache.ShardCache(300_000))
    runner, [requests] = Runner(CONFIG, shards=1), turns(400, 1)
    for request in requests:
        runner.send([request])
    shard = cache.CACHE.take(runner.step._step.id, "0", runner.storage["0"][0].read())
    assert 200_000 < shard.weight < 330_000
    assert (shard.keys["k0000"].ledger, bool(shard.keys["k0399"].ledger)) == (None, True)


def test_each_key_has_its_own_deadlines_across_a_restart():
    runner = Runner(fields(summaries={"quiet": "10s"}, order={"max_wait": "30s"}), shards=1)
    first, _, third = turns(3, 3)
    runner.send(first[:1], at=0).send([first[1], third[1]], at=5).send(first[2:], at=8).restart()
    due = {9: [], 10: ["k0000"], 17: ["k0001"], 34: ["k0002"], 45: ["k0001"]}
    for now, keys in due.items():
        runner.summaries.clear()
        assert [summary.key for summary in runner.wait_until(now).summaries] == keys
    assert (runner.decisions[-1].key, runner.decisions[-1].skipped) == ("k0001", 1)


def test_nothing_is_left_of_a_shard_whose_keys_have_expired():
    runner = Runner(fields(state={"expire_idle": "1m"}), shards=2).send(*turns(20, 1))
    assert runner.stored_bytes()
    assert runner.wait_until(61).stored_bytes() == 0


def test_a_check_refuses_an_edit_before_any_event_and_changes_nothing():
    runner = Runner(CONFIG, shards=1).send(*turns(50, 1))
    before = runner.checkpoint()

    def check(**more):
        step = runner.restart(CONFIG | more).step
        assert not list(step.process(("0", CHECK), 0, *runner.storage["0"]))
        step.finish_bundle()

    check(horizon=5)
    assert runner.checkpoint() == before
    with pytest.raises(StateError, match="key 'k0049' does not fit the config: horizon"):
        check(keys={"k0049": {"horizon": 5, "state": {"on_change": "refuse"}}})


def earlier(runner, key, state, shelf=(), jobs=(), alarm=None):
    """Put in place what an earlier release stored for a key."""
    head, waiting, pages, timers = runner.storage[key]
    head.write(state)
    waiting += shelf
    pages += jobs
    timers |= {"": alarm} if alarm else {}


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_earlier_releases_keys_go_on_with_their_waiting_events_and_timers(version):
    folder = ROOT / "tests/fixtures" / version
    runner = Runner(folder / "config.toml", shards=0)
    for path in sorted(folder.glob("*.state")):
        bags = [
            [one.read_bytes() for one in folder.glob(f"{path.stem}.{end}")]
            for end in ("shelf", "journal")
        ]
        alone = Stream(folder / "config.toml", path.stem, runner.step._step.feed)
        alone.state, alone.reorder_bag[:], alone.journal[:] = path.read_bytes(), *bags
        earlier(runner, path.stem, path.read_bytes(), *bags, alarm=10)
        runner.wait_until(10).restart().wait_until(100)
        decisions = [decision for decision in runner.decisions if decision.key == path.stem]
        assert decisions == alone.wait_until(100).decisions
        assert len(decisions) == 2
        assert journal.is_head(runner.storage[path.stem][0].read())
        assert not runner.storage[path.stem][1]


def test_a_damaged_key_is_refused_by_name_and_the_others_of_its_shard_go_on():
    runner, rounds = Runner(CONFIG, shards=1), turns(2, 3)
    runner.send(rounds[0])
    head, _, pages, _ = runner.storage["0"]
    damage = "k0000", 4, patch_between(b"", b"Sp\3\0\0\0\0 no snapshot"), 0, [], 0, [], b""
    head.write(journal.append(pages, journal.read("0", head.read(), pages)[0], [damage]).to_bytes())
    runner.send(rounds[1]).wait_until(100).restart().send(rounds[2])
    assert [decision.key for decision in runner.decisions] == ["k0000", *["k0001"] * 3]
    assert runner.reasons == ["bad_state"] * 2
    assert "key 'k0000' is damaged" in runner.rejected[0].detail


def test_a_journal_that_has_lost_a_page_is_refused():
    runner, rounds = Runner(CONFIG, shards=1), turns(2, 3)
    runner.send(rounds[0]).send(rounds[1]).storage["0"][2].pop()
    with pytest.raises(StateError, match="shard '0' is damaged"):
        runner.restart().send(rounds[2])

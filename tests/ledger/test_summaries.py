import pytest

from shadowprice import Allocator
from shadowprice.ledger.feed import Feed
from tests.support.budgets import at, bid, budget
from tests.support.drive import Stream, replay
from tests.support.models import fields, random_requests
from tests.support.runner import Runner

R = random_requests(0, 40)


def triggers(run):
    return [(s.trigger, s.epoch, s.requests, s.closed) for s in run.summaries]


def test_an_epoch_closes_once_and_the_next_starts_from_zero():
    run = replay(
        fields(horizon=20, summaries={"every": 10}),
        R[:20] + [r | {"seq": r["seq"] + 20} for r in R[:20]],
    )
    assert triggers(run) == [
        ("count", 0, 10, False),
        ("horizon", 0, 20, True),
        ("count", 1, 10, False),
        ("horizon", 1, 20, True),
    ]
    assert [summary.next_seq for summary in run.summaries] == [10, 20, 30, 40]


def test_the_paper_forgets_an_epoch_when_it_ends():
    twice = R[:20] + [request | {"seq": request["seq"] + 20} for request in R[:20]]
    first, second = replay(fields(horizon=20, policy="ssftrl"), twice).summaries
    assert first.load == second.load


def test_a_quiet_key_is_reported_once():
    stream = Stream(fields(summaries={"quiet": "10s"})).send(*R[:3], at=5)
    assert triggers(stream.wait_until(14)) == []
    assert triggers(stream.wait_until(1e9)) == [("quiet", 0, 3, False)]


def test_no_quiet_summary_repeats_a_counted_one():
    stream = Stream(fields(summaries={"every": 3})).send(*R[:3]).wait_until(1e9)
    assert triggers(stream) == [("count", 0, 3, False)]


def test_an_idle_key_expires_with_nothing_left_behind():
    config = fields(state={"expire_idle": "20s"}, order={"max_wait": "never"})
    stream = (
        Stream(config, feed=Feed(stable_positions=True))
        .send(R[0], R[2], at=0)
        .wait_until(9)
        .send(R[4], at=9)
    )
    assert stream.wait_until(28).state
    assert (stream.wait_until(29).state, stream.reorder_bag, stream.seqs) == (None, [], [0, 2, 4])
    assert triggers(stream)[-1] == ("expired", 0, 3, True)


def test_a_request_above_max_load_is_decided_and_counted():
    run = replay(fields(), [{"key": "k", "load": {"a": size}} for size in (1, 1.5)])
    assert (run.summaries[0].oversized, run.summaries[0].load["a"]) == (1, 2.5)


def test_a_cost_that_overflows_is_null_and_stops_nothing():
    config = fields() | {"cost": {"kind": "power", "p": 60}}
    run = replay(config, [{"key": "k", "load": {"a": 1e30}}] * 3)
    assert (run.seqs, run.summaries[0].cost, run.decisions[2].price) == ([0, 1, 2], None, None)


@pytest.mark.parametrize("more", [{"horizon": 25}, {"period": "1h"}])
def test_the_library_gives_the_summaries_of_a_stream(more):
    config, found = budget(30, summaries={"every": 10}, **more), []
    change = {"action": "set", "resource": "usd", "limit": 40}
    log = [bid(1, at(minutes=2 * i), key="k", seq=i) for i in range(100)]
    log[55] = {"key": "k", "seq": 55, "change": change}
    allocator = Allocator(config, "k", on_summary=found.append)
    for event in log:
        allocator.change(change) if "change" in event else allocator.decide(event)
    runner = Runner(config)
    for event in log:
        runner.send([event])
    assert found == runner.summaries
    assert {one.trigger for one in found} == {"count", "change", *more}

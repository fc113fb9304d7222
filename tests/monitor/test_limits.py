"""What is left of each limit, and why requests were declined."""

from shadowprice.monitor.display.piped import lines
from shadowprice.monitor.prometheus import Metrics
from shadowprice.monitor.series import MOST_LABELLED
from tests.monitor.outputs import decision, feed, feed_all, new_tally, scrape, summary
from tests.support.budgets import at, bid
from tests.support.drive import Stream

BUDGET = {"problem": "welfare", "policy": "greedy", "period": "1d", "whole": True}
BUDGET["resources"] = {"usd": {"limit": 25}}


def test_a_jobs_room_and_declines_are_shown_and_exported():
    bids = [bid(10, at(minutes=seq), key="k", seq=seq) for seq in range(5)]
    job = Stream(BUDGET).send(*bids).wait_until(100)
    tally = feed_all(new_tally(), job)
    found, usd = scrape(Metrics(tally)), (("key", "k"), ("resource", "usd"))
    names = ("limit", "limit_remaining", "declined_by_limit_total")
    assert [found[f"shadowprice_{name}"] for name in names] == [{usd: 25}, {usd: 5}, {usd: 3}]
    assert found["shadowprice_limit_end_timestamp_seconds"][usd] % 86_400 == 0
    assert found["shadowprice_declined_by_reason_total"] == {(("key", "k"), ("reason", "limit")): 3}
    assert {
        'limit key="k" resource="usd" limit=25.0 remaining=5.0',
        'declined key="k" reason="limit" count=3',
        'binding key="k" resource="usd" count=3',
    } <= set(lines(tally, 0))


def test_the_fullest_of_many_limits_are_kept_across_parts():
    limits = [{f"b{i}": 100 for i in range(part, 2000, 2)} for part in (0, 1)]
    parts = [
        summary(
            part=i,
            parts=2,
            limits=own,
            remaining={name: 1 if name == "b1777" else 90 for name in own},
        )
        for i, own in enumerate(limits)
    ]
    kept = feed(new_tally(), summaries=parts).keys["k"].resources.limits
    assert (len(kept), kept[0].name) == (32, "b1777")


def test_a_key_that_fills_up_takes_a_label_and_no_count_falls():
    def left(name, room, seq):
        return summary(name, limits={"a": 100}, remaining={"a": room}, next_seq=seq)

    names = [f"k{i}" for i in range(2 * MOST_LABELLED)]
    tally = feed(
        new_tally(), decisions=map(decision, names), summaries=[left(n, 99, 1) for n in names]
    )
    metrics = Metrics(tally)
    before = scrape(metrics)["shadowprice_decided_total"]
    late = next(name for name in names if (("key", name),) not in before)
    feed(tally, summaries=[left(late, 5, 2)])
    after = scrape(metrics)
    assert after["shadowprice_limit_remaining"][("key", late), ("resource", "a")] == 5
    counts = after["shadowprice_decided_total"]
    assert len(counts) == len(before)
    assert all(counts[labels] >= before[labels] for labels in before.keys() & counts.keys())

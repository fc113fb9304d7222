"""The optimum keeps the same accounts as the policies."""

import io
from datetime import datetime

import pytest

from shadowprice.compare.comparison import compare
from shadowprice.compare.logs import Log
from shadowprice.config.load import read_config
from shadowprice.formats.logs import read_log
from tests.support.budgets import at, bid, budget
from tests.support.drive import jsonl

# Two days of four bids for 10 each, an hour apart, that are worth 1 to 8.
BIDS = [bid(10, at(i // 4, hours=i % 4), value=i + 1) for i in range(8)]


def compared(source, events):
    config = read_config(source)
    log = io.BytesIO(jsonl({"key": "k"} | event for event in events))
    return compare(Log(config, read_log("log", log, config)), ["greedy"])


@pytest.mark.parametrize(
    ("config", "first_come", "best"),
    [
        (budget(20, horizon=4), 1 + 2, 7 + 8),
        (budget(20, horizon=4, period="epoch"), 1 + 2 + 5 + 6, 3 + 4 + 7 + 8),
        (budget(20, horizon=3, own={"period": "1d"}), 1 + 2 + 5 + 6, 3 + 4 + 7 + 8),
        (budget(20, period="1d", own={"period": "1mo"}), 1 + 2, 7 + 8),
        (budget(10, own={"window": "2h"}), 1 + 3 + 5 + 7, 2 + 4 + 6 + 8),
        (budget(20, own={"until": datetime(2026, 3, 2, 1)}), 1 + 2, 4 + 5),
    ],
)
@pytest.mark.parametrize("settled", [False, True])
def test_it_spends_each_limit_once_in_its_own_period(config, first_come, best, settled):
    bids = [one | {"duration": 1, "used": {"usd": 10}} for one in BIDS] if settled else BIDS
    found = compared(config | ({"completions": {}} if settled else {}), bids)
    assert (found.policies["greedy"], found.optimum) == pytest.approx((first_come, best), rel=1e-3)


def test_a_lost_auction_earns_nothing_and_spends_nothing():
    events = []
    for i, one in enumerate(BIDS[:4]):
        lost = {"used": {"usd": 0}, "earned": 0} if i % 2 else {"used": {"usd": 10}}
        events += [one | {"id": str(i)}, {"release": str(i), "time": at(hours=i + 0.5)} | lost]
    found = compared(budget(10, period="1d", completions={}), events)
    assert (found.policies["greedy"], found.optimum) == pytest.approx((1, 3), rel=1e-3)

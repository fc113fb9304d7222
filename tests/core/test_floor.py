"""Each claim that `docs/policies.md` makes for welfare, on streams that are bred to break it."""

import copy
import random

import numpy as np
import pytest
from scipy.optimize import minimize

from shadowprice import Allocator
from shadowprice.config.load import read_config
from tests.support.drive import replay
from tests.support.models import COSTS, NAMES, fields, random_load, random_requests, vector

GROWTH = {"square": 2, "power-2.5": 2.5, "speed-scaling": 3, "racks": 3, "custom": 2}
LENGTH, ROUNDS = 6, 40


def floor(cost, robustness):
    p = GROWTH[cost]
    return robustness ** (1 / 3) * p ** (-p / (p - 1))


def floor_with_options(cost, robustness):
    p, f = GROWTH[cost], robustness ** (1 / 3)
    return (1 - (1 + f * (p - 1) / p) ** (-1 / (p - 1))) / p ** (1 / (p - 1))


def a_good_plan(cost, options):
    """The profit of about the best shares of these options. It is one that can be had."""
    if not options:
        return 0.0
    loads = np.array([vector(option["load"]) for option in options])
    values, sizes = np.array([option["value"] for option in options]), loads.sum(axis=1)

    def loss(amounts):
        return COSTS[cost][1](amounts / sizes @ loads) - values @ (amounts / sizes)

    bounds = [(0, size) for size in sizes]
    return -minimize(loss, np.minimum(sizes, 0.1), bounds=bounds, options={"maxiter": 12}).fun


def mutate(rng, requests):
    requests = copy.deepcopy(requests)
    start = rng.randrange(len(requests))
    kind, factor = rng.random(), 10 ** rng.uniform(-1, 2)
    for request in requests[start : start + rng.randint(1, 3)]:
        rng.shuffle(request["options"])
        for option in request["options"]:
            if kind < 0.2:
                option["load"] = random_load(rng)
            if kind < 0.7:
                option["value"] = abs(option["value"]) * factor
            if kind > 0.45:
                option["load"] = {name: factor * amount for name, amount in option["load"].items()}
    return requests


def least_margin(config, promised, requests, seed):
    """Climb toward the stream on which the profit is least over what is promised for it."""
    # The forecast holds out for requests that never come, so it is the guard that earns.
    config = read_config(config | {"horizon": 10**9})

    def margin(stream):
        allocator = Allocator(config)
        for request in stream:
            decision = allocator.decide(request)
            assert decision.shares is None or "max_share" in request
            assert decision.fraction in (0, 1) or not request.get("whole")
        due = promised(stream)
        return allocator.summary().objective / due if due > 1e-6 else np.inf

    rng, least = random.Random(seed), margin(requests)
    for _ in range(ROUNDS):
        candidate = mutate(rng, requests)
        if (found := margin(candidate)) <= least:
            least, requests = found, candidate
    return least


def first_options(requests):
    return [request["options"][0] for request in requests]


def test_the_default_floor_for_a_square_cost_is_as_the_manual_says():
    assert (round(floor("square", 0.25), 3), round(floor_with_options("square", 0.25), 3)) == (
        0.157,
        0.12,
    )


@pytest.mark.parametrize("robustness", [0.25, 0.99])
@pytest.mark.parametrize("cost", GROWTH)
def test_bids_of_any_size_earn_the_floor(cost, robustness):
    config = fields(cost, "welfare", robustness=robustness)

    def promised(requests):
        return floor(cost, robustness) * a_good_plan(cost, first_options(requests))

    requests = random_requests(cost, LENGTH, "welfare", most_options=1)
    assert 1 - 1e-6 <= least_margin(config, promised, requests, cost) < 4


@pytest.mark.parametrize("cost", GROWTH)
def test_bids_with_several_options_earn_their_floor_and_are_not_split(cost):
    def promised(requests):
        return floor_with_options(cost, 0.25) * a_good_plan(cost, first_options(requests))

    requests = random_requests(cost, LENGTH, "welfare", most_options=3)
    assert 1 - 1e-6 <= least_margin(fields(cost, "welfare"), promised, requests, cost) < 6


def test_a_custom_cost_of_mixed_degrees_earns_its_lower_floor():
    config = fields("racks", "welfare") | {"resources": COSTS["custom"][0]["resources"]}
    config["cost"] = {"kind": "custom", "object": "tests.support.plugins:Racks"}
    share = 0.25 ** (1 / 3) * (3**0.5 - 1) / (3 * 2)

    def promised(requests):
        return share * a_good_plan("racks", first_options(requests))

    requests = random_requests(0, LENGTH, "welfare", most_options=1)
    assert 1 - 1e-6 <= least_margin(config, promised, requests, 0) < 8


@pytest.mark.parametrize("other", [{"whole": True}, {"max_share": 0.6}])
def test_requests_that_the_floor_leaves_out_cannot_break_it_for_the_rest(other):
    requests = random_requests(str(other), LENGTH, "welfare", most_options=3)
    for request in requests[::2]:
        request |= other
    for request in requests[1::2]:
        del request["options"][1:]

    def promised(stream):
        return floor("square", 0.25) * a_good_plan("square", first_options(stream[1::2]))

    assert 1 - 1e-6 <= least_margin(fields("square", "welfare"), promised, requests, 0) < np.inf


def test_small_whole_orders_earn_nearly_the_floor():
    requests = [r | {"whole": True} for r in random_requests(1, LENGTH, "welfare", most_options=2)]

    def promised(stream):
        alone = [max(COSTS["square"][1](vector(o["load"])) for o in r["options"]) for r in stream]
        return floor("square", 0.25) * (
            a_good_plan("square", first_options(stream)) - 2 * sum(alone)
        )

    assert 1 - 1e-6 <= least_margin(fields("square", "welfare"), promised, requests, 0) < np.inf


def test_a_limit_that_is_far_away_leaves_the_floor():
    config = fields("square", "welfare")
    config["resources"] = {name: config["resources"][name] | {"limit": 1e20} for name in NAMES}

    def promised(requests):
        return floor("square", 0.25) * a_good_plan("square", first_options(requests))

    requests = random_requests(0, LENGTH, "welfare", most_options=1)
    assert 1 - 1e-6 <= least_margin(config, promised, requests, 0) < 4


ONE = {
    "problem": "welfare",
    "horizon": 10**5,
    "cost": {"kind": "power", "p": 2},
    "resources": {"a": {}},
}


def test_one_bid_far_above_max_load_earns_the_floor():
    bid = {"key": "k", "value": 5e4, "load": {"a": 1e4}}
    assert replay(ONE, [bid]).summaries[-1].objective >= 0.157 * 6.25


def test_the_guard_earns_the_floor_where_the_forecast_holds_out_for_too_much():
    rng = random.Random(0)
    small = [{"key": "k", "value": rng.uniform(1, 2), "load": {"a": 0.01}} for _ in range(300)]
    guarded, free = (
        replay(ONE | {"horizon": 10**7, "robustness": r}, small).summaries[-1] for r in (0.25, 0)
    )
    assert free.guarded == 0
    assert guarded.objective > 0.15 * guarded.bound


def test_a_whole_order_that_is_well_worth_its_cost_is_served():
    orders = [{"key": "k", "value": 10, "load": {"a": 1}, "whole": True}]
    assert [decision.fraction for decision in replay(ONE, orders).decisions] == [1]


@pytest.mark.parametrize("cost", GROWTH)
def test_under_limits_no_request_is_served_at_a_loss(cost):
    config = fields(cost, "welfare", summaries={"every": 1})
    config["resources"] = {name: config["resources"][name] | {"limit": 3} for name in NAMES}
    profits = [s.objective for s in replay(config, random_requests(cost, 60, "welfare")).summaries]
    assert np.diff([0, *profits]).min() >= -1e-9 < 1 < profits[-1]


@pytest.mark.parametrize("seed", range(8))
def test_a_bid_whose_value_is_its_spend_is_served_whenever_it_fits(seed):
    rng = random.Random(seed)
    limits = {name: rng.uniform(1, 30) for name in "abcdefghij"}
    config = {"problem": "welfare", "horizon": 100, "period": "epoch", "whole": True}
    config["resources"] = {name: {"limit": limit} for name, limit in limits.items()}
    log = []
    for t in range(300):
        bids = {
            name: rng.lognormvariate(0, 1) for name in rng.sample([*limits][t % 100 // 20 :], 3)
        }
        options = [
            {"id": name, "value": 3 * bid, "load": {name: bid}} for name, bid in bids.items()
        ]
        log.append({"key": "k", "options": options})
    assert {decision.reason for decision in replay(config, log).decisions} == {None, "limit"}
    allocator = Allocator(read_config(config))
    for t, request in enumerate(log):
        load = allocator.summary().load if t % 100 else dict.fromkeys(limits, 0)
        fits = [load[o["id"]] + o["load"][o["id"]] <= limits[o["id"]] for o in request["options"]]
        assert allocator.decide(request).fraction == any(fits)


def test_bids_that_are_their_own_spend_are_not_passed_over_for_far_smaller_ones():
    config = {"problem": "welfare", "horizon": 6000}
    config["resources"] = {"a": {"limit": 200}, "b": {"limit": 200}}
    log = [
        {"key": "k", "options": [{"value": x, "load": {name: x}} for name, x in bids.items()]}
        for bids in [{"a": 1, "b": 0.03}] * 200 + [{"b": 0.0003}] * 5800
    ]
    assert replay(config, log).summaries[-1].value > 0.9 * 201.74

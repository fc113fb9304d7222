"""Limits have prices, on streams of the tests' own and on the shared ones."""

import functools
import gzip
import json
import random
import runpy
import tomllib

import numpy as np
import pytest

from shadowprice import Allocator
from shadowprice.compare.comparison import compare
from shadowprice.compare.logs import Log
from shadowprice.config.load import read_config
from shadowprice.formats.packing import Batch
from tests.support import markets
from tests.support.drive import Stream, line, replay

BUDGET = {"problem": "welfare", "horizon": 1000, "resources": {"budget": {"limit": 100}}}


def tenths(count=1000):
    """Values from 1 to 10, equally often."""
    return [{"key": "k", "value": 1 + 7 * t % 10, "load": {"budget": 1}} for t in range(count)]


def compared(config, log, *policies):
    texts = list(map(line, log))
    return compare(
        Log(read_config(config), [Batch("log", range(len(log)), texts, texts)]), policies
    )


def test_a_budget_lasts_the_epoch_and_its_price_is_what_one_more_unit_would_earn():
    run = replay(BUDGET | {"summaries": {"every": 250}}, tenths())
    assert run.summaries[-1].objective >= 970
    assert sum(decision.fraction for decision in run.decisions[900:]) >= 4
    assert all(8.9 <= summary.prices["budget"] <= 10.1 for summary in run.summaries)
    assert np.median([decision.price for decision in run.decisions]) == pytest.approx(9.5, abs=0.6)


def test_a_limit_that_demand_will_not_reach_has_no_price():
    run = replay(BUDGET | {"resources": {"budget": {"limit": 5000}}}, tenths())
    assert {(decision.fraction, decision.price) for decision in run.decisions} == {(1, 0)}
    assert run.summaries[-1].prices == {"budget": 0}


def test_a_bid_that_finds_no_room_is_declined_for_the_limit():
    run = replay(BUDGET | {"resources": {"budget": {"limit": 1}}}, tenths(50))
    served = [decision.seq for decision in run.decisions if decision.fraction]
    assert {decision.reason for decision in run.decisions[served[-1] + 1 :]} == {"limit"}


@pytest.mark.parametrize("scale", [1e-20, 1e-3, 1e9, 1e25])
def test_units_of_value_and_of_load_do_not_matter(scale):
    bids = [bid | {"value": bid["value"] / scale, "load": {"budget": scale}} for bid in tenths()]
    last = replay(BUDGET | {"resources": {"budget": {"limit": 100 * scale}}}, bids).summaries[-1]
    assert 970 <= last.objective * scale <= 1000 <= last.bound * scale <= 1001


@pytest.mark.parametrize(("amount", "count"), [(0.1, 10), (1e-4, 10_000), (0.7e12, 3), (1 / 3, 6)])
@pytest.mark.parametrize("more", [{}, {"completions": {}}], ids=["piling", "finishing"])
def test_a_limit_holds_just_the_loads_that_add_up_to_it(amount, count, more):
    config = {"problem": "balance", "horizon": 10**6, "cost": {"kind": "norm", "p": 2}} | more
    config["resources"] = {"a": {"limit": float(f"{amount * count:.12g}")}}
    jobs = [
        {"key": "k", "load": {"a": size}} for size in [amount] * count + [amount * count * 1e-7]
    ]
    run = replay(config, jobs)
    assert [decision.seq for decision in run.decisions if not decision.fraction] == [count]
    assert run.summaries[-1].load["a"] <= config["resources"]["a"]["limit"]


def test_a_limit_that_an_event_sets_is_priced_from_then_on():
    config = BUDGET | {"resources": {"budget": {}, "other": {"limit": 1}}}
    change = {"key": "k", "change": {"action": "set", "resource": "budget", "limit": 280}}
    log = tenths()
    last = replay(config, [*log[:200], change, *log[200:]]).summaries[-1]
    assert last.value >= 200 * 5.5 + 0.95 * 80 * 10


def lognormal_values(count=1000):
    """The values, and the sum of the best fifth."""
    rng = random.Random(0)
    values = [rng.lognormvariate(0, 0.7) for _ in range(count)]
    return values, sum(sorted(values)[-count // 5 :])


@pytest.mark.parametrize("limits", [[200, 200], [40, 100, 260], [20] * 20], ids=len)
def test_machines_that_stand_in_for_each_other_are_priced_as_one_pool(limits):
    values, best = lognormal_values(2000)
    machines = {f"m{i}": {"cpu": {"limit": limit}} for i, limit in enumerate(limits)}
    log = [{"key": "k", "value": value, "demand": {"cpu": 1}} for value in values]
    last = replay({"problem": "welfare", "horizon": 2000, "machines": machines}, log).summaries[-1]
    assert 0.95 * best < last.value < best <= last.bound < 1.05 * best


def test_an_oracles_answers_are_priced_too():
    values, best = lognormal_values()
    config = {"problem": "welfare", "horizon": 1000, "resources": {n: {"limit": 100} for n in "ab"}}
    config["oracle"] = {"object": "tests.support.plugins:cheapest_one"}
    log = [{"key": "k", "spec": {"value": value}} for value in values]
    assert replay(config, log).summaries[-1].value > 0.93 * best


def test_a_custom_cost_under_limits_does_as_well_as_the_same_polynomial():
    config, log = markets.contracts(0, 600, 7)
    names = list(config["resources"])
    terms = [{"resources": [name], "p": 2} for name in names]
    terms.append({"resources": names, "p": 2, "weight": 0.2})
    log = [r | {"options": [o | {"value": 50 * o["value"]} for o in r["options"]]} for r in log]
    costs = [{"kind": "custom", "object": "tests.support.plugins:Quadratic"}]
    costs.append({"kind": "polynomial", "terms": terms})
    custom, built_in = (replay(config | {"cost": cost}, log).summaries[-1] for cost in costs)
    best = compared(config | {"cost": costs[1]}, log, "greedy").optimum
    assert custom.objective > 0.97 * built_in.objective > 0.85 * best


# The least share of the optimum, and whether demand is steady, so that the bound must be tight.
OWN = {
    markets.auctions: (0.94, True),
    markets.keywords: (0.97, True),
    markets.contracts: (0.97, True),
    markets.seats: (0.97, True),
    markets.quota: (0.97, True),
    markets.rentals: (0.82, False),
    markets.small_budgets: (0.78, False),
}


@pytest.mark.parametrize("family", OWN, ids=lambda family: family.__name__)
def test_the_default_beats_the_pacing_rules_and_its_bound_is_valid(family):
    config, log = family(7)
    found = compared(config, log, "adaptive", "dual-descent", "msvv")
    least, steady = OWN[family]
    ours = found.policies["adaptive"]
    assert ours >= least * found.optimum
    assert ours >= max(found.policies.values()) - 0.01 * found.optimum
    bound = sum(summary.bound for summary in replay(config, log).summaries if summary.closed)
    assert 1 - 1e-4 <= bound / found.optimum <= (1.05 if steady else 1.25)


@pytest.mark.parametrize("seed", range(3))
def test_searches_that_come_sorted_by_keyword_earn_nearly_what_msvv_does(seed):
    config, log = markets.keywords(seed, 4000, 30, 40)
    log.sort(key=str)
    ours, theirs = (replay(config, log, name).summaries[-1].value for name in ("adaptive", "msvv"))
    assert ours > 0.96 * theirs


def test_a_period_is_paced_alike_however_the_stream_is_cut():
    config, log = markets.auctions(0, (1, 0.4, 2), 150)
    log = [request | {"seq": seq} for seq, request in enumerate(log)]
    stream = Stream(config)
    for first in range(0, len(log), 7):
        stream.send(*log[first : first + 7])
    allocator = Allocator(read_config(config), "k")
    assert stream.decisions == replay(config, log).decisions == list(map(allocator.decide, log))


@pytest.mark.parametrize("spoil", ["dates only", "joined at dusk"])
def test_later_days_are_paced_after_an_odd_start(spoil):
    config, log = markets.auctions(1, (1, 1, 1, 1))
    if spoil == "dates only":
        log = [bid | {"time": bid["time"] // markets.DAY * markets.DAY} for bid in log]
    else:
        log = log[1000:]
    days = [summary for summary in replay(config, log).summaries if summary.closed]
    assert days[1].objective > 0.85 * days[1].bound
    assert days[3].objective > 0.95 * days[3].bound


def pool(seed, cost, scarce):
    """Every job is best on `scarce`, and a third can run nowhere else. All fit."""
    rng, log = random.Random(seed), []
    for _ in range(1500):
        size, names = (
            rng.uniform(0.3, 2),
            ["scarce"] if rng.random() < 1 / 3 else ["scarce", "a", "b"],
        )
        loads = {name: size * (1 if name == "scarce" else rng.uniform(2, 4)) for name in names}
        log.append({"key": "k", "options": [{"id": n, "load": {n: x}} for n, x in loads.items()]})
    needed = sum(job["options"][0]["load"]["scarce"] for job in log if len(job["options"]) == 1)
    resources = {"scarce": scarce | {"limit": 1.3 * needed}, "a": {}, "b": {}}
    return {"problem": "balance", "horizon": len(log), "cost": cost, "resources": resources}, log


@pytest.mark.parametrize(
    ("cost", "scarce"),
    [
        ({"kind": "norm", "p": 2}, {}),
        ({"kind": "norm", "p": 1}, {}),
        ({"kind": "norm", "p": float("inf")}, {"capacity": 5}),
        ({"kind": "power", "p": 3}, {"weight": 0}),
    ],
    ids=str,
)
def test_a_scarce_resource_is_kept_for_the_jobs_that_need_it(cost, scarce):
    config, log = pool(0, cost, scarce)
    ours, greedy = (replay(config, log, name).summaries[-1] for name in ("adaptive", "greedy"))
    assert ours.declined <= 0.01 * len(log) < 0.1 * len(log) < greedy.declined
    assert ours.load["scarce"] > 0.9 * config["resources"]["scarce"]["limit"]
    assert ours.bound <= ours.objective


def test_scarce_machines_that_stand_in_for_each_other_are_kept_too():
    config, log = pool(2, {"kind": "norm", "p": 4}, {})
    twins = [f"gpu{i}" for i in range(3)]
    limit = config["resources"].pop("scarce")["limit"] / 3
    config["resources"] |= {name: {"limit": limit} for name in twins}
    for job in log:
        size = job["options"].pop(0)["load"]["scarce"]
        job["options"] += [{"id": name, "load": {name: size}} for name in twins]
    ours, greedy = (replay(config, log, name).summaries[-1] for name in ("adaptive", "greedy"))
    assert ours.declined <= 0.01 * len(log) < 0.1 * len(log) < greedy.declined


def test_the_bound_for_balance_knows_the_limits():
    config, log = pool(1, {"kind": "norm", "p": 2}, {})
    run = replay(config, log)
    placed = [job for job, decision in zip(log, run.decisions, strict=True) if decision.fraction]
    assert 0.95 <= run.summaries[-1].bound / compared(config, placed, "greedy").optimum <= 1 + 1e-4


@functools.cache
def research(shared):
    return runpy.run_path(str(shared / "research/streams.py"))


SHARED_FAMILIES = dict.fromkeys(["knapsack-1", "knapsack-5", "knapsack-one-tight"], 0.97)
SHARED_FAMILIES |= dict.fromkeys(["knapsack-cost", "display", "airline", "adwords"], 0.97)
SHARED_FAMILIES |= {
    "airline-late": 0.92,
    "airline-seasons": 0.95,
    "days-uneven": 0.94,
    "junk-bids": 0.99,
}


@pytest.mark.parametrize("family", SHARED_FAMILIES)
def test_the_shared_families_reach_their_targets(shared, family):
    text, log = research(shared)["FAMILIES"][family](0)
    optima = np.array(research(shared)["optimum"](text, log))
    config = {"period": "epoch"} | tomllib.loads(text)
    closed = [summary for summary in replay(config, log).summaries if summary.closed]
    ratios = np.array([summary.objective for summary in closed]) / optima
    assert (ratios[1:] if len(ratios) > 1 else ratios).mean() >= SHARED_FAMILIES[family]
    assert 1 - 1e-6 <= closed[-1].bound / optima[-1] <= 1.06


@pytest.mark.parametrize(
    ("case", "limit_of", "history", "least"),
    [
        ("taxi", lambda demand: np.mean(demand) / 2, False, 0.95),
        ("bookings", lambda demand: 0.6 * np.median(demand), False, 0.85),
        ("bookings", lambda demand: 0.6 * np.median(demand), True, 0.95),
    ],
)
def test_the_shared_cases_reach_their_targets_under_limits(
    shared, cli, tmp_path, case, limit_of, history, least
):
    folder = shared / "cases" / case
    log = list(
        map(json.loads, gzip.decompress((folder / "requests.jsonl.gz").read_bytes()).splitlines())
    )
    names = tomllib.loads((folder / "config.toml").read_text())["resources"]
    limit = limit_of([sum(bid["load"].get(name, 0) for bid in log) for name in names])
    resources = "".join(f"{name} = {{ limit = {limit} }}\n" for name in names)
    (tmp_path / "c.toml").write_text(
        f'problem = "welfare"\nhorizon = {len(log)}\n[resources]\n{resources}'
    )
    more = ["--history", folder / "history.jsonl.gz"] if history else []
    found = json.loads(
        cli("compare", folder / "requests.jsonl.gz", "--config=c.toml", "--json", *more).out
    )
    assert found["policies"]["adaptive"] >= least * found["optimum"]

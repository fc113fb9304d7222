"""How `adaptive` and `best-fit` decide where jobs finish."""

import random
import runpy
import tomllib
from collections import Counter

import pytest

from shadowprice import Allocator
from shadowprice.core.policies.adaptive.clearing import overflow
from shadowprice.formats.lists import read_config
from tests.compare.test_comparison import compared
from tests.support import clusters
from tests.support.clusters import START
from tests.support.drive import replay

NORM = {"problem": "balance", "horizon": 10**5, "cost": {"kind": "norm", "p": 4}, "completions": {}}


def limited(**sizes):
    return {dimension: {"capacity": size, "limit": size} for dimension, size in sizes.items()}


def options(config, demands, policy=None):
    log = [{"key": "k", "demand": demand} for demand in demands]
    return [decision.option for decision in replay(config, log, policy).decisions]


def test_best_fit_takes_the_option_that_leaves_least_and_one_with_no_limit_last():
    machines = {"cloud": {"cpu": 99}, "large": limited(cpu=16), "small": limited(cpu=4)}
    found = options(
        NORM | {"machines": machines}, [{"cpu": n} for n in (3, 14, 2, 1, 1)], "best-fit"
    )
    assert found == ["small", "large", "large", "small", "cloud"]


@pytest.mark.parametrize(("size", "small"), [(8, 1), (1, 0.125), (1000, 125)])
def test_room_is_kept_for_the_job_that_is_announced(size, small):
    config = NORM | {
        "machines": dict.fromkeys("abcd", limited(gpu=size)),
        "max_demand": {"gpu": size},
    }
    assert None not in options(config, [{"gpu": small}] * 7 + [{"gpu": size}] * 3)


def test_room_is_kept_for_a_large_job_that_has_been_seen():
    log = [{"id": "large", "demand": {"gpu": 80}}, {"release": "large"}]
    log += [{"demand": {"gpu": 2}}] * 80 + [{"demand": {"gpu": 80}}] * 2
    config = NORM | {"machines": dict.fromkeys("abcd", limited(gpu=80))}
    assert replay(config, [{"key": "k", **event} for event in log]).summaries[-1].declined == 0


def test_jobs_with_no_gpu_leave_the_cores_that_a_gpu_job_needs():
    machines = {"gpu": limited(gpu=8, cpu=32), "plain": limited(cpu=64)}
    config = NORM | {"machines": machines, "max_demand": {"gpu": 8, "cpu": 32}}
    demands = [{"cpu": 4}] * 5 + [{"gpu": 8, "cpu": 32}]
    assert options(config, demands) == ["plain"] * 5 + ["gpu"]
    assert options(config, demands, "best-fit")[-1] is None


def test_a_quiet_cluster_of_unequal_machines_costs_what_greedy_pays():
    rng = random.Random(2)
    config = NORM | {"machines": {f"m{size}": limited(cpu=size) for size in (8, 16, 64)}}
    log = [
        {"key": "k", "time": START + 60 * t, "duration": rng.expovariate(1 / 50)}
        | {"demand": {"cpu": rng.uniform(0.1, 1)}}
        for t in range(1000)
    ]
    ours, theirs = (
        compared(config, log, [policy]).policies[policy] for policy in ("adaptive", "greedy")
    )
    assert ours <= 1.05 * theirs


@pytest.mark.parametrize("size", [1, 10], ids=["urgent", "large"])
def test_room_is_kept_for_a_rare_job_that_is_worth_much(size):
    rng, log = random.Random(3), []
    for t in range(6000):
        is_rare = t % 100 == 99
        job = {"demand": {"cpu": size if is_rare else 1}, "value": 1000 * size if is_rare else 1}
        log.append(job | {"key": "k", "time": START + t, "duration": rng.expovariate(1 / 30)})
    config = {"problem": "welfare", "horizon": 10**5, "completions": {}}
    config |= {"machines": dict.fromkeys("ab", limited(cpu=10)), "max_demand": {"cpu": size}}
    ours, theirs = (
        sum(
            own.fraction == 1
            for own in replay(config | {"whole": True}, log, name).decisions[99::100]
        )
        for name in ("adaptive", "greedy")
    )
    assert theirs < 45 < 55 <= ours


@pytest.mark.parametrize("counts", [[1], [1, 1, 2, 3]], ids=["single", "gangs"])
@pytest.mark.parametrize("teams", [[], ["red", "blue"]], ids=["free", "quotas"])
@pytest.mark.parametrize(("rate", "least"), [(0.1, 0.97), (0.4, 1.1)], ids=["calm", "crowded"])
def test_bids_for_any_machine_earn_what_first_come_does_or_more(counts, teams, rate, least):
    rng, time, log = random.Random(7), START, []
    for _ in range(2000):
        time, gpus, count = time + rng.expovariate(rate), rng.choice([1, 2, 8]), rng.choice(counts)
        job = {
            "demand": {"gpu": gpus},
            "machine_count": count,
            "value": gpus * count * rng.random(),
        }
        job |= {"load": {rng.choice(teams): gpus * count}} if teams else {}
        log.append(job | {"key": "k", "time": time, "duration": rng.expovariate(1 / 60)})
    config = {"problem": "welfare", "horizon": 2000, "completions": {}, "max_demand": {"gpu": 8}}
    config |= {"machines": dict.fromkeys("abcdef", limited(gpu=8))}
    config |= {"resources": {"red": {"limit": 20}, "blue": {"limit": 40}}}
    ours, theirs = (
        replay(config, log, name).summaries[-1].value for name in ("adaptive", "greedy")
    )
    assert ours >= least * theirs


def test_a_full_machine_has_a_price_where_load_costs_nothing():
    config = NORM | {"cost": {"kind": "power", "p": 2}}
    config |= {"machines": {"site": {"plug": {"limit": 4, "weight": 0}}}}
    log = [{"key": "k", "time": START + t, "duration": 9, "demand": {"plug": 1}} for t in range(99)]
    last = replay(config, log).summaries[-1]
    assert min(last.declined, last.prices["site.plug"]) > 0


def test_summaries_do_not_move_decisions():
    config, log = clusters.mixed_nodes(1)
    often, seldom = (replay(config | {"summaries": {"every": n}}, log[:500]) for n in (1, 999))
    assert often.decisions == seldom.decisions


def test_limits_that_are_far_away_change_nothing():
    rng = random.Random(0)
    log = [
        {"key": "k", "time": START + t, "duration": 40, "demand": {"cpu": rng.choice([1, 2, 4])}}
        for t in range(500)
    ]
    free, capped = (dict.fromkeys("abcd", size) for size in ({"cpu": 100}, limited(cpu=100)))
    assert (
        replay(NORM | {"machines": capped}, log).decisions
        == replay(NORM | {"machines": free}, log).decisions
    )


@pytest.mark.parametrize("family", clusters.FAMILIES, ids=lambda family: family.__name__)
def test_packing_declines_about_as_few_jobs_as_best_fit(family):
    streams = [family(10), clusters.by_release(*family(11))]
    ours, theirs = (
        sum(replay(*stream, policy).summaries[-1].declined for stream in streams)
        for policy in ("adaptive", "best-fit")
    )
    assert 0 < ours <= 1.1 * theirs


@pytest.mark.parametrize("capacities", [(8, 8, 8, 8), (8, 8.1, 7.9, 8.05)], ids=str)
def test_idle_machines_that_are_alike_share_the_work(capacities):
    machines = {f"m{i}": {"cpu": size} for i, size in enumerate(capacities)}
    log = [
        {"key": "k", "time": START + 10 * t, "duration": 5, "demand": {"cpu": 1}}
        for t in range(240)
    ]
    counts = Counter(
        d.option for d in replay(NORM | {"machines": machines, "horizon": 7}, log).decisions
    )
    assert [counts[name] for name in machines] == [60] * 4


def test_an_idle_machine_that_runs_the_job_badly_gets_no_turn():
    job = {"options": [{"id": "slow", "load": {"a": 5}}, {"id": "fast", "load": {"b": 1}}]}
    log = [job | {"key": "k", "time": START + 10 * t, "duration": 5} for t in range(20)]
    run = replay(NORM | {"resources": {"a": 1, "b": 1}}, log)
    assert {decision.option for decision in run.decisions} == {"fast"}


def calls(seed, count=3000):
    """Twice the calls that 30 lines can carry. A call's value says nothing of its length."""
    rng, time, log = random.Random(seed), START, []
    for i in range(count):
        time += rng.expovariate(60 / 300)
        call = {"key": "k", "id": f"c{i}", "time": time, "duration": rng.expovariate(1 / 300)}
        log.append(call | {"value": rng.lognormvariate(0, 0.8), "load": {"lines": 1}})
    config = {"problem": "welfare", "horizon": 1000, "whole": True, "completions": {}}
    return config | {"resources": {"lines": {"limit": 30}}}, log


def value(config, log, policy=None):
    return sum(s.value for s in replay(config, log, policy).summaries if s.closed)


def test_a_job_pays_for_how_long_it_will_hold_its_load():
    config, log = calls(0)
    quotes = [log[-1] | {"quote": True, "id": None, "duration": seconds} for seconds in (100, 1000)]
    short, long = replay(config, log + quotes).decisions[-2:]
    assert 0 < 5 * short.price < long.price < 15 * short.price
    assert value(config, log) > 1.4 * value(config, log, "greedy")


@pytest.mark.parametrize("timed", [True, False], ids=["timed", "with no clock"])
def test_how_long_jobs_stay_is_learned_from_releases(timed):
    config, log = clusters.by_release(*calls(1))
    log = log if timed else [event | {"time": None} for event in log]
    assert value(config, log) > 1.25 * value(config, log, "greedy")


def test_under_a_cost_a_long_job_pays_more_than_a_short_one_of_the_same_value():
    config, log = calls(2, 600)
    config |= {"cost": {"kind": "power", "p": 2}, "resources": {"lines": {"weight": 0.03}}}
    served = [
        bid["duration"]
        for bid, d in zip(log, replay(config, log).decisions, strict=True)
        if d.fraction
    ]
    assert 100 < sum(served) / len(served) < 200


def test_a_quota_that_is_reserved_and_settled_is_paced_over_its_day():
    rng, log = random.Random(0), []
    for i in range(2000):
        time, worth = START + 43 * i, rng.lognormvariate(0, 0.8)
        log.append(
            {"key": "k", "id": str(i), "time": time, "value": worth, "load": {"tokens": 1000}}
        )
        log.append({"key": "k", "release": str(i), "time": time + 9, "used": {"tokens": 250}})
    config = {"problem": "welfare", "period": "1d", "whole": True, "completions": {}}
    last = replay(config | {"resources": {"tokens": {"limit": 100_000}}}, log).summaries[-1]
    assert 95_000 < last.load["tokens"] <= 100_000
    assert last.value > 0.95 * sum(sorted(bid["value"] for bid in log[::2])[-400:])


def test_the_shared_streams_reach_their_targets(shared):
    research = runpy.run_path(str(shared / "research/streams.py"))
    text, log = research["gpu_packing"](0)
    work = [job["duration"] * job["options"][0]["load"]["r0"] for job in log]
    decisions = replay(tomllib.loads(text), log).decisions
    assert sum(w * d.fraction for w, d in zip(work, decisions, strict=True)) >= 0.92 * sum(work)
    text, log = research["loss_system"](0, n=2000)
    assert value(tomllib.loads(text), log) >= 0.9 * research["optimum"](text, log)[0]


@pytest.mark.parametrize("servers", [1, 2, 5, 40])
@pytest.mark.parametrize("load", [0.5, 1, 3])
def test_the_last_server_is_worth_what_erlangs_formula_says(servers, load):
    offered, blocked = load * servers, [1.0]
    for count in range(1, servers + 1):
        blocked.append(offered * blocked[-1] / (count + offered * blocked[-1]))
    exact = blocked[-1] / blocked[-2]
    assert overflow(offered, float(servers), 1.0) == pytest.approx(exact, rel=0.12)


@pytest.mark.parametrize("plugs", [1, 2, 4])
def test_a_few_plugs_that_are_overrun_earn_about_what_first_come_does(plugs):
    """Cars pay by the hour, all much alike, so there is nothing to gain by declining."""
    rng, log, now = random.Random(plugs), [], 1e9
    for _ in range(1500):
        now, hours = now + rng.expovariate(2.5 * plugs / 3600), rng.expovariate(1)
        value = hours * rng.uniform(0.8, 1.2)
        log.append({"time": now, "duration": 3600 * hours, "value": value, "load": {"plugs": 1}})
    config = {"problem": "welfare", "horizon": 10**5, "whole": True, "completions": {}}
    config["resources"] = {"plugs": {"limit": plugs}}

    def earned(policy):
        allocator = Allocator(read_config(config, policy))
        return sum(car["value"] * allocator.decide(car).fraction for car in log)

    assert earned("adaptive") > 0.97 * earned("greedy")

"""Logs on which a verdict is easily wrong."""

import io
import random

import pytest

from shadowprice.compare import comparison
from shadowprice.compare.logs import Log
from shadowprice.config.load import read_config
from shadowprice.formats.logs import read_log
from tests.compare.test_comparison import compared
from tests.support.clusters import START
from tests.support.drive import jsonl

PAIR = {"problem": "balance", "horizon": 100, "cost": {"kind": "power", "p": 2}}
PAIR |= {"machines": {"a": {"cpu": 10}, "b": {"cpu": 10}}}
LIMITED = {"machines": {name: {"cpu": {"capacity": 10, "limit": 10}} for name in "ab"}}
TOKENS = {"problem": "welfare", "horizon": 10, "resources": {"tokens": {"limit": 10}}}


def job(cpu, **more):
    return {"key": "k", "demand": {"cpu": cpu}, **more}


def bid(value, **more):
    return {"key": "k", "value": value, "load": {"tokens": 8}, **more}


def codes(found):
    return [one.code for standing in found.problems.values() for one in standing.objections]


@pytest.mark.parametrize("more", [{}, LIMITED], ids=["free", "limited"])
@pytest.mark.parametrize("place", [0, 2, 4])
@pytest.mark.parametrize("odd", [{"exclude": ["a", "b"]}, {"machine_count": 3}], ids=str)
def test_a_job_that_can_go_nowhere_is_left_out_of_the_optimum(more, place, odd):
    log = [job(1), job(1), job(4), job(4)]
    log.insert(place, job(1, **odd))
    found = compared(PAIR | more, log, ["greedy"])
    assert found.optimum == pytest.approx(0.5, rel=1e-4)
    assert found.keys[0].scores["greedy"].unplaced == 1


@pytest.mark.parametrize("more", [{}, LIMITED], ids=["free", "limited"])
def test_an_epoch_may_have_no_job_that_can_be_placed(more):
    log = [job(1, exclude=["a", "b"]), job(2)]
    found = compared(PAIR | more | {"horizon": 1}, log, ["greedy"])
    assert found.optimum == pytest.approx(0.02, rel=1e-4)


@pytest.mark.parametrize("more", [{}, {"completions": {}}], ids=["piles", "finishes"])
def test_gangs_and_quotas_are_scored(more):
    config = PAIR | more | {"cost": {"kind": "norm", "p": 2}, "policy": "greedy"}
    config |= {"resources": {"team": {"limit": 100, "weight": 0}}}
    log = [job(3, machine_count=2, load={"team": 6}, chosen=own) for own in (["a", "b"], "b, a")]
    [key] = compared(config, log, ["greedy"]).keys
    assert key.scores["recorded"] == key.scores["greedy"]
    assert 0 < key.best.bound <= key.scores["greedy"].objective * (1 + 1e-9)


def test_recorded_choices_are_scored_through_changes():
    raised = {"key": "k", "change": {"action": "set", "resource": "tokens", "limit": 20}}
    log = [bid(1, served=1), bid(5, served=0), raised, bid(5, served=1)]
    assert compared(TOKENS, log).keys[0].scores["recorded"].objective == 6


def test_recorded_choices_cost_what_the_same_choices_of_a_policy_do():
    def change(action, machine, **more):
        return {"key": "k", "change": {"action": action, "machine": machine, **more}}

    log = [job(3, machines=["a"]), job(2, machines=["b"]), change("remove", "b")]
    log += [change("add", name, like="a") for name in "bcd"]
    log += [job(1, machines=[name]) for name in "bdab"] + [change("set", "b", capacity=5)]
    log = [own | {"chosen": own["machines"][0]} if "demand" in own else own for own in log]
    for more in ({}, {"completions": {}}):
        [key] = compared(PAIR | more | {"horizon": 5}, log, ["greedy"]).keys
        assert key.scores["recorded"].objective == pytest.approx(key.scores["greedy"].objective)


def test_recorded_choices_that_break_a_limit_are_an_objection():
    assert codes(compared(TOKENS, [bid(1, served=1), bid(5, served=1)])) == ["recorded_over_limit"]
    assert codes(compared(TOKENS, [bid(1, served=0), bid(5, served=1)])) == []


@pytest.mark.parametrize(("hours", "expected"), [(1, ["partial_period"]), (23, [])])
def test_a_log_that_is_shorter_than_its_period_is_an_objection(hours, expected):
    log = [bid(1 + i, time=START + i * hours * 360) for i in range(11)]
    assert codes(compared(TOKENS | {"period": "1d"}, log)) == expected


@pytest.mark.parametrize(("horizon", "count"), [(100, 1), (2, 0)])
def test_an_optimum_that_will_not_fit_is_announced_first(monkeypatch, horizon, count):
    monkeypatch.setattr(comparison, "LARGEST", 20)
    config, progress, said = read_config(PAIR | {"horizon": horizon}), comparison.Progress(), []
    batches = read_log("log", io.BytesIO(jsonl([job(1)] * 10)), config)
    found = comparison.compare(
        Log(config, batches), progress=progress, warn=lambda _: said.append(progress.done)
    )
    assert (said, found.optimum is None) == ([0] * count, bool(count))


@pytest.mark.parametrize("seed", range(20))
def test_jobs_end_when_the_ledger_ended_them_so_no_policy_passes_a_limit(seed):
    rng, now, log = random.Random(seed), START, []
    for seq in range(120):
        now += rng.expovariate(1 / 20)
        time, name = now - rng.expovariate(1 / 100) * (rng.random() < 0.2), f"j{rng.randrange(8)}"
        if rng.random() < 0.35:
            is_stray = seq % 20 == 7
            log.append({"key": "k", "seq": seq, "release": name, "time": time + 10**6 * is_stray})
        else:
            lasts = {"duration": rng.expovariate(1 / 80)} if rng.random() < 0.6 else {}
            log.append(job(rng.choice([4, 10]), seq=seq, id=name, time=time, **lasts))
    [key] = compared(PAIR | LIMITED | {"completions": {}}, log, ["greedy", "best-fit"]).keys
    assert [score.usage.peak_use for score in key.scores.values()] == pytest.approx([1, 1])


@pytest.mark.parametrize("more", [{}, LIMITED], ids=["free", "limited"])
def test_small_keys_score_as_they_do_with_a_ledger_each(more):
    rng = random.Random(0)
    log = [job(3 * rng.random()) | {"key": f"k{int(rng.paretovariate(0.5))}"} for _ in range(300)]
    together, singly = (compared(PAIR | more, log, traced=count) for count in (0, 300))
    assert [(key.scores, key.contention, key.best) for key in together.keys] == [
        (key.scores, key.contention, key.best) for key in singly.keys
    ]

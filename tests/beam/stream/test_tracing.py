"""The run after a crash gives the answers that were written, however its partitions interleave."""

import itertools
import random
from collections import Counter, defaultdict

import pytest

from shadowprice.beam.io.polls import models_of
from shadowprice.records import traces
from tests.support.budgets import at, bid, budget
from tests.support.runner import Runner
from tests.support.topics import identity

PARTITIONS = 3
ORDER = {"max_wait": "2s"}
CONFIGS = {
    "a budget": budget(40, order=ORDER),
    "learning": budget(40, policy="adaptive", period="1d", order=ORDER),
    "jobs": budget(6, completions={"expire": "1h", "on_expire": "refund"}, order=ORDER),
    "idle keys": budget(40, state={"expire_idle": "3s"}, order=ORDER, horizon=8, period="epoch"),
}


def topic_of(rng, *, jobs):
    """Keys with no seqs, with seqs and gaps, and with two generations, each on all partitions."""
    partitions, seqs = [[] for _ in range(PARTITIONS)], Counter()
    for i in range(240):
        key = rng.choice(["loose", "loose", "gaps", "replicas", "alone"])
        event = bid(rng.randint(1, 3), at(minutes=i), key=key, id=f"r{i}", value=rng.random())
        if jobs and rng.random() < 0.3:
            event = {"key": key, "release": f"r{i - rng.randint(1, 9)}"}
        elif rng.random() < 0.05:
            event = {"key": key, "charge": {"usd": rng.choice([-3, 2])}, "time": at(minutes=i)}
        if key in ("gaps", "replicas") and "charge" not in event:
            generation = rng.randrange(2) if key == "replicas" else 0
            seqs[key, generation] += 1 + (key == "gaps" and rng.random() < 0.1)
            event |= {"generation": generation, "seq": seqs[key, generation] - 1}
        partitions[0 if key == "alone" else rng.randrange(PARTITIONS)].append(event)
    return partitions


class Job:
    """It reads its partitions at random speeds, and a crash loses some of the last answers."""

    def __init__(self, config, topic, rng, shards):
        self.topic, self.rng, self.runner = topic, rng, Runner(config, shards)
        self.offsets, self.now = [0] * PARTITIONS, 0.0
        self.checkpoint()

    def checkpoint(self):
        # The source saves where the decisions ended a while ago.
        start = self.rng.randint(0, len(self.runner.traces))
        self.saved = self.runner.checkpoint(), self.offsets.copy(), start, len(self.runner.traces)
        self.models = models_of(self.runner.config)

    def run(self, polls):
        for _ in range(polls):
            placed = []
            for number in self.rng.choices(range(PARTITIONS), k=self.rng.randint(1, 3)):
                first = self.offsets[number]
                own = self.topic[number][first : first + self.rng.choice([1, 2, 12])]
                placed += [(number, first + i, event) for i, event in enumerate(own)]
                self.offsets[number] += len(own)
            self.runner.poll(placed, self.now)
            self.now += self.rng.choice([0.1, 0.1, 0.1, 4])
            self.runner.wait_until(self.now)

    def crash(self, config, *, reads_back):
        runner, (state, offsets, start, confirmed) = self.runner, self.saved
        kept = self.rng.randint(max(confirmed, len(runner.traces) - 5), len(runner.traces))
        del runner.decisions[kept:], runner.traces[kept:]
        runner.restart(config).restore(state)
        self.offsets = offsets.copy()
        # Each subtask of the source sends them, some after others have begun.
        for _ in range(2 * reads_back):
            runner.read_back(runner.traces[start:], self.now, self.models)
            self.run(self.rng.randrange(2))


def edits_of(config):
    """Each has another limit and another policy than the one before, and the last goes back."""
    usd = config["resources"]["usd"]
    for factor, policy in ((0.3, "posted"), (2, "ssftrl")):
        resources = {"usd": usd | {"limit": usd["limit"] * factor}}
        yield config | {"resources": resources, "policy": policy}
    yield config


def answers_through_crashes(config, seed, *, reads_back=True, edited=False):
    rng = random.Random(seed)
    topic = topic_of(rng, jobs="completions" in config)
    job = Job(config, topic, rng, shards=seed % 3)
    for after in edits_of(config) if edited else itertools.repeat(config, 3):
        job.run(rng.randrange(3))
        job.checkpoint()
        job.run(rng.randrange(8))
        job.crash(after, reads_back=reads_back)
    while job.offsets != list(map(len, topic)):
        job.run(1)
    answers = defaultdict(list)
    for decision in job.runner.wait_until(job.now + 10).decisions:
        answers[decision.id].append((identity(decision), decision.fraction, decision.price))
    assert answers.keys() == {event["id"] for own in topic for event in own if "id" in event}
    return answers


@pytest.mark.parametrize("name", CONFIGS)
@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_a_repeated_answer_is_the_first_one(name, seed, edited):
    answers = answers_through_crashes(CONFIGS[name], seed, edited=edited)
    assert {name: own for name, own in answers.items() if len(set(own)) > 1} == {}
    assert any(len(own) > 1 for own in answers.values())


def test_without_the_traces_some_callers_are_told_both_yes_and_no():
    answers = answers_through_crashes(CONFIGS["jobs"], 1, reads_back=False)
    assert any({fraction for _, fraction, _ in own} == {0, 1} for own in answers.values())


@pytest.mark.parametrize(
    ("edit", "fractions", "rejected"),
    [
        (budget(25), [1, 1, 0, 1, 0, 0], 0),
        (budget(100), [1, 1, 0, 1, 1, 1], 0),
        (budget(30, state={"on_change": "new-epoch"}), [1, 1, 0, 1, 0, 0], 0),
        ({"problem": "welfare", "keys": {"other": budget()}}, [1, 1, 0, 1], 2),
    ],
)
def test_an_edit_after_a_crash_takes_effect_where_the_answers_ended(edit, fractions, rejected):
    """The key is newer than the checkpoint, so only the source has its earlier config."""
    bids = [bid(usd, key="k") for usd in (10, 10, 20, 10, 10, 10)]
    first, second = Runner(budget(30)).send(bids[:4]), Runner(edit)
    second.read_back(first.traces, models=models_of(first.config)).restart().send(bids)
    assert [decision.fraction for decision in second.decisions] == fractions
    assert [one.reason for one in second.rejected] == ["unknown_key"] * rejected


def test_a_script_whose_event_is_lost_holds_up_its_key_for_two_minutes_only():
    runner = Runner(budget())
    header = traces.to_header(traces.digest_of(runner.config.default.model), [(traces.TAKE, 1, 7)])
    runner.read_back([(b"k", header)])
    for now in (1, 100):
        runner.send([bid(1, key="k"), bid(1, key="other")], now).wait_until(now + 10)
    assert [decision.key for decision in runner.decisions] == ["other"] * 2
    assert len(runner.restart().wait_until(121).decisions) == 4


def test_a_trace_stays_small_on_a_key_that_gets_no_request():
    runner = Runner(budget())
    for i in range(300):
        runner.send([{"key": "k", "charge": {"usd": 0.1}}], partition=i % 4)
    [(_, trace)] = runner.send([bid(1, key="k")]).traces
    assert len(trace) < 400

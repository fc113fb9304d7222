"""A job under uneven traffic, through which a test can send a fault.

10,000 keys take turns at a fifth of the traffic, the k-th of 50 others has a share of 1/k of the
rest, and nearly all is on 1 of 32 partitions.
"""

import random
import threading
import time
from collections import Counter

from shadowprice.simulate import Scenario
from tests.support.budgets import at, bid
from tests.support.drive import line, replay
from tests.support.topics import Tail, producer

KEYS, PARTITIONS, CALM, STORM = 50, 32, 100_000, 25_000
QUIET_KEYS = 10_000
SCENARIO = Scenario("balance", requests=1500, keys=KEYS, adversarial=0.1)
# No gap may be given up. No outage here is this long, and the buffer holds a key's whole backlog:
# the busy partition can be read to its end before another is begun.
CONFIG = SCENARIO.config() + f'[order]\nmax_wait = "10m"\nmax_buffer = {CALM}\n'
# On these keys jobs finish, machines change, and some times are wrong.
LIVELY = [f"key-{i}" for i in range(10, 15)]
CONFIG += "".join(f'[keys.{key}]\ncompletions = {{ expire = "30m" }}\n' for key in LIVELY)
FLAGS = ["--checkpointing_interval=2000"]


def uneven(requests):
    rng, sent = random.Random(0), Counter()
    shares = [1 / rank for rank in range(1, KEYS + 1)]
    owners = rng.choices(range(KEYS), shares, k=len(requests))
    owners[::5] = (KEYS + turn % QUIET_KEYS for turn in range(len(owners[::5])))
    for request, owner in zip(requests, owners, strict=True):
        yield request | {"key": f"key-{owner}", "seq": sent[owner]}
        sent[owner] += 1


def enlivened(request):
    key, seq = request["key"], request["seq"]
    if key not in LIVELY:
        return request
    if seq % 400 == 199:
        action = ("drain", "resume", "remove", "add")[seq // 400 % 4]
        return {"key": key, "seq": seq, "change": {"action": action, "resource": "r3"}}
    if seq % 4 == 2:
        # Some come before their requests, and some say what was used.
        job, used = seq + (3 if seq % 20 == 2 else -41), {"r1": 0.1} if seq % 3 else None
        return {"key": key, "seq": seq, "release": f"job-{job}", "used": used}
    wild = 1e8 * (seq % 500 == 300)
    more = {"id": f"job-{seq}", "time": 1e9 + seq + wild, "quote": seq % 17 == 1}
    more["exclude"] = [option["id"] for option in request["options"][: seq % 3]]
    return request | more | {"duration": 100 + seq % 50 if seq % 3 else None}


class Life:
    def __init__(self, stack, folder, **topics):
        self.stack, self.folder = stack, folder
        self.config = folder / "config.toml"
        self.config.write_text(CONFIG)
        self.flags = [*stack.create_topics("life-", PARTITIONS, **topics), *FLAGS]
        self.log = list(map(enlivened, uneven(list(SCENARIO.stream(epochs=3)))))
        self.expected = replay(self.config, self.log).decisions
        self.sent = self.twins = 0
        self.tail = Tail(stack, "life-", PARTITIONS)
        self.job = stack.submit(self.config, [*self.flags, "--parallelism=3"])

    def send(self, count, pause=0.0):
        """A tenth come late, some on another partition, and one in fifty comes twice."""
        rng = random.Random(self.sent)
        part = self.log[self.sent : self.sent + count]
        twins = rng.sample(part, count // 50)
        self.sent, self.twins = self.sent + count, self.twins + len(twins)
        places = {id(request): place for place, request in enumerate(part)}
        arrivals = sorted(
            part + twins, key=lambda r: places[id(r)] + (rng.random() < 0.1) * rng.random() * 50
        )
        sender = producer(self.stack)
        for i, request in enumerate(arrivals):
            partition = rng.randrange(PARTITIONS) if rng.random() < 0.01 else 0
            sender.produce("life-requests", line(request), request["key"], partition)
            if i % 500 == 0:
                time.sleep(pause)
        assert sender.flush(180) == 0

    def counts(self):
        """How many events each key has been sent."""
        return Counter(request["key"] for request in self.log[: self.sent])

    def send_through(self, fault):
        """Strike once a checkpoint has been taken and more has been decided since."""
        self.job.wait_checkpoint()
        before = len(self.tail.copies)
        sending = threading.Thread(target=self.send, args=(STORM, 0.15))
        sending.start()
        self.tail.until(lambda: len(self.tail.copies) > before + STORM // 5, self.job)
        assert len(self.tail.copies) < before + 0.9 * STORM, "the fault must come in mid-stream"
        fault()
        sending.join()
        self.assert_as_replayed()

    def assert_as_replayed(self):
        counts = self.counts()
        due = [decision for decision in self.expected if decision.seq < counts[decision.key]]
        self.tail.until(lambda: len(self.tail.copies) >= len(due), self.job)
        assert self.tail.differences(due) == []


def spend_through_a_crash(stack, job, tail, topic):
    """Bids of 1 with no seqs, on two partitions in turn. Returns what callers were told in all."""
    sender, restores = producer(stack, **{"linger.ms": 0}), job.restores()
    job.wait_checkpoint()
    for i in range(150):
        sender.produce(topic, line(bid(1, at(), key="loose", id=f"r{i}")), "loose", i % 2)
        sender.flush()
        time.sleep(0.004)
    tail.until(lambda: len(tail.of("loose")) == 150, job)
    stack.workers.kill_worker()
    sender.produce(topic, line(bid(1, at(), key="loose", id="last")), "loose", 0)
    sender.flush()
    tail.until(lambda: sum(d.key == "loose" for d in tail.decisions) > 200, job)
    tail.until(lambda: len(tail.of("loose")) == 151, job)
    assert job.restores() > restores
    return sum(decision.fraction for decision in tail.firsts() if decision.key == "loose")

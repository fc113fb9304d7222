"""Rate and latency from topic to topic, for each job and kind of traffic on one local cluster."""

import argparse
import contextlib
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import PEERS
from benchmarks.callers import Callers
from benchmarks.soak import resident_megabytes
from benchmarks.traffic import HORIZON, SCHEMA_ID, Feed, Traffic
from deploy.local.release import released
from deploy.local.stack import STREAMS, Stack, local_stack
from shadowprice.schemas import schema_text
from tests.support.serving import serving

OURS, QUIX = "shadowprice", "quix"
TRAFFIC = {
    "even": Traffic(steady_rates=(1000, 50)),
    "ids": Traffic(ids=True, steady_rates=(1000,)),
    "http": Traffic(ids=True, http=True, burst=50_000, steady_rates=(200,)),
    "one-partition": Traffic(partitions=32, busy_partitions=1),
    "zipf-100": Traffic(keys=100, zipf=True),
    "zipf-1000": Traffic(keys=1000, zipf=True),
    "sparse": Traffic(keys=10_000, burst=10_000, steady_rates=(200,)),
    "many-keys": Traffic(keys=100_000),
    "one-budget": Traffic(keys=1, budgets=1, burst=10_000, steady_rates=(500,)),
    "many-budgets": Traffic(keys=1, budgets=5000, burst=10_000, steady_rates=(500,)),
    "jobs": Traffic(finishing=True),
    "columns": Traffic(mapped=True),
    "confluent": Traffic(confluent=True, burst=100_000, steady_rates=(1000,)),
}
BURSTS, OUTPUT_PARTITIONS = 3, 4
# From so many keys on, the checkpoint that is measured is one after the last request.
_MANY_KEYS = 10_000
# The steady time holds two checkpoints.
WARM_SECONDS, STEADY_SECONDS = 10, 20


@contextlib.contextmanager
def running(
    stack: Stack, job: str, prefix: str, traffic: Traffic, flags: list[str]
) -> Iterator[Callable[[], dict[str, float]]]:
    """Run the job of that name for the block. Gives a function that measures what it holds."""
    with contextlib.ExitStack() as held:
        folder = Path(held.enter_context(tempfile.TemporaryDirectory()))
        schema = folder / "request.avsc"
        if traffic.confluent:
            schema.write_text(schema_text("request"))
        if job == QUIX:
            words = ["benchmarks.plain_quix", stack.kafka.address, prefix, str(HORIZON), folder]
            peer = held.enter_context(subprocess.Popen([PEERS, "-m", *words]))
            held.callback(peer.kill)
            yield lambda: {"worker MB": resident_megabytes([peer.pid])}
            return
        if job != OURS:
            stack = held.enter_context(released(stack, folder, job))
        flags = [*(f"--{stream}-topic={prefix}{stream}" for stream in STREAMS), *flags]
        if traffic.confluent:
            flags += ["--input-format=confluent", f"--schema-file={SCHEMA_ID}={schema}"]
        submitted = stack.submit(traffic.config(folder), flags)
        held.callback(submitted.cancel)

        def sizes() -> dict[str, float]:
            if traffic.keys >= _MANY_KEYS:
                submitted.wait_checkpoint()
            found = {"worker MB": resident_megabytes(stack.workers.pids()[-1:])}
            return found | {"checkpoint MB": submitted.checkpoint_size() / 1e6}

        yield sizes


def measure(feed: Feed, traffic: Traffic) -> dict[str, float]:
    """The first of each kind of run warms the job up, and is not measured."""
    feed.latencies(10, 1)
    rates = []
    while len(rates) <= BURSTS and not feed.is_behind:
        rates.append(feed.burst(traffic.burst))
    found = {"requests a second": statistics.median(rates[1:] or rates)}
    for rate in () if feed.is_behind else traffic.steady_rates:
        feed.latencies(rate, WARM_SECONDS)
        median, tail = np.percentile(feed.latencies(rate, STEADY_SECONDS), [50, 99]).tolist()
        found |= {f"median ms at {rate}": median, f"99th percentile ms at {rate}": tail}
    return found


def measure_over_http(stack: Stack, prefix: str, feed: Feed, traffic: Traffic) -> dict[str, float]:
    """Runs with and without the server take turns, since the machine's speed drifts."""
    [rate], topics = traffic.steady_rates, (f"--{one}-topic={prefix}{one}" for one in STREAMS)
    direct, served = [], []
    with serving(f"--kafka={stack.kafka.address}", *topics) as server:
        callers = Callers(server.port, traffic)
        rates = [callers.highest_rate() for _ in range(1 + BURSTS)]
        for _ in range(3):
            direct.extend(feed.latencies(rate, WARM_SECONDS))
            served.extend(callers.latencies(rate, WARM_SECONDS))
    return {
        "calls a second over HTTP": statistics.median(rates[1:]),
        f"median ms at {rate} beside HTTP": float(np.median(direct)),
        f"median ms at {rate} over HTTP": float(np.median(served)),
        f"99th percentile ms at {rate} over HTTP": float(np.percentile(served, 99)),
    }


def report(name: str, by_job: dict[str, dict[str, float]]) -> None:
    """A row for each measure, with ours over each peer's in brackets."""
    ours = by_job.get(OURS, {})
    for what in dict.fromkeys(what for found in by_job.values() for what in found):
        cells = []
        for job, found in by_job.items():
            if what in found:
                ratio = f" ({ours[what] / found[what]:.2f})" if what in ours and job != OURS else ""
                cells.append(f"{job} {found[what]:,.1f}{ratio}")
        print(f"| {name} | {what} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", default=[OURS, QUIX])
    parser.add_argument("--traffic", nargs="+", choices=TRAFFIC, default=list(TRAFFIC))
    args, flags = parser.parse_known_args()
    rates = {}
    with tempfile.TemporaryDirectory() as folder, local_stack(Path(folder), optimize=True) as stack:
        for name in args.traffic:
            traffic, by_job = TRAFFIC[name], {}
            for job in args.jobs:
                prefix = f"{name}-{job}-"
                requests, *outputs = (prefix + stream for stream in STREAMS)
                stamped = {"message.timestamp.type": "LogAppendTime"}
                stack.kafka.create_topics(requests, partitions=traffic.partitions, config=stamped)
                stack.kafka.create_topics(*outputs, partitions=OUTPUT_PARTITIONS, config=stamped)
                with running(stack, job, prefix, traffic, flags) as sizes:
                    feed = Feed(stack.kafka.address, prefix, traffic, OUTPUT_PARTITIONS)
                    by_job[job] = measure(feed, traffic) | sizes()
                    if traffic.http:
                        by_job[job] |= measure_over_http(stack, prefix, feed, traffic)
                print(f"{name}, {job}: {by_job[job]}", file=sys.stderr, flush=True)
            report(name, by_job)
            if OURS in by_job:
                rates[name] = by_job[OURS]["requests a second"]
    for name in sorted(rates.keys() - {"even"}) if "even" in rates else ():
        print(f"{name}, over the even rate: {rates[name] / rates['even']:.2f}")


if __name__ == "__main__":
    main()

"""Times whole processes, start-up included, one after the other, and prints each target's ratio."""

import argparse
import compileall
import functools
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from benchmarks import PEERS, library
from benchmarks.jobs import JobLog
from benchmarks.workload import Workload

FOLDER = Path("build/bench")
OUT = FOLDER / "out"
# A child's peak memory starts from its parent's, so a small process stands between.
_STOPWATCH = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(status, time.perf_counter() - started, usage.ru_maxrss)
"""


class Run(NamedTuple):
    rate: float
    seconds: float
    megabytes: float


def timed(name: str, requests: int, *words, python: str = sys.executable, **environment) -> Run:
    shutil.rmtree(OUT, ignore_errors=True)
    command = [sys.executable, "-S", "-c", _STOPWATCH, python, "-m", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    status, seconds, kilobytes = map(float, done.stdout.splitlines()[-1].split())
    if status:
        sys.exit(f"{name} failed: {done.stderr}")
    run = Run(requests / seconds, seconds, kilobytes / 1024)
    print(f"  {name:52} {seconds:6.1f} s {run.rate:10,.0f}/s {run.megabytes:6,.0f} MB", flush=True)
    return run


def paired(one: Callable[[], Run], other: Callable[[], Run], count: int) -> float:
    """The median ratio of their times. Short runs take turns, since a machine's speed drifts."""
    return statistics.median(one().seconds / other().seconds for _ in range(count))


def replay(workload: Workload | JobLog, kind: str = "jsonl", *flags: str, **environment) -> Run:
    log, config = workload.log(FOLDER, kind), workload.config(FOLDER, kind)
    words = "shadowprice", "replay", log, "--config", config, "--output", OUT, *flags
    return timed(" ".join([log.name, *flags]), workload.requests, *words, **environment)


ours = functools.cache(replay)


def decided() -> list[bytes]:
    return sorted(
        line for file in OUT.glob("decisions*") for line in file.read_bytes().splitlines()
    )


def first_run(workload: Workload) -> float:
    """The time with an empty cache, over that of a later run."""
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (replay(workload, SHADOWPRICE_CACHE=cache).seconds for _ in range(4))
    return first / statistics.median(later)


def compare(workload: Workload | JobLog) -> Run:
    log, config = workload.log(FOLDER), workload.config(FOLDER)
    words = "shadowprice", "compare", log, "--config", config
    return timed(f"compare {log.name}", workload.requests, *words)


@functools.cache
def peer(name: str, workload: Workload) -> Run:
    python = PEERS if name == "plain_bytewax" else sys.executable
    words = workload.log(FOLDER), workload.horizon, OUT
    return timed(
        f"{name} {words[0].name}", workload.requests, f"benchmarks.{name}", *words, python=python
    )


def decoding(workload: Workload, kind: str) -> Run:
    log = workload.log(FOLDER, kind)
    return timed(f"decode_only {log.name}", workload.requests, "benchmarks.decode_only", log)


def check_peers(small: Workload) -> None:
    """The peers must make the choices that our `ssftrl` makes."""

    def choices() -> dict:
        return {(d["key"], d["seq"]): d["option"] for d in map(json.loads, decided())}

    ours(small, "jsonl", "--policy=ssftrl")
    expected = choices()
    for name in ("plain_beam", "plain_bytewax"):
        peer(name, small)
        if choices() != expected:
            sys.exit(f"{name} chose other options than ssftrl")


def measures(usual: Workload) -> dict:
    """Name -> the target, and how to measure it."""
    large, tiny = replace(usual, requests=10 * usual.requests), replace(usual, requests=100)

    def beside_usual(**changes):
        return rate_of(replace(usual, **changes), usual)

    def rate_of(one, other):
        """The rate of one log over that of another, of as many requests."""
        return lambda: paired(lambda: replay(other), lambda: replay(one), 3)

    jobs = JobLog(usual.requests)
    finishing = replace(jobs, finishing=True)
    crowded = replace(finishing, keys=1, running=100_000)

    def library_ratio() -> float:
        mine, theirs = library.one_request()
        print(f"  one request: {mine:.1f} us, and the plain function {theirs:.1f} us")
        return mine / theirs

    def usual_ratio() -> float:
        times = library.by_config()
        print("  one request: " + "; ".join(f"{name} {one:.1f} us" for name, one in times.items()))
        return max(times.values()) / times["the simplest"]

    def running_ratio() -> float:
        few, many = map(library.with_running_jobs, (100, 100_000))
        print(f"  a step with 100 running jobs: {few:.0f} us, and with 100,000: {many:.0f} us")
        return many / few

    def start_ratio() -> float:
        return paired(lambda: replay(tiny), lambda: peer.__wrapped__("plain_beam", tiny), 5)

    def against(name: str, *run):
        return lambda: ours(*run).rate / peer(name, usual).rate

    def against_decoding(kind: str):
        return lambda: paired(lambda: decoding(usual, kind), lambda: replay(usual, kind), 3)

    def growth(field: str):
        return lambda: getattr(ours(large), field) / getattr(ours(usual), field)

    def on_machines(count: int) -> JobLog:
        return JobLog(usual.requests // 10, machines=count)

    def machines_ratio() -> float:
        *_, some, most = (replay(on_machines(count)).seconds for count in (8, 100, 1000))
        return most / some

    def as_kind(workload, kind: str, beside: str = "jsonl"):
        return lambda: paired(lambda: replay(workload, beside), lambda: replay(workload, kind), 3)

    def table_growth(field: str):
        long = replace(jobs, requests=large.requests)
        return lambda: getattr(ours(long, "csv"), field) / getattr(ours(jobs, "csv"), field)

    welfare = replace(usual, welfare=True)
    parquet = against("plain_beam", large, "parquet", "--output-format=parquet")
    return {
        "csv": ("Demands as CSV, over their rate as JSON Lines", "", as_kind(jobs, "csv")),
        "flat": ("As flat Parquet, the same", "", as_kind(jobs, "flat.parquet")),
        "fields": ("As JSON with fields of their own, the same", "", as_kind(jobs, "flat.jsonl")),
        "nested": ("Options as nested Parquet, the same", "", as_kind(usual, "parquet")),
        "units": (
            "CSV with markers, units and a product, over plain CSV",
            ">= 0.7",
            as_kind(jobs, "units.csv", "csv"),
        ),
        "machines": ("1,000 machines, over the time on 100", "", machines_ratio),
        "limits": (
            "Welfare under limits, over its rate without",
            ">= 0.7",
            rate_of(replace(welfare, limited=True), welfare),
        ),
        "first": (
            "A first replay of 1,000 requests, over a later one's time",
            "<= 7",
            lambda: first_run(Workload(1000)),
        ),
        "first-welfare": (
            "The same for welfare",
            "<= 7",
            lambda: first_run(Workload(1000, welfare=True)),
        ),
        "compare": ("compare, in seconds", "", lambda: compare(usual).seconds),
        "beam": ("JSON Lines, over plain Beam's rate", "aim 20", against("plain_beam", usual)),
        "bytewax": ("JSON Lines, over Bytewax's rate", ">= 3", against("plain_bytewax", usual)),
        "msgspec": ("JSON Lines, over msgspec's decoding", "aim 0.5", against_decoding("jsonl")),
        "parquet": ("Parquet, 10 times the log, over plain Beam's JSON rate", ">= 50", parquet),
        "avro": ("Avro, over fastavro's decoding", "", against_decoding("avro")),
        "hot": ("One hot key, over the 8-key rate", ">= 0.33", beside_usual(keys=1)),
        "keys": (
            "Keys of 10 requests, the same",
            ">= 0.33",
            beside_usual(keys=usual.requests // 10),
        ),
        "resources": ("10,000 resources, the same", ">= 0.5", beside_usual(resources=10_000)),
        "time": ("10 times the log: time", "<= 11", growth("seconds")),
        "memory": ("10 times the log: peak memory", "<= 1.3", growth("megabytes")),
        "csv-time": ("10 times the CSV: time", "<= 11", table_growth("seconds")),
        "csv-memory": ("10 times the CSV: peak memory", "<= 1.3", table_growth("megabytes")),
        "shuffled": (
            "The same on one key, shuffled: peak GB",
            "<= 4",
            lambda: ours(replace(large, keys=1, shuffled=True)).megabytes / 1024,
        ),
        "library": (
            "One request in process, over the plain function's time",
            "<= 2",
            library_ratio,
        ),
        "usual": (
            "One request with a period, 5,000 budgets or jobs, over the simplest one's time",
            "<= 3",
            usual_ratio,
        ),
        "finishing": (
            "Jobs that finish, over the same log's rate",
            ">= 0.5",
            rate_of(finishing, jobs),
        ),
        "packing": (
            "The same near limits",
            ">= 0.5",
            rate_of(replace(finishing, limited=True), replace(jobs, limited=True)),
        ),
        "period": (
            "Demands under a period, over their rate without",
            "",
            rate_of(replace(jobs, periodic=True), jobs),
        ),
        "crowded": (
            "100,000 running jobs, over the rate with 100",
            "1",
            rate_of(crowded, replace(crowded, running=100)),
        ),
        "running": ("A step with 100,000 running jobs, over one with 100", "1", running_ratio),
        "start": ("100 requests, over plain Beam's time", "<= 1.5", start_ratio),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=Workload.requests)
    parser.add_argument("only", nargs="*", help=f"some of: {', '.join(measures(Workload()))}")
    args = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    # As an install does, and did for the peers' libraries.
    compileall.compile_dir("src", quiet=1)
    subprocess.run([sys.executable, "-m", "shadowprice", "warm"], check=True)
    if not args.only:
        check_peers(Workload(4000))
    every = measures(Workload(args.requests))
    chosen = [every[name] for name in args.only or every]
    rows = [f"| {title} | {target} | {measure():.2f} |" for title, target, measure in chosen]
    print("\n| Measure | Target | Measured |\n|---|---|---|", *rows, sep="\n")


if __name__ == "__main__":
    main()

"""The tutorial's very commands run, and their result agrees with a count made from its files."""

import csv
import json
import re
import shutil
from datetime import datetime
from pathlib import Path

from tests.support import ROOT
from tests.support.drive import replay_bytes
from tests.test_docs import commands

# The log's column, the list's column, and how many of the first one of the second is.
SIZES = [("cpus", "cores", 1), ("memory_mb", "memory_gb", 1024), ("gpus", "gpus", 1)]


def rows(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def has_room(node, job, running):
    """`running` is the jobs that have been put on the node so far."""
    if job["gpu_model"] and node["model"] not in job["gpu_model"].split("|"):
        return False
    now = datetime.fromisoformat(job["start_time"])
    held = [job, *(own for own in running if datetime.fromisoformat(own["end_time"]) > now)]
    return all(
        sum(int(own[size]) for own in held) <= factor * int(node[capacity])
        for size, capacity, factor in SIZES
    )


def test_three_commands_lead_to_a_true_report(cli):
    shutil.copytree(ROOT / "docs/tutorial", ".", dirs_exist_ok=True)
    page = (ROOT / "docs/tutorial.md").read_text()
    steps = commands(page)
    assert [words[0] for words in steps] == ["init", "check", "compare", "compare"]
    init, check, compare, what_if = ran = [cli(*words) for words in steps]
    assert [own.status for own in ran] == [0] * 4
    [shown] = re.findall(r"```text\n(.*?)```", page, re.S)
    assert shown in init.out

    jobs, nodes = rows("jobs.csv"), {node["node"]: node for node in rows("nodes.csv")}
    assert f"{len(jobs)} requests of 1 key would be decided, and none rejected" in check.out
    assert f"{len(jobs)} requests" in compare.out
    assert "adaptive" in Path("report.html").read_text()

    decisions = replay_bytes("config.toml", Path("jobs.csv").read_bytes()).decisions
    placed, declined = {name: [] for name in nodes}, 0
    for job, decision in zip(jobs, decisions, strict=True):
        able = [name for name, node in nodes.items() if has_room(node, job, placed[name])]
        assert decision.id == job["job_id"]
        if decision.option is None:
            assert able == []
            declined += 1
        else:
            assert decision.option in able
            placed[decision.option].append(job)
    scores = json.loads(cli("compare", "jobs.csv", "--config", "config.toml", "--json").out)
    assert scores["running"]["adaptive"]["declined"] == declined
    assert int(what_if.out.splitlines()[-1].split()[-4]) < declined
    assert 0 < declined < len(jobs) / 5

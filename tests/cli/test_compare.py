import base64
import json
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.support import ROOT
from tests.support.drive import jsonl

CONFIG = """problem = "balance"
policy = "round-robin"
horizon = 100
cost = { kind = "power", p = 2 }
[resources]
a = { max_load = 4 }
b = { max_load = 4 }
"""
COMMAND = ("compare", "log.jsonl", "--config", "config.toml")
HOSTILE = ['<script>alert("x")</script>', "$\\frac{$", "\u202e\x1b[2J", '"><img src=x>' * 70]


def jobs(key="k", names="ab"):
    return [
        {
            "key": key,
            "chosen": "0",
            "options": [{"id": str(i), "load": {name: size}} for i, name in enumerate(names)],
        }
        for size in (4, 1, 1)
    ]


def write(requests, config=CONFIG):
    Path("log.jsonl").write_bytes(jsonl(requests))
    Path("config.toml").write_text(config)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def plotting():
    pytest.importorskip("matplotlib")


def test_the_table_marks_the_configured_policy(cli):
    write(jobs())
    ran = cli(*COMMAND)
    rows = [line.split() for line in ran.out.splitlines()]
    assert (ran.status, ran.err) == (0, "")
    assert ["*", "round-robin", "26", "1.4444", "(configured)"] in rows
    assert ["greedy", "20", "1.1111", "30.0%", "worse"] in rows
    assert "It costs 27.8% less than the choices recorded in the log." in ran.out


def test_json_is_summed_over_keys_and_rejects_are_counted(cli):
    write([*jobs("x"), b"oops", *jobs("y")])
    ran = cli(*COMMAND, "--json")
    found = json.loads(ran.out)
    assert ran.status == 0
    assert found["optimum"] == pytest.approx(36, rel=1e-4)
    assert (found["optimum_kind"], found["recorded"]) == ("exact", 72)
    assert (found["policies"]["greedy"], found["policies"]["round-robin"]) == (40, 52)
    assert "1 bad_syntax, such as log.jsonl:4" in ran.err


def test_json_for_keys_of_both_problems(cli):
    bid = {"key": "m", "value": 30, "load": {"a": 1}}
    write([*jobs(), bid], CONFIG + '[keys.m]\nproblem = "welfare"\npolicy = "greedy"\n')
    found = json.loads(cli(*COMMAND, "--json").out)
    assert (found["objective"], found["policies"]["greedy"]) == ("profit less cost", 29 - 20)
    assert found["problems"]["welfare"]["policies"]["greedy"] == 29


def test_unplaced_jobs_are_told(cli):
    write(jobs(), CONFIG.replace("max_load = 4", "max_load = 4, limit = 2"))
    found = json.loads(cli(*COMMAND, "--json").out)
    assert (found["optimum"], found["optimum_kind"]) == (None, "none")
    assert found["unplaced"]["greedy"] == 1
    assert "1 unplaced" in cli(*COMMAND).out


def test_a_file_named_twice_or_by_a_glob_is_read_once(cli):
    write(jobs())
    for inputs in (["log.jsonl", "./log.jsonl"], ["*.jsonl", "log.jsonl"]):
        ran = cli("compare", *inputs, "--config", "config.toml", "--json")
        assert json.loads(ran.out)["requests"] == 3


@pytest.mark.parametrize(
    ("requests", "words", "status", "message"),
    [
        ([], COMMAND, 1, "the log is empty"),
        ([b"oops"], COMMAND, 1, "nothing could be decided"),
        (jobs(key="k", names="yz"), COMMAND, 1, "unknown_resource"),
        (jobs(), ("compare", "gone.jsonl", *COMMAND[2:]), 2, "no such file"),
        (jobs(), (*COMMAND[:3], "gone.toml"), 2, "cannot read the config"),
        (jobs(), (*COMMAND, "--jsno"), 2, "--json"),
    ],
)
def test_mistakes(cli, requests, words, status, message):
    write(requests)
    ran = cli(*words)
    assert (ran.status, ran.out) == (status, "")
    assert message in ran.err


@pytest.mark.parametrize("target", ["log.jsonl", "config.toml", ".", "gone/r.html"])
def test_a_report_replaces_nothing_else(cli, target, plotting):
    write(jobs())
    assert cli(*COMMAND, "--report", target).status == 2
    assert Path("log.jsonl").read_bytes() == jsonl(jobs())
    assert Path("config.toml").read_text() == CONFIG


def test_a_report_leads_with_the_answer_and_replaces_an_earlier_one(cli, plotting):
    write(jobs("before"))
    cli(*COMMAND, "--report", "r.html")
    write(jobs("after"), CONFIG + "".join(f"r{i} = 1\n" for i in range(40)))
    assert json.loads(cli(*COMMAND, "--json", "--report", "r.html").out)["keys"] == 1
    page = Page("r.html")
    assert page.text.index("round-robin costs 30.0% more than") < page.text.index("Key after")
    assert "Prices that never moved are left out" in page.text
    assert len(page.links) == 3


def test_names_stay_text_and_the_page_stands_alone(cli, plotting):
    resources = "".join(f"{json.dumps(name)} = 1\n" for name in HOSTILE)
    write([*jobs(HOSTILE[0], HOSTILE), *jobs(HOSTILE[3], HOSTILE)], CONFIG + resources)
    assert cli(*COMMAND, "--report", "r.html").status == 0
    page = Page("r.html")
    assert "script" not in page.tags
    assert all(text in page.text for text in (*HOSTILE[:2], "\\u202e\\x1b[2J"))
    assert len(page.links) == 6
    for link in page.links:
        kind, _, data = link.partition(",")
        assert kind == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(data)).tag.endswith("svg")


def test_a_cost_that_overflows_is_null(cli, plotting):
    write([{"key": "k", "load": {"a": 1e30}}], CONFIG.replace("p = 2", "p = 64"))
    ran = cli(*COMMAND, "--json", "--report", "r.html")
    found = json.loads(ran.out)
    assert (ran.status, found["optimum"], found["policies"]["greedy"]) == (0, None, None)


def test_the_pacing_example_is_set_against_the_pacing_rules_and_plots_its_spend(cli, plotting):
    log, config = (ROOT / f"pipelines/budget-pacing.{kind}" for kind in ("csv", "toml"))
    found = json.loads(cli("compare", log, "--config", config, "--json", "--report=r.html").out)
    assert found["ranking"][:2] == ["adaptive", "pid"]
    assert "msvv" in found["ranking"]
    assert found["policies"]["adaptive"] > 0.95 * found["optimum"]
    assert "Spend against limits" in Path("r.html").read_text()


def test_history_helps_the_policy_that_learns_and_must_share_a_key(cli):
    log, config = (ROOT / f"pipelines/budget-pacing.{kind}" for kind in ("csv", "toml"))
    header, *rows = log.read_text().splitlines(keepends=True)
    Path("past.csv").write_text("".join([header, *rows[:1800]]))
    Path("day.csv").write_text("".join([header, *rows[1800:2400]]))
    words = ("compare", "day.csv", "--config", config, "--json")
    cold, warm = (json.loads(cli(*words, *more).out) for more in ([], ["--history=past.csv"]))
    assert warm["policies"].pop("adaptive") > 1.03 * cold["policies"].pop("adaptive")
    assert warm["policies"] == cold["policies"]
    write(jobs())
    Path("other.jsonl").write_bytes(jsonl(jobs("other")))
    refused = cli("compare", "log.jsonl", "--config=config.toml", "--history=other.jsonl")
    assert (refused.status, "none of the log's keys" in refused.err) == (2, True)

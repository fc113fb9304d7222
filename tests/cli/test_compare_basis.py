"""`compare` opens with how the log was read, and gives no verdict on a model that is nonsense."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.test_compare import COMMAND, CONFIG, HOSTILE, Page, jobs, write

CLUSTER = """problem = "balance"
horizon = 4
# Guess: The busiest machine matters most.
cost = { kind = "norm", p = 4 }
max_demand = { cpu = 4, mem = 4 }
machine_list = { file = "nodes.csv", name = "node", capacity = { cpu = "cpu", mem = "mem" } }
[completions]
[columns]
time = "start"
end = "stop"
demand = { cpu = { product = ["cpus", "tasks"] }, mem = { column = "mem", default = 0 } }
"""
ROWS = """start,stop,cpus,tasks,mem,user
2026-03-01T00:00:00Z,2026-03-01T02:00:00Z,1,2,1,a
2026-03-01T01:00:00Z,2026-03-01T05:00:00Z,2,2,,b
2026-03-01T02:00:00Z,,1,1,,c
2026-03-01T02:00:00Z,,x,1,1,c
2026-03-01T03:00:00Z,2026-03-01T04:00:00Z,1,1,1,d
"""
ON_CLUSTER = ("compare", "jobs.csv", "--config", "config.toml")
WELFARE = 'problem = "welfare"\nhorizon = 10\n'
BALANCE = 'problem = "balance"\nhorizon = 10\ncost = { kind = "norm", p = 2 }\n'


def write_cluster(config=CLUSTER, rows=ROWS):
    Path("nodes.csv").write_text("node,cpu,mem\nn1,8,16\nn2,4,16\n")
    Path("jobs.csv").write_text(rows)
    Path("config.toml").write_text(config)


def bids(value=5, count=6):
    return [{"key": "k", "value": value, "load": {"a": 1}}] * count


def test_a_plain_log_gets_a_short_account(cli):
    write(jobs())
    assert cli(*COMMAND).out.partition("\n\n")[0].splitlines() == [
        "Log        log.jsonl: 3 records read, 3 decided, none rejected",
        "Keys       'k'",
        "Resources  'a' and 'b', from the config; no limits",
        "Cost       the sum of weight * (load / capacity)^2",
        "Jobs       do not finish: load adds up in each epoch of 100 requests",
        "Time       the log has no times",
    ]


def test_the_table_the_page_and_the_json_tell_how_a_job_list_was_read(cli):
    write_cluster()
    out = cli(*ON_CLUSTER, "--report", "r.html").out
    for account in (out[: out.index("usual rule")], Page("r.html").text):
        for said in (
            "jobs.csv: 5 records read, 4 decided, 1 rejected (1 bad_type)",
            "end = 'stop', demand.cpu = 'cpus' * 'tasks' and demand.mem = 'mem'",
            "'user'",
            "2 of 'mem', taken as default",
            "'n1' and 'n2', from nodes.csv; in all 12 'cpu' and 32 'mem'",
            "1 of 4 with no end in the log",
            "2026-03-01T00:00:00Z to 2026-03-01T03:00:00Z (3 hours)",
        ):
            assert said in account
    basis = json.loads(cli(*ON_CLUSTER, "--json").out)["basis"]
    assert basis["columns"]["demand.cpu"] == ["cpus", "tasks"]
    assert (basis["unused_columns"], basis["empty_cells"]) == (["user"], {"mem": 2})
    assert (basis["records"], basis["decided"], basis["jobs_without_end"]) == (5, 4, 1)
    assert basis["models"][0]["machines_from"] == "nodes.csv"
    assert [(guess["line"], guess["setting"]) for guess in basis["guesses"]] == [(3, "cost")]


def test_rows_that_are_left_out_count_as_no_event_and_hide_no_rejects(cli):
    left_out = "2026-03-01T03:00:00Z,,1,1,1,z\n" * 20
    write_cluster(CLUSTER + 'where = { user = ["c"] }\n', ROWS + left_out)
    out = cli(*ON_CLUSTER).out
    assert "jobs.csv: 25 records read, 1 decided, 1 rejected (1 bad_type)" in out
    assert "No verdict.\nThe scores leave out 1 of the 2 records" in out


def test_guesses_are_told_at_the_top_and_beside_the_verdict_until_confirmed(cli):
    write_cluster()
    out = cli(*ON_CLUSTER, "--report", "r.html").out
    assert out.startswith(
        "Not confirmed: config.toml still has init's guesses at the cost (line 3)"
    )
    for text in (out, Page("r.html").text):
        before, after = text.split("usual rule", 1)
        assert 'delete its "# Guess:" comment' in before
        assert "guesses at the cost, so it is not yet about your system" in after
    write_cluster(CLUSTER.replace("# Guess: The busiest machine matters most.\n", ""))
    out = cli(*ON_CLUSTER, "--report", "r.html").out
    assert "guess" not in (out + Page("r.html").text).lower()


def test_keys_with_their_own_tables_are_told_apart(cli):
    write([*jobs("x"), *jobs("y")], CONFIG + "[keys.y]\nresources.a.limit = 9\n")
    out = cli(*COMMAND).out
    assert "for 'x': 'a' and 'b', from the config; no limits" in out
    assert "for 'y': 'a' and 'b', from the config; a limit of 9" in out
    assert out.count("the sum of weight") == 1


DEMANDS = [{"key": "k", "demand": {"gpu": 1}}] * 4
TWO = "machines = { m = { gpu = 1 }, n = { gpu = 2 } }\n"
NONSENSE = {
    "rejected": ([*jobs(), *[b"oops"] * 4], CONFIG),
    "no_choice, one machine": (DEMANDS, BALANCE + "machines.m.gpu = 1"),
    "no_choice, one that fits": (DEMANDS, BALANCE + "machines = { m.gpu = 1, n.cpu = 1 }"),
    "no_choice, one option": ([*jobs(names="a"), *jobs(names="b")], CONFIG),
    "all_declined": (jobs(), CONFIG.replace("max_load = 4", "max_load = 4, limit = 0.5")),
    "nothing_scarce": (bids(), WELFARE + "resources.a.limit = 6"),
    "nothing_scarce, no weight": (
        bids(),
        WELFARE + 'cost = { kind = "power", p = 2 }\nresources.a = { limit = 9, weight = 0 }',
    ),
    "nothing_at_stake": ([{"key": "k", "demand": {"gpu": 0}}], BALANCE + TWO),
    "ends_ignored": ([job | {"time": 0, "duration": 5} for job in DEMANDS], BALANCE + TWO),
}


@pytest.mark.parametrize("case", NONSENSE)
def test_a_model_that_is_nonsense_gets_no_verdict(cli, case):
    write(*NONSENSE[case])
    found = json.loads(cli(*COMMAND, "--json").out)
    [objection] = found["objections"]
    assert (found["verdict"], objection["code"]) == (None, case.partition(",")[0])
    ran = cli(*COMMAND)
    assert ran.status == 0
    assert f"No verdict.\n{objection['text']}\n" in ran.out
    assert not any(word in ran.out for word in ("usual rule", "level\n", "% better", "% worse"))


def test_bids_that_are_never_worth_their_cost_get_no_verdict(cli):
    write(bids(), WELFARE + 'cost = { kind = "power", p = 2 }\nresources.a.linear = 500')
    assert json.loads(cli(*COMMAND, "--json").out)["verdict"] is None


@pytest.mark.parametrize("completions", ["", "[completions]\n"])
def test_an_end_column_that_is_left_out_costs_the_page_its_verdict(cli, completions):
    config = CLUSTER.replace('end = "stop"\n', "").replace("[completions]\n", completions)
    write_cluster(config, ROWS.replace("stop", "deletion_time"))
    assert cli(*ON_CLUSTER, "--report", "r.html").status == 0
    text = Page("r.html").text
    assert "seems to say when jobs end, in 'deletion_time'" in text.split("No verdict.")[1]
    assert "usual rule" not in text


OPTIONS = [{"value": 5, "load": {"a": 1}}, {"value": 1, "load": {"b": 1}}]
SOUND = {
    "a limit binds on part of the last bid": (bids(), WELFARE + "resources.a.limit = 5.5", []),
    "a limit binds and nobody is declined": (
        [{"key": "k", "options": OPTIONS}] * 6,
        WELFARE + "resources = { a.limit = 2, b.limit = 9 }",
        [],
    ),
    "one key has a choice": ([*jobs("x", "a"), *jobs("y")], CONFIG, []),
    "some are rejected": ([*jobs(), b"oops"], CONFIG, ["rejected"]),
    "most are declined": (
        jobs() * 3,
        CONFIG.replace("max_load = 4", "max_load = 4, limit = 1"),
        ["most_declined", "recorded_over_limit"],
    ),
    "no job ends": (DEMANDS, BALANCE + TWO + "[completions]", ["never_finish"]),
    "times run backwards": (
        [job | {"time": 100 - i, "duration": 5} for i, job in enumerate(DEMANDS)],
        BALANCE + TWO + 'order.by = "position"\n[completions]',
        ["out_of_order"],
    ),
}


@pytest.mark.parametrize("case", SOUND)
def test_any_other_gets_a_verdict_with_its_caveats(cli, case):
    log, config, codes = SOUND[case]
    write(log, config)
    found = json.loads(cli(*COMMAND, "--json").out)
    assert "usual rule" in found["verdict"]
    assert [objection["code"] for objection in found["objections"]] == codes


def test_names_in_the_account_stay_text(cli):
    name = "<img src=x>\x1b[2J.csv"
    header = ",".join('"' + text.replace('"', '""') + '"' for text in HOSTILE[:3])
    write_cluster(CLUSTER.replace("The busiest", "<script>"))
    Path(name).write_text(
        "".join(f"{line},{header}\n" for line in ROWS.replace(",x,", ",<script>,").splitlines())
    )
    ran = cli("compare", name, "--config", "config.toml", "--report", "r.html")
    page = Page("r.html")
    for text in (ran.out, page.text):
        assert "<img src=x>\\x1b[2J.csv: 5 records" in text
        assert HOSTILE[0] in text
        assert not {"\x1b", "\u202e"} & set(text)
    assert "script" not in page.tags
    assert all(link.startswith("data:") for link in page.links)


def test_the_demo_needs_no_extra(cli):
    made = ("--output", "log.jsonl", "--write-config", "config.toml", "--requests", 1000)
    assert cli("simulate", "--problem", "welfare", "--keys", 4, *made).status == 0
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['cvxpy', 'scipy', 'matplotlib', 'jinja2']));"
        "from shadowprice.cli.main import command; command()"
    )
    ran = subprocess.run([sys.executable, "-c", code, *COMMAND], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    rows = [line.replace("*", "").split() for line in ran.stdout.splitlines()]
    profits = {row[0]: row[1].replace(",", "") for row in reversed(rows) if len(row) > 1}
    assert float(profits["optimum"]) > float(profits["adaptive"]) > float(profits["greedy"]) > 0
    assert "of the best possible profit in hindsight" in ran.stdout

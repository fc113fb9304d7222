"""`compare --scale`, `--versus`, and what one more unit of a limit is worth."""

import json

import pytest

from tests.support.budgets import at, bid
from tests.support.drive import jsonl
from tests.support.sites import write_config, write_sites

BUDGET = 'problem = "welfare"\nperiod = "1d"\nwhole = true\nresources.usd.limit = {}\n'


@pytest.fixture
def compared(cli):
    def run(log, config, *flags):
        return json.loads(cli("compare", log, "--config", config, "--json", *flags).out)

    return run


def test_a_scaled_run_is_that_of_the_config_and_the_changes_scaled_by_hand(compared, tmp_path):
    def write(name, limit):
        log = [bid(1, at(minutes=20 * i), key="k", value=1 + i % 7) for i in range(200)]
        change = {"action": "set", "resource": "usd", "limit": limit / 3}
        log.insert(144, {"key": "k", "time": at(2), "change": change})
        (tmp_path / f"{name}.jsonl").write_bytes(jsonl(log))
        (tmp_path / f"{name}.toml").write_text(BUDGET.format(limit))
        return tmp_path / f"{name}.jsonl", tmp_path / f"{name}.toml"

    base = write("base", 30)
    found = compared(*base, "--scale=0.7,1", "--history", base[0])
    smaller, same = found["versus"]
    by_hand = compared(*write("small", 21), "--history", base[0])
    assert (smaller["name"], smaller["policies"]) == ("scale 0.7", by_hand["policies"])
    assert same["policies"] == found["policies"] != smaller["policies"]


def test_the_worth_of_a_plug_is_what_the_config_with_that_plug_earns_more(compared, tmp_path):
    log, config = write_sites(tmp_path)
    others = [write_config(tmp_path / f"{site}.toml", **{site: 3}) for site in ("depot", "mall")]
    versus = (f"--versus={other}" for other in others)
    found = compared(log, config, *versus, "--report", tmp_path / "report.html")
    depot, mall = found["limits"]
    assert (depot["key"], mall["key"], depot["step"]) == ("depot", "mall", 1)
    assert depot["declined"] < mall["declined"] == found["declined"] - depot["declined"]
    gains = [one["policies"]["adaptive"] - found["policies"]["adaptive"] for one in found["versus"]]
    assert [depot["worth"], mall["worth"]] == pytest.approx(gains)
    assert [one["name"] for one in found["versus"]] == list(map(str, others))


def test_a_limit_that_only_hands_its_declines_to_the_next_is_worth_nothing(compared, tmp_path):
    (config := tmp_path / "c.toml").write_text(
        BUDGET.format(10) + 'resources.eur.limit = 10\npolicy = "greedy"'
    )
    both = {"key": "k", "value": 1, "time": at(), "load": {"usd": 1, "eur": 1}}
    (log := tmp_path / "log.jsonl").write_bytes(jsonl([both] * 30))
    [limit] = compared(log, config, "--report", tmp_path / "report.html")["limits"]
    assert (limit["resource"], limit["declined"], limit["worth"]) == ("usd", 20, 0)


def test_the_table_warns_of_a_config_that_rejects_what_the_first_decides(tmp_path, cli):
    log, config = write_sites(tmp_path)
    (other := tmp_path / "other.toml").write_text(config.read_text().replace("mall.", "mal."))
    _, out, err = cli("compare", log, "--config", config, "--versus", other, "--scale=1.5")
    assert f"warning: {other} does not decide the same requests" in err
    heading, base, fewer, larger = out.splitlines()[-4:]
    assert heading.split()[:4] == ["what", "if", "profit", "change"]
    assert ("%" in base, "(-" in fewer, "(+" in larger) == (False, True, True)


@pytest.mark.parametrize("factors", ["0,9", "-1", "nan", "10%", ""])
def test_a_factor_that_is_not_one_is_refused(factors, cli):
    assert "such as 0.9,1.1" in cli("compare", "log", "--config=c", f"--scale={factors}").err


def test_a_pipe_cannot_be_read_for_two_configs(tmp_path, cli):
    _, config = write_sites(tmp_path)
    assert "- is a pipe" in cli("compare", "-", "--config", config, "--versus", config).err


def test_a_raise_outlasts_an_event_that_sets_the_limit(compared, tmp_path):
    (config := tmp_path / "c.toml").write_text(BUDGET.format(10) + 'policy = "greedy"')
    change = {"key": "k", "change": {"action": "set", "resource": "usd", "limit": 4}}
    (log := tmp_path / "log.jsonl").write_bytes(
        jsonl([change, *[bid(1, at(), key="k", value=3)] * 9])
    )
    [limit] = compared(log, config, "--report", tmp_path / "report.html")["limits"]
    assert (limit["declined"], limit["worth"]) == (5, 3)

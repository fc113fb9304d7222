import html
import importlib
import io
import re
import sys

import pytest

from shadowprice.compare import report
from shadowprice.compare.comparison import compare
from shadowprice.compare.logs import Log
from shadowprice.config.load import read_config
from shadowprice.errors import UsageError
from shadowprice.formats.logs import read_log
from tests.support.drive import jsonl

CONFIG = {
    "problem": "balance",
    "policy": "round-robin",
    "horizon": 10,
    "cost": {"kind": "power", "p": 2},
    "resources": {"a": 1, "b": 1},
}


def jobs(key, sizes=(1, 1)):
    return [{"key": key, "options": [{"load": {name: size}} for name in "ab"]} for size in sizes]


def page(log):
    config = read_config(CONFIG)
    batches = read_log("log", io.BytesIO(jsonl(log)), config)
    return report.render(compare(Log(config, batches), ["round-robin", "greedy"]))


def test_the_worst_key_comes_first_and_the_last_are_folded_away():
    log = [job for number in range(13) for job in jobs(f"even-{number}", (1, 1, 1, 1))]
    in_view, folded = page([*log, *jobs("uneven", (4, 1, 1)), b"{"]).rsplit("<details>", 1)
    assert in_view.startswith(report.SIGNATURE)
    assert "Records rejected, and left out: 1 bad_syntax." in " ".join(in_view.split())
    assert re.findall("<bdi>(.*?)</bdi>", in_view)[0] == "uneven"
    assert (in_view.count("<bdi>"), folded.count("<bdi>")) == (12, 2)
    assert "<summary>2 more</summary>" in folded


def test_a_name_is_neither_markup_nor_a_template():
    short, long = "<u>{{ 6 * 7 }}&amp;", '"><u>' * 20
    text = page([*jobs(short), *jobs(long)])
    assert "<u>" not in text
    assert [html.unescape(name) for name in re.findall("<bdi>(.*?)</bdi>", text)] == [short]
    assert [html.unescape(name) for name in re.findall('title="(.*?)"', text)] == [long]


@pytest.mark.parametrize("library", ["jinja2", "matplotlib"])
def test_a_missing_library_is_named_with_its_extra(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    for module in ("report", "plots"):
        monkeypatch.delitem(sys.modules, f"shadowprice.compare.{module}")
    with pytest.raises(UsageError, match=rf"--report needs {library}, .* shadowprice\[compare\]"):
        importlib.import_module("shadowprice.compare.report")


@pytest.mark.parametrize(("count", "plots"), [(0, 0), (3, 1), (9, 3), (40, 1)])
def test_spend_is_plotted_for_every_limit_while_resources_come_and_go(count, plots):
    resources = {"free": {}} | {f"r{i}": {"limit": 5} for i in range(count)}
    config = {"problem": "welfare", "horizon": 50, "cost": {"kind": "power", "p": 2}}
    names = list(resources)
    log = [{"key": "k", "value": 9, "load": {names[t % len(names)]: 1}} for t in range(120)]
    log.insert(60, {"key": "k", "change": {"action": "add", "resource": "new"}})
    config = read_config(config | {"resources": resources})
    found = compare(
        Log(config, read_log("log", io.BytesIO(jsonl(log)), config)),
        ["adaptive", "greedy"],
        traced=1,
    )
    assert report.render(found).count("<b>Spend against limits") == plots


def test_what_is_flat_is_not_plotted_and_no_huge_percentage_is_claimed():
    resources = {"used": {"limit": 20}, "idle": {"limit": 5}}
    config = read_config(
        {"problem": "welfare", "horizon": 400, "period": "epoch", "resources": resources}
    )
    cheap_then_dear = [0.001] * 25 + [100] * 375
    log = [{"key": "k", "value": value, "load": {"used": 1}} for value in cheap_then_dear]
    log = [*log * 4, *[{"key": "free", "value": 1, "load": {"used": 0.001}}] * 50]
    batches = read_log("log", io.BytesIO(jsonl(log)), config)
    found = compare(Log(config, batches), ["adaptive", "greedy"], traced=2)
    top, busy, free = report.render(found).split("<h2>Key ")
    assert "adaptive earns far more than greedy" in top
    assert not re.search(r"\d,\d{3}%|e\+\d+%", top + busy)
    assert ("Prices over time" in busy, "Prices over time" in free) == (True, False)
    assert "idle" not in busy.partition("Spend against limits")[2]

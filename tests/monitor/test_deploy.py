"""The dashboard, the rules and the manual name only what the endpoint exports."""

import json
import re

import pytest
import yaml

from shadowprice.monitor.prometheus import Metrics
from tests.monitor.outputs import of_everything, scrape
from tests.support import ROOT

FOLDER = ROOT / "deploy/monitoring"
DASHBOARD = json.loads((FOLDER / "dashboard.json").read_text())
RULES = yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"][0]["rules"]
# Each query, with the text that its labels are put into.
QUERIES = [
    *((rule["expr"], rule["annotations"]["summary"]) for rule in RULES),
    *((t["expr"], t.get("legendFormat", "")) for p in DASHBOARD["panels"] for t in p["targets"]),
    *((v["query"], "") for v in DASHBOARD["templating"]["list"] if v["type"] == "query"),
]
PROMQL = {
    "absent",
    "and",
    "bottomk",
    "by",
    "clamp_min",
    "delta",
    "deriv",
    "increase",
    "or",
    "rate",
    "sum",
    "time",
    "topk",
    "vector",
    "without",
}


@pytest.fixture(scope="module")
def exported():
    """Metric -> its labels, with the one that Prometheus adds."""
    found = scrape(Metrics(of_everything()))
    return {name: {"instance", *dict(next(iter(series)))} for name, series in found.items()}


@pytest.mark.parametrize(("query", "text"), QUERIES, ids=range(len(QUERIES)))
def test_a_query_names_real_metrics_and_labels(exported, query, text):
    bare = re.sub(r'"[^"]*"|\[[^]]*\]|offset \w+', "", query)
    words = set(re.findall(r"[a-z_]\w*", bare)) - PROMQL - {"label_values"}
    metrics = words & exported.keys()
    assert metrics
    used = (words - metrics) | set(re.findall(r"\{\{ ?(?:\$labels\.)?(\w+)", text))
    assert used <= set().union(*(exported[metric] for metric in metrics))
    for metric, selector in re.findall(r"(\w+)\{(.*?)\}", bare):
        assert set(re.findall(r"\w+", selector)) <= exported[metric]


def test_every_rule_is_seen_to_fire_and_to_keep_quiet():
    tests = yaml.safe_load((FOLDER / "alerts.test.yml").read_text())["tests"]
    seen = {(c["alertname"], bool(c["exp_alerts"])) for t in tests for c in t["alert_rule_test"]}
    assert seen == {(rule["alert"], fires) for rule in RULES for fires in (False, True)}


def test_the_manual_lists_every_metric_and_rule(exported):
    names = [*exported, *(rule["alert"] for rule in RULES)]
    listed = re.findall(r"`(\w+)`", (ROOT / "docs/metrics.md").read_text())
    assert {re.sub("^shadowprice_|^Shadowprice", "", name) for name in names} <= set(listed)

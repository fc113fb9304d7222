"""The hindsight optimum, against sums done by hand and a plain statement of it in cvxpy."""

import io
import json
import math
import sys

import numpy as np
import pytest

from shadowprice.compare.comparison import compare
from shadowprice.compare.logs import Log
from shadowprice.compare.optimum import dual, solve
from shadowprice.config.load import read_config
from shadowprice.formats.logs import read_log
from tests.support.drive import jsonl

NAMES = "abcd"
RACKS = [{"resources": ["a", "b"], "p": 3, "capacity": 4}, {"resources": {"c": 2, "d": 1}, "p": 2}]
COSTS = {
    "norm-1": {"kind": "norm", "p": 1},
    "norm-4": {"kind": "norm", "p": 4},
    "norm-inf": {"kind": "norm", "p": math.inf},
    "power-1": {"kind": "power", "p": 1},
    "power-2.5": {"kind": "power", "p": 2.5},
    "racks": {"kind": "polynomial", "terms": RACKS},
}
MODELS = [
    (problem, cost)
    for problem in ("balance", "welfare")
    for cost in COSTS
    if problem == "balance" or not cost.startswith("norm")
]


def best(source, requests):
    config = read_config({"horizon": len(requests)} | source)
    return compare(
        Log(config, read_log("log", io.BytesIO(jsonl(requests)), config)), ["greedy"]
    ).best


def model(problem, cost, limit=None, unit=1.0):
    resources = {name: {"capacity": (1 + i) * unit} for i, name in enumerate(NAMES)}
    if limit is not None:
        resources["c"]["limit"] = resources["d"]["limit"] = limit * unit
    spec = COSTS[cost] if isinstance(cost, str) else cost
    return {"problem": problem, "cost": spec, "resources": resources}


def stream(count, share=None, unit=1.0):
    rng = np.random.default_rng(7)

    def option(name):
        load = {name: unit * rng.random(), str(rng.choice(list(NAMES))): unit * rng.random() / 4}
        return {"value": rng.normal(2, 2), "load": load}

    split = {"max_share": share} if share else {}
    return [{"key": "k", "options": list(map(option, NAMES))} | split for _ in range(count)]


def solved_by_cvxpy(problem, cost, requests, limit, share):
    cp = pytest.importorskip("cvxpy")
    options = [option for request in requests for option in request["options"]]
    loads = np.array([[option["load"].get(name, 0) for option in options] for name in NAMES])
    x = cp.Variable(len(options), nonneg=True)
    u, taken = loads @ x, cp.sum(cp.reshape(x, (len(requests), 4), order="C"), axis=1)
    rules = [x <= (share or 1), *([u[2:] <= limit] if limit else [])]
    use, p = u / np.arange(1, 5), COSTS[cost].get("p")
    if cost == "racks":
        total = ((u[0] + u[1]) / 4) ** 3 + (2 * u[2] + u[3]) ** 2
    else:
        total = cp.norm(use, p) if cost.startswith("norm") else cp.sum(use**p)
    if problem == "balance":
        return cp.Problem(cp.Minimize(total), [*rules, taken == 1]).solve(cp.CLARABEL)
    profit = np.array([option["value"] for option in options]) @ x - total
    return cp.Problem(cp.Maximize(profit), [*rules, taken <= 1]).solve(cp.CLARABEL)


@pytest.fixture
def no_cvxpy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)


@pytest.mark.parametrize("solver", ["dual", "cvxpy"])
@pytest.mark.parametrize(("limit", "share"), [(None, None), (2.5, None), (4.0, 0.4), (None, 0.25)])
@pytest.mark.parametrize(("problem", "cost"), MODELS)
def test_each_solver_finds_the_optimum(problem, cost, limit, share, solver, monkeypatch):
    requests = stream(30, share)
    expected = solved_by_cvxpy(problem, cost, requests, limit, share)
    if solver == "dual":
        monkeypatch.setitem(sys.modules, "cvxpy", None)
    else:
        monkeypatch.setattr(dual, "tighten", lambda bracket: None)
    found = best(model(problem, cost, limit), requests)
    assert found.kind == "exact"
    assert found.bound == pytest.approx(expected, rel=solve.TOLERANCE)
    assert (expected - found.bound) * (1 if problem == "balance" else -1) >= -1e-6 * expected


def test_the_shared_cases(shared):
    cases = sorted((shared / "cases").iterdir())
    assert cases
    for case in cases:
        config = read_config(case / "config.toml")
        with (case / "requests.jsonl.gz").open("rb") as file:
            found = compare(Log(config, read_log("log", file, config)), ["greedy"])
        expected = json.loads((case / "expected.json").read_text())
        assert found.best.kind == "exact", case.name
        assert found.optimum == pytest.approx(expected["optimum"], rel=1e-4), case.name


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize(("problem", "cost"), [("balance", "norm-inf"), ("welfare", "power-2.5")])
def test_units_do_not_matter(problem, cost, unit, no_cvxpy):
    plain = best(model(problem, cost, 4.0), stream(30))
    scaled = best(model(problem, cost, 4.0, unit), stream(30, unit=unit))
    assert scaled.kind == "exact"
    assert scaled.bound == pytest.approx(plain.bound, rel=solve.TOLERANCE)


def test_a_demand_is_spread_over_the_machines():
    source = {"problem": "balance", "cost": COSTS["norm-inf"]}
    source["machines"] = {"small": {"cpu": 1}, "large": {"cpu": 3}}
    found = best(source, [{"key": "k", "demand": {"cpu": 1}}] * 2)
    assert found.bound == pytest.approx(2 / 4, rel=1e-4)


@pytest.mark.parametrize("problem", ["balance", "welfare"])
def test_a_custom_cost_has_the_optimum_of_the_same_built_in_one(problem):
    costs = {"kind": "custom", "object": "tests.support.plugins:Cubes"}, {"kind": "power", "p": 3}
    resources = {"a": {}, "b": {}, "c": {}, "d": {"limit": 1.0}}
    custom, built_in = (
        best({"problem": problem, "cost": cost, "resources": resources}, stream(30))
        for cost in costs
    )
    assert custom.kind == "exact"
    assert custom.bound == pytest.approx(built_in.bound, rel=solve.TOLERANCE)


def test_a_cost_that_is_not_convex_has_no_optimum():
    cost = {"kind": "custom", "object": "tests.support.plugins:Concave"}
    found = best(model("balance", cost), stream(30))
    assert found.bound is None
    assert "convex" in found.doubts[0]


def test_an_oracle_has_no_optimum():
    oracle = {"oracle": {"object": "tests.support.plugins:cheapest_subset"}}
    requests = [{"key": "k", "spec": {"count": 2, "size": 1}}]
    found = best(model("balance", "norm-4") | oracle, requests)
    assert found.bound is None
    assert "oracle" in found.doubts[0]


@pytest.mark.parametrize("solver", ["dual", "cvxpy"])
def test_jobs_that_cannot_all_fit_have_no_optimum(solver, monkeypatch):
    if solver == "cvxpy":
        pytest.importorskip("cvxpy")
        monkeypatch.setattr(dual, "tighten", lambda bracket: None)
    found = best(model("balance", "norm-4", 1.5), [{"key": "k", "load": {"c": 1}}] * 2)
    assert found.bound is None
    assert "limits" in found.doubts[0]


@pytest.mark.parametrize(
    ("problem", "fields"),
    [
        ("welfare", {"value": -1, "load": {"a": 1}}),
        ("welfare", {"value": 0, "load": {"a": 1}}),
        ("balance", {"load": {"a": 0}}),
    ],
)
def test_an_optimum_of_zero(problem, fields, no_cvxpy):
    assert best(model(problem, "power-2.5"), [{"key": "k"} | fields] * 3) == (0.0, 0.0, ())


def test_a_limit_of_zero_closes_a_resource():
    requests = [{"key": "k", "value": 1, "load": {name: 1}} for name in "ac"]
    found = best(model("welfare", {"kind": "power", "p": 2}, 0.0), requests)
    assert found.bound == pytest.approx(0.25, rel=1e-4)


@pytest.mark.parametrize("cause", ["too large", "not installed"])
def test_an_unfinished_search_gives_a_valid_bound_and_says_so(cause, monkeypatch):
    exact = best(model("balance", "norm-inf"), stream(100))
    monkeypatch.setattr(dual, "_TEMPERATURES", dual._TEMPERATURES[:2])
    if cause == "too large":
        monkeypatch.setattr(solve, "_LARGEST_PROGRAM", 10)
    else:
        monkeypatch.setitem(sys.modules, "cvxpy", None)
    found = best(model("balance", "norm-inf"), stream(100))
    assert found.kind == "bound"
    assert cause in found.doubts[0]
    assert 0.98 * exact.bound < found.bound <= exact.reached <= found.reached


@pytest.mark.parametrize(("problem", "cost"), [("balance", "norm-4"), ("welfare", "racks")])
def test_a_start_from_a_sample_ends_at_the_same_optimum(problem, cost, monkeypatch, no_cvxpy):
    whole = best(model(problem, cost, 30.0), stream(400))
    monkeypatch.setattr(dual, "_SAMPLE", 500)
    monkeypatch.setattr(dual, "_SAMPLED_PER_TERM", 1)
    sampled = best(model(problem, cost, 30.0), stream(400))
    assert sampled.kind == "exact"
    assert sampled.bound == pytest.approx(whole.bound, rel=solve.TOLERANCE)

import io

import numpy as np
import pytest

from shadowprice.compare import epochs, verdict
from shadowprice.compare.comparison import compare
from shadowprice.compare.logs import Log
from shadowprice.compare.runs import Score
from shadowprice.config.load import read_config
from shadowprice.config.settings import FOR_LIMITS, POLICIES
from shadowprice.errors import UsageError
from shadowprice.formats.logs import read_log
from tests.support.drive import jsonl, replay

BALANCE = {
    "problem": "balance",
    "policy": "greedy",
    "horizon": 10,
    "cost": {"kind": "power", "p": 2},
    "resources": {"a": 1, "b": 1},
}
WELFARE = BALANCE | {"problem": "welfare"}


def compared(source, log, policies=None, traced=0):
    config = read_config(source)
    data = log if isinstance(log, bytes) else jsonl(log)
    return compare(Log(config, read_log("log", io.BytesIO(data), config)), policies, traced=traced)


def job(size=1.0, key="k", **fields):
    return {"key": key, "options": [{"id": n, "load": {n: size}} for n in "ab"]} | fields


def bid(value, key="k", **fields):
    return {"key": key, "value": value, "load": {"a": 1}} | fields


@pytest.mark.parametrize("source", [BALANCE, WELFARE], ids=["balance", "welfare"])
def test_each_policy_scores_as_in_a_replay(source):
    rng = np.random.default_rng(3)
    log = [job(rng.random(), key, seq=seq, value=3) for key in "xy" for seq in range(25)]
    log[4]["options"][0]["load"] = {"nowhere": 1}
    log = [log[row] for row in rng.permutation(50) if row != 30] + [log[7], b"{"]
    found = compared(source, log)
    fitting = {name for name, problems in POLICIES.items() if source["problem"] in problems}
    assert set(found.policies) == fitting - set(FOR_LIMITS)
    for name, objective in found.policies.items():
        closed = [one for one in replay(source, log, name).summaries if one.closed]
        assert objective == pytest.approx(sum(one.objective for one in closed), rel=1e-12)
    assert found.result.rejected == {"unknown_resource": 1, "duplicate": 1, "bad_syntax": 1}
    assert (found.result.decided, found.result.skipped) == (48, 1)


@pytest.mark.parametrize("numbered", [True, False])
def test_an_epoch_holds_only_what_the_ledger_decided(numbered, monkeypatch):
    monkeypatch.setattr(epochs, "_MENU_LOADS", 3)
    log = [job(1), job(-1), {"key": "k", "load": {"c": 9}}, job(3), job(2), job(4), job(8)]
    if numbered:
        log = [request | {"seq": 2 * seq} for seq, request in enumerate(log)][::-1]
    found = compared(BALANCE | {"horizon": 2}, log, ["greedy"])
    assert found.optimum == pytest.approx((4**2 + 6**2 + 8**2) / 2, rel=1e-4)


def test_an_epoch_too_large_to_hold_still_has_scores(monkeypatch):
    monkeypatch.setattr(epochs, "LARGEST", 5)
    found = compared(BALANCE, [job()] * 2, ["greedy"])
    assert (found.optimum, found.policies) == (None, {"greedy": 2.0})


def test_keys_of_both_problems_are_kept_apart():
    source = BALANCE | {"keys": {"m": {"problem": "welfare"}}}
    found = compared(source, [job(), job(), bid(10, "m")])
    assert found.problems["balance"].best.bound == pytest.approx(2, rel=1e-4)
    assert found.problems["welfare"].best.bound == pytest.approx(9, rel=1e-4)
    assert found.optimum == pytest.approx(7, rel=1e-3)
    assert found.policies["greedy"] == 7
    assert "posted" not in found.policies


def test_keys_with_their_own_policies_are_scored_as_configured():
    source = BALANCE | {"keys": {"r": {"policy": "round-robin"}}}
    found = compared(source, [job(size, key) for key in "kr" for size in (4, 1, 1)])
    assert found.problems["balance"].scores["configured"] == Score((16 + 4) + (25 + 1))
    assert "configured" not in found.policies


def test_a_key_that_the_config_lacks_is_rejected():
    source = {name: BALANCE[name] for name in ("problem", "horizon", "cost")}
    source["keys"] = {"k": {"resources": BALANCE["resources"]}}
    found = compared(source, [job(), job(key="other")], ["greedy"])
    assert (found.result.rejected, len(found.keys)) == ({"unknown_key": 1}, 1)


def test_an_unknown_policy_is_refused():
    with pytest.raises(UsageError, match="greedy"):
        compared(BALANCE, [job()], ["gredy"])


def test_declining_a_job_does_not_win():
    source = BALANCE | {"resources": {"a": {"limit": 2}, "b": {"limit": 2}}}
    last = {"key": "k", "load": {"a": 2}, "chosen": "only"}
    standing = compared(source, [job(chosen="b"), last]).problems["balance"]
    rows = {row.name: row for row in verdict.ranking(standing)}
    assert rows["greedy"].objective < rows["recorded"].objective
    assert (rows["greedy"].unplaced, rows["greedy"].ratio) == (1, None)
    assert list(rows).index("recorded") < list(rows).index("greedy")
    assert "It places 1 fewer job than the choices recorded in the log." in verdict.answer(standing)


def test_the_answer_admits_a_loss():
    source = BALANCE | {"policy": "round-robin"}
    found = compared(source, [job(4), job(1), job(1)], ["round-robin", "greedy"])
    assert verdict.answer(found.problems["balance"]) == [
        "round-robin costs 30.0% more than greedy, the best other usual rule.",
        "Its cost is 44.4% above the best possible in hindsight.",
        "On this log the best policy is greedy.",
    ]


def test_recorded_placements_follow_their_requests_into_epochs():
    log = [job(size, seq=seq, chosen="a") for seq, size in enumerate((1, 2, 4))][::-1]
    found = compared(BALANCE | {"horizon": 2}, log, ["greedy"])
    assert found.problems["balance"].scores["recorded"] == Score(3**2 + 4**2)


def test_recorded_fractions_and_their_faults():
    log = [bid(8, served=0.5), bid(3, served=True), bid(9, served=0), bid(9)]
    log += [
        bid(9, served=2),
        bid(9, served="yes"),
        job(value=9, chosen="c"),
        job(value=9, served=1),
    ]
    standing = compared(WELFARE, log, ["greedy"]).problems["welfare"]
    assert standing.scores["recorded"] == Score(4 + 3 - 1.5**2)
    assert standing.choices == {"read": 3, "absent": 1, "unusable": 4}
    assert len(verdict.notes(standing)) == 2


def test_recorded_choices_over_a_limit_are_flagged():
    source = BALANCE | {"resources": {"a": {"limit": 1}, "b": 1}}
    standing = compared(source, [job(chosen="a")] * 2, ["greedy"]).problems["balance"]
    [objection] = standing.objections
    assert objection.text.startswith("The recorded choices break a limit, in 1 epoch.")


def test_recorded_choices_in_a_csv_of_demands():
    columns = {"demand": {"cpu": "cpu"}, "value": "bid", "chosen": "host", "served": "part"}
    source = {name: WELFARE[name] for name in ("problem", "horizon", "cost")}
    source |= {"columns": columns, "machines": {"m1": {"cpu": 1}, "m2": {"cpu": 2}}}
    found = compared(source, b"cpu,bid,host,part\n1,5,m1,\n4,6,m2,0.5\n1,9,,\n", ["greedy"])
    assert found.problems["welfare"].scores["recorded"] == Score(5 + 3 - 1 - 1)


def test_a_trace_is_short_and_ends_at_the_total():
    found = compared(BALANCE | {"horizon": 2}, [job()] * 998 + [job(key="x")], ["greedy"], 1)
    busy, quiet = found.keys
    trace = busy.traces["greedy"]
    assert (trace.requests[-1], trace.objectives[-1]) == (998, 998.0)
    assert 50 <= len(trace.requests) <= 102
    assert not quiet.traces

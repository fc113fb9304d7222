"""What `compare --json` prints."""

import math
from collections.abc import Sequence
from typing import Any

from shadowprice.compare import basis, verdict
from shadowprice.compare.comparison import CONFIGURED, RECORDED, Comparison, Standing
from shadowprice.compare.optimum.solve import Optimum
from shadowprice.compare.runs import Usage
from shadowprice.compare.versus import Variant
from shadowprice.compare.worth import Limit


def as_json(
    comparison: Comparison, limits: Sequence[Limit], variants: Sequence[Variant]
) -> dict[str, Any]:
    versus = [{"name": name} | _scores(other) for name, other in variants]
    more = {
        "limits": [limit._asdict() for limit in limits],
        **({"versus": versus} if versus else {}),
    }
    return {"basis": basis.as_json(comparison)} | _scores(comparison) | more


def _scores(comparison: Comparison) -> dict[str, Any]:
    def part(standing: Standing) -> dict[str, Any]:
        objectives = {name: _finite(score.objective) for name, score in standing.scores.items()}
        objectives.pop(CONFIGURED, None)
        recorded = objectives.pop(RECORDED, None)
        rows = verdict.ranking(standing)
        running = {row.name: _usage_fields(row.usage) for row in rows if row.usage}
        return _optimum_fields(standing.best) | {
            **({"running": running} if running else {}),
            "policies": objectives,
            "recorded": recorded,
            "objective": verdict.measure(standing),
            "configured": standing.configured,
            "ranking": [row.name for row in rows if row.name in objectives],
            "unplaced": {row.name: row.unplaced for row in rows if row.unplaced},
            "requests": standing.requests,
            "epochs": standing.epochs,
            "verdict": None
            if verdict.is_withheld(standing)
            else " ".join(verdict.answer(standing)),
            "objections": [objection._asdict() for objection in standing.objections],
        }

    parts = {problem: part(standing) for problem, standing in comparison.problems.items()}
    declined = sum(key.declined for key in comparison.keys)
    counts = {
        "keys": len(comparison.keys),
        "declined": declined,
        "rejected": comparison.result.rejected,
    }
    if len(parts) == 1:
        return parts.popitem()[1] | counts
    policies = {name: _finite(objective) for name, objective in comparison.policies.items()}
    net = {"policies": policies, "objective": "profit less cost", "problems": parts}
    return _optimum_fields(comparison.best) | net | counts


def _usage_fields(usage: Usage) -> dict[str, Any]:
    names = ("cost", "value", "peak_cost", "peak_use", "declined", "declined_work", "work")
    return {name: _finite(getattr(usage, name)) for name in names}


def _optimum_fields(best: Optimum) -> dict[str, Any]:
    return {
        "optimum": _finite(best.bound),
        "optimum_kind": best.kind,
        "optimum_reached": _finite(best.reached),
        "optimum_notes": best.doubts,
    }


def _finite(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None

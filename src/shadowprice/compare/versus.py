"""Sets the same log under several configs side by side."""

from collections.abc import Sequence
from typing import NamedTuple

from shadowprice.compare import verdict
from shadowprice.compare.comparison import Comparison
from shadowprice.formats.text.figures import figure

BASE = "as configured"


class Variant(NamedTuple):
    name: str
    comparison: Comparison


class WhatIf(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


def side_by_side(base: Comparison, variants: Sequence[Variant]) -> list[WhatIf]:
    """A table for each problem, with a row for each config under its own policy."""
    every, tables = [Variant(BASE, base), *variants], []
    for problem in dict.fromkeys(name for _, one in every for name in one.problems):
        rows: list[list[str]] = []
        first, best = None, "optimum"
        for name, comparison in every:
            if not (standing := comparison.problems.get(problem)):
                continue
            own, simple, _ = verdict.leaders(standing)
            first = own.objective if first is None else first
            declined = sum(key.declined for key in comparison.keys if key.problem == problem)
            counts = standing.requests, declined, sum(comparison.result.rejected.values())
            scores = [figure(own.objective), _difference(own.objective, first) if rows else ""]
            others = (simple and simple.objective), standing.best.bound
            figures = ["-" if other is None else figure(other) for other in others]
            rows.append([name, *scores, *(f"{count:,}" for count in counts), *figures])
            measure = verdict.measure(standing)
            best = "bound" if standing.best.kind == "bound" else best
        counted = ["requests", "declined", "rejected"]
        tables.append(WhatIf(["what if", measure, "change", *counted, "simple rule", best], rows))
    return tables


def _difference(objective: float, first: float) -> str:
    change = objective - first
    sign = "+" if change > 0 else ""
    return (
        sign + figure(change) + (f" ({sign}{verdict.percent(change / first)})" if first > 0 else "")
    )

"""Says what a comparison found, in the same words for a terminal and for a page."""

import math
from typing import NamedTuple

from shadowprice.compare.comparison import CONFIGURED, RECORDED, Standing
from shadowprice.compare.runs import Score, Usage
from shadowprice.config.settings import FOR_LIMITS
from shadowprice.formats.text.figures import figure

_USUAL = ("greedy", "least-loaded", "round-robin", "two-choices", "posted", *FOR_LIMITS)
_SIMPLE = "greedy"
# A rule that is so many times worse was not made for this log, and a percentage would only boast.
_FAR = 3
# A smaller difference, as a share, counts as a tie.
_TIE = 5e-5
# Shares of the work declined that differ by less than the first are level, and by more than the
# second are not. In between, one is level with the least if a few jobs could make up the gap.
_LEVEL_WORK, _UNEQUAL_WORK = 0.01, 0.05


class Row(NamedTuple):
    """One policy's line in the table."""

    name: str
    objective: float
    unplaced: int
    configured: bool
    # The objective over the optimum, where that means something.
    ratio: float | None
    # Rows rank by this, and then by `merit`: jobs left out for good, and a tier of work declined.
    shortfall: tuple[int, int]
    # The objective, with a running cost scaled up for the work that was declined.
    merit: float
    usage: Usage | None


def measure(standing: Standing) -> str:
    """What the objective is called."""
    return "cost" if standing.problem == "balance" else "profit"


def yardstick(standing: Standing) -> str:
    """What the policies are measured against."""
    return "optimum" if standing.best.kind == "exact" else "bound"


def ranking(standing: Standing) -> list[Row]:
    """Best first. A job that was not placed costs nothing, so placing more jobs comes first."""
    bound = standing.best.bound
    sign = 1 if standing.problem == "balance" else -1
    rows = []
    tiers = _tiers(standing)
    for name, score in standing.scores.items():
        ratio = None
        if bound and bound > 0 and not score.unplaced and math.isfinite(score.objective / bound):
            ratio = score.objective / bound
        left_out, merit, usage = score.unplaced, score.objective, score.usage
        if usage and usage.work and standing.problem == "balance":
            left_out -= usage.declined
            placed = 1 - usage.declined_share
            merit += usage.cost * (1 / placed - 1) if placed > 0 and usage.declined_work else 0
        own, shortfall = name == standing.configured, (left_out, tiers.get(name, 0))
        rows.append(Row(name, score.objective, score.unplaced, own, ratio, shortfall, merit, usage))
    return sorted(rows, key=lambda row: (row.shortfall, sign * row.merit, not row.configured))


def _tiers(standing: Standing) -> dict[str, int]:
    """Group balance policies by the work that they decline. Each is level with its tier's best."""
    usages = {name: score.usage for name, score in standing.scores.items() if score.usage}
    if standing.problem != "balance":
        return {}
    tiers, tier, leader = {}, 0, None
    for name, usage in sorted(usages.items(), key=lambda item: item[1].declined_share):
        leader = leader or usage
        chance = math.sqrt(usage.declined_squares + leader.declined_squares) / (usage.work or 1)
        margin = min(max(chance, _LEVEL_WORK), _UNEQUAL_WORK) if tier == 0 else _LEVEL_WORK
        if usage.declined_share - leader.declined_share > margin:
            tier, leader = tier + 1, usage
        tiers[name] = tier
    return tiers


def usage_headings(standing: Standing) -> list[str]:
    """The table's further columns, where jobs finish."""
    if not _usage(standing):
        return []
    first = ["peak cost"] if standing.problem == "balance" else ["value", "cost"]
    return [*first, "peak use", "declined", "of work"]


def usage_cells(standing: Standing, row: Row) -> list[str]:
    if not (usage := row.usage):
        return []
    first = [usage.peak_cost] if standing.problem == "balance" else [usage.value, usage.cost]
    figures = map(figure, [*first, usage.peak_use])
    return [*figures, f"{usage.declined:,}", percent(usage.declined_share)]


def _usage(standing: Standing) -> Usage | None:
    return next(iter(standing.scores.values()), Score()).usage


def contenders(standing: Standing) -> tuple[Row, Row]:
    """The configured policy, and the best of the other usual rules."""
    rows = ranking(standing)
    own = next(row for row in rows if row.configured)
    return own, next(row for row in rows if row.name in _USUAL and not row.configured)


def leaders(standing: Standing) -> tuple[Row, Row | None, Row | None]:
    """The configured policy; the simple rule; and the best of all others."""
    rows = [row for row in ranking(standing) if row.name != RECORDED]
    own = next(row for row in rows if row.configured)
    simple = next((row for row in rows if row.name == _SIMPLE), None)
    return own, simple, next((row for row in rows if row is not own and row is not simple), None)


def ratio(row: Row) -> str:
    """The row's objective over the optimum, as text."""
    if row.unplaced:
        return f"{row.unplaced:,} unplaced"
    if row.ratio is None:
        return "-"
    return f"{row.ratio:.4f}" if abs(row.ratio) < 1e4 else f"{row.ratio:.3g}"


def is_withheld(standing: Standing) -> bool:
    """Whether the model is so empty or so wrong that no policy can be called better."""
    return any(objection.fatal for objection in standing.objections)


def caveats(standing: Standing) -> list[str]:
    """What must be read together with the answer."""
    return [objection.text for objection in standing.objections if not objection.fatal]


def answer(standing: Standing) -> list[str]:
    """The configured policy against the best usual rule, the log's own choices and the optimum.

    If that would mislead, it says why instead.
    """
    if is_withheld(standing):
        return ["No verdict.", *(one.text for one in standing.objections if one.fatal)]
    rows = ranking(standing)
    own, usual = contenders(standing)
    who = "The configured mix of policies" if own.name == CONFIGURED else own.name
    other = "other " if own.name in _USUAL else ""
    lines = [f"{who} {_against(standing, own, usual)} {usual.name}, the best {other}usual rule."]
    lines += [
        f"It {_against(standing, own, row)} the choices recorded in the log."
        for row in rows
        if row.name == RECORDED
    ]
    lines.append(_distance(standing, own))
    winner = next(row for row in rows if row.name != RECORDED)
    if not _tied(own, winner):
        lines.append(f"On this log the best policy is {winner.name}.")
    return lines


def edge(standing: Standing, row: Row) -> str:
    """How the configured policy did against `row`, in a few words."""
    own = next(one for one in ranking(standing) if one.configured)
    if row.configured:
        return ""
    if is_withheld(standing):
        return "-"
    if own.shortfall != row.shortfall:
        less = "placed fewer" if own.shortfall[0] != row.shortfall[0] else "placed less"
        return "placed more" if own.shortfall < row.shortfall else less
    if _tied(own, row):
        return "level"
    better = (own.merit < row.merit) == (standing.problem == "balance")
    return _change(own.merit, row.merit) + ("better" if better else "worse")


def notes(standing: Standing) -> list[str]:
    """What the figures do not say for themselves."""
    best, choices = standing.best, standing.choices
    found = _what_is_averaged(standing)
    if best.kind == "bound":
        found.append(f"This is a dual bound, not the optimum: {'; '.join(best.doubts)}.")
        if best.bound and best.reached is not None:
            gap = percent(abs(best.reached / best.bound - 1))
            found.append(f"No choices beat the bound, and the optimum is within {gap} of it.")
    if any(row.shortfall[0] for row in ranking(standing)):
        found.append("A job that is not placed costs nothing, so rows rank first by jobs placed.")
    if RECORDED in standing.scores:
        for kind, what in (
            ("absent", "Requests with no recorded choice, counted as declined"),
            ("unusable", "Requests whose recorded choice fits no option, counted as declined"),
            ("unchecked", "Epochs whose recorded choices were not checked against the limits"),
        ):
            if choices[kind]:
                found.append(f"{what}: {choices[kind]:,}.")
    elif choices["oracle"]:
        found.append("Recorded choices are not scored: an oracle's options cannot be listed.")
    elif choices["other load"]:
        found.append("Recorded choices are not scored where load is carried or charged.")
    elif choices["unusable"]:
        found.append("Recorded choices are not scored: no `chosen` or `served` fits its request.")
    return found


def _what_is_averaged(standing: Standing) -> list[str]:
    if not (usage := _usage(standing)):
        return []
    if standing.problem == "balance":
        found = ["Where jobs finish, cost is that of the running load, averaged over time."]
        if any(score.usage and score.usage.declined for score in standing.scores.values()):
            found.append(
                "Declined work costs nothing, so rows rank first by work placed. Those that are "
                "about level in that are compared by cost for the work placed."
            )
    else:
        found = [
            "Where jobs finish, profit is the value served, less the cost of the running load "
            "summed over time and divided by the mean lifetime of a job."
        ]
    if usage.keys_without_clock:
        found.append("A key with no times is timed by its count of events.")
    return found


def percent(share: float) -> str:
    size = 100 * abs(share)
    if size >= 1e6:
        return f"{100 * share:.2g}%"
    if size >= 100:
        return f"{100 * share:,.0f}%"
    return f"{100 * share:.1f}%" if size >= 1 else f"{100 * share:.2f}%"


def _tied(one: Row, other: Row) -> bool:
    level = math.isclose(one.merit, other.merit, rel_tol=_TIE)
    return level and one.shortfall == other.shortfall


def _change(own: float, other: float) -> str:
    """The difference as a percentage and a space, or nothing where a percentage would mislead."""
    if not (0 <= own < math.inf and 0 < other < math.inf):
        return ""
    return percent(abs(own / other - 1)) + " " if other < _FAR * own < _FAR**2 * other else "far "


def _against(standing: Standing, own: Row, other: Row) -> str:
    """The words between two policies' names, such as "costs 3.1% less than"."""
    if own.shortfall[0] != other.shortfall[0]:
        count = abs(own.shortfall[0] - other.shortfall[0])
        way = "more" if own.shortfall < other.shortfall else "fewer"
        return f"places {count:,} {way} {'job' if count == 1 else 'jobs'} than"
    if own.shortfall != other.shortfall and own.usage and other.usage:
        share = percent(abs(own.usage.declined_share - other.usage.declined_share))
        way = "more" if own.shortfall < other.shortfall else "less"
        return f"places {share} {way} of the work than"
    if _tied(own, other):
        return "is level with"
    verb = "costs" if standing.problem == "balance" else "earns"
    way = "less" if own.merit < other.merit else "more"
    scaled = (own.merit, other.merit) != (own.objective, other.objective)
    return f"{verb} {_change(own.merit, other.merit)}{way}{' for the work placed' * scaled} than"


def _distance(standing: Standing, own: Row) -> str:
    """A sentence on how far the configured policy is from the optimum."""
    best = standing.best
    if best.bound is None:
        return f"There is no optimum to compare with: {'; '.join(best.doubts)}."
    if own.unplaced:
        rest = "the bound is for placing" if own.usage else "the optimum places"
        return f"It left {own.unplaced:,} of the jobs unplaced, and {rest} them all."
    if own.ratio is None:
        return f"Its {measure(standing)} is {own.objective:.6g}, and none beats {best.bound:.6g}."
    exact = best.kind == "exact"
    if standing.problem == "balance":
        share = ("" if exact else "at most ") + percent(max(own.ratio - 1, 0.0))
        return f"Its cost is {share} above the best possible in hindsight."
    share = ("" if exact or own.ratio < 0 else "at least ") + percent(own.ratio)
    return f"It earns {share} of the best possible profit in hindsight."

"""A bound on the score of any choices, for jobs that finish.

Welfare under limits is a linear program if its cost is linear. Otherwise the run is cut into
slices. A convex cost, averaged over a slice, is at least the cost of the average load, and the
average load keeps every limit. So each slice is an ordinary problem, in which a job has the share
of its load that it holds on average, and the share of its value that it spends there. Letting it
choose anew in each slice, and leaving out `used`, can only help it.
"""

import copy
import itertools

import numpy as np

from shadowprice.compare.contention import has_cost
from shadowprice.compare.lives import Placed
from shadowprice.compare.optimum.problem import Problem, Requests
from shadowprice.compare.optimum.solve import Optimum, solve, unknown
from shadowprice.compare.running.holdings import Resources
from shadowprice.compare.running.offered import Offered
from shadowprice.compare.running.program import Stays, best_profit
from shadowprice.compare.running.schedule import Schedule
from shadowprice.compare.runs import Run
from shadowprice.core.respond import SHARE_TOLERANCE

_MOST_SLICES = 12
_LOOSE = "it evens out load over time, so the optimum may be far from it"
_NO_USED = "it leaves out the cost of what jobs have `used`, and all that they had not held"
_LINEAR = "it prices load as if nothing else were running"


def bound(
    schedule: Schedule, offered: Offered, counted: np.ndarray, resources: Resources, run: Run
) -> Optimum:
    """`counted` marks the jobs that may be served, or for balance that must be placed.

    `run` says when the epochs ended.
    """
    if offered.why_incomplete:
        return unknown(f"no bound is worked out where {offered.why_incomplete}")
    engine = schedule.stages[0].engine
    rows = np.concatenate([rows for rows, _ in offered.parts])
    requests = Requests.join([part for _, part in offered.parts])
    owners = np.repeat(np.arange(len(rows)), requests.option_counts)
    counted = counted[rows] & (np.bincount(owners, requests.caps, len(rows)) >= 1 - SHARE_TOLERANCE)
    starts, ends = schedule.starts[rows], schedule.ends[rows]
    usual = schedule.mean_lifetime or schedule.span
    profit, exact = None, True
    if (
        engine.welfare
        and engine.model.has_limits
        and engine.model.cost.kind not in ("norm", "custom")
    ):
        stays, requests, exact = _stays(schedule, resources, run, requests, rows)
        profit = best_profit(Problem(engine.cost, requests), starts, ends, usual, stays)
    if profit is not None and engine.cost.growth == 1:
        return Optimum(profit, None, (_NO_USED,)) if not exact else Optimum(profit, profit)
    sliced = _by_slices(schedule, requests, rows, counted)
    if profit is not None and (sliced.bound is None or profit < sliced.bound):
        return Optimum(profit, None, (_LINEAR,))
    return sliced


def _stays(
    schedule: Schedule, resources: Resources, run: Run, requests: Requests, rows: np.ndarray
) -> tuple[Stays, Requests, bool]:
    """How long each load counts against its limit; the requests, with no value in an option that
    comes after an `until`; and whether that is all that jobs use.
    """
    stage = schedule.stages[0]
    plan, terms = stage.plan, requests.terms
    options = np.repeat(np.arange(len(requests.values)), requests.load_counts)
    jobs = np.repeat(rows, requests.option_counts)[options]
    own = terms < len(plan.names)
    used, leaves = np.zeros(len(terms)), np.full(len(terms), np.inf)
    used[own] = resources.spent_of_each(Placed(jobs[own], terms[own], requests.amounts[own]))
    held_until, values = schedule.ends[jobs], requests.values.copy()
    for k in plan.limited.tolist():
        loads = np.flatnonzero(terms == k)
        leaves[loads] = schedule.spend_ends(plan, k, run, jobs[loads])
        if plan.terms["reserves"][k]:
            held_until[loads] = np.minimum(held_until[loads], leaves[loads])
        closed = schedule.times[jobs[loads]] >= plan.terms["until"][k]
        values[options[loads[closed & (requests.amounts[loads] > 0)]]] = 0.0
    # A report may pass a limit, so more than was held cannot be counted on to be within it.
    within = np.minimum(used, requests.amounts)
    free = not has_cost(stage.engine.model)
    # Each of a job's options must account for all that it has used.
    counted = np.bincount(options, within, len(values))
    reported = resources.total_used(np.repeat(rows, requests.option_counts))
    complete = (counted >= reported * (1 - 1e-12)) | (requests.load_counts == 0)
    exact = not resources.any_used or (free and bool(complete.all()))
    return Stays(held_until, within, leaves), requests._replace(values=values), exact


def _by_slices(
    schedule: Schedule, requests: Requests, rows: np.ndarray, counted: np.ndarray
) -> Optimum:
    engine, starts, ends = schedule.stages[0].engine, schedule.starts[rows], schedule.ends[rows]
    lifetimes, usual = ends - starts, schedule.mean_lifetime or schedule.span
    # A reservation may leave its limit before its job ends.
    cost, reserves = (
        copy.copy(engine.cost),
        np.flatnonzero(schedule.stages[0].plan.terms["reserves"]),
    )
    cost.terms = cost.terms.copy()
    cost.terms["limit"][reserves] = np.inf
    slices = int(np.clip(schedule.span / usual / 2, 1, _MOST_SLICES))
    length = schedule.span / slices
    # What a slice's average cost counts for in the score.
    weight = length / (usual if engine.welfare else schedule.span)
    total = 0.0
    edges = [*(length * np.arange(slices)), np.inf]
    for first, end in itertools.pairwise(edges):
        inside = np.maximum(np.minimum(ends, end) - np.maximum(starts, first), 0)
        starts_here = ((first <= starts) & (starts < end)).astype(float)
        spent = np.divide(inside, lifetimes, out=starts_here, where=lifetimes > 0)
        kept = counted & (spent > 0)
        if kept.any():
            part = _scaled(requests, kept, spent / weight, inside / length)
            best = solve(Problem(cost, part), engine.welfare)
            if best.bound is None:
                return best
            total += weight * best.bound
        else:
            idle = engine.cost.value(np.zeros(engine.cost.resources))
            total += weight * (-idle if engine.welfare else idle)
    return Optimum(total, None, (_LOOSE,))


def _scaled(whole: Requests, kept: np.ndarray, values: np.ndarray, loads: np.ndarray) -> Requests:
    """The requests that are kept, with each one's values and loads multiplied by its factors."""
    counts = whole.option_counts[kept]
    options = np.repeat(kept, whole.option_counts)
    entries = np.repeat(options, whole.load_counts)
    load_counts = whole.load_counts[options]
    return Requests(
        counts,
        whole.values[options] * np.repeat(values[kept], counts),
        whole.caps[options],
        load_counts,
        whole.terms[entries],
        whole.amounts[entries] * np.repeat(np.repeat(loads[kept], counts), load_counts),
    )

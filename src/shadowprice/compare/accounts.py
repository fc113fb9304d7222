"""Hindsight under a key's accounts, which may span several epochs or only part of one.

Epochs are solved together as far as an account that could fill ties them. That is one problem, with
a term for each epoch's cost of a resource, and one more for each account's limit.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from shadowprice.compare.epochs import Epoch
from shadowprice.compare.optimum.problem import Problem, Requests
from shadowprice.compare.optimum.solve import Optimum, solve, total
from shadowprice.compare.runs import Run
from shadowprice.core.costs import Cost, CustomCost, NormCost
from shadowprice.core.menu import NEVER
from shadowprice.core.respond import LIMIT_TOLERANCE
from shadowprice.ledger.accounts.plan import BY_EPOCH, BY_PERIOD, BY_WINDOW, Plan
from shadowprice.ledger.rules import Rules

# The most loads that the windows of one resource may have together.
_MOST_IN_WINDOWS = 400_000
_SOME_WINDOWS = "it keeps a limit only in some of its windows"
_APART = "under this kind of cost, it lets each epoch have all of a limit that they share"


class _Limit(NamedTuple):
    """The loads that share one account's room, as indexes among those of all epochs."""

    resource: int
    most: float
    loads: np.ndarray


def span_ends(plan: Plan, k: int, times: np.ndarray) -> np.ndarray:
    """When load on resource k leaves by the clock, for requests of these times; or NEVER."""
    term = plan.terms[k]
    if term["kind"] == BY_WINDOW:
        return np.asarray(times + term["window"])
    if term["kind"] == BY_PERIOD:
        return plan.calendars[int(term["calendar"])].spans(times)[1]
    return np.full(len(times), NEVER)


class Hindsight:
    """All of a key's epochs, each with all of its requests."""

    def __init__(self, rules: Rules, epochs: Sequence[Epoch]) -> None:
        self._rules, self._epochs = rules, epochs
        self._parts = [Requests.join(epoch.parts) for epoch in epochs]
        whole = Requests.join(self._parts)
        sizes = [len(part.terms) for part in self._parts]
        # For each load: its epoch's index, its term, its request's time, and the most it can be.
        self._firsts = np.cumsum([0, *sizes])
        self._epoch_of = np.repeat(np.arange(len(epochs)), sizes)
        times = np.concatenate([times for epoch in epochs for times in epoch.times])
        self._times = np.repeat(np.repeat(times, whole.option_counts), whole.load_counts)
        self._offered = whole.amounts * np.repeat(whole.caps, whole.load_counts)
        self._doubts: set[str] = set()
        order = np.argsort(whole.terms, kind="stable")
        edges = np.searchsorted(whole.terms[order], np.arange(len(rules.plan.names) + 1))
        self._limits = [
            limit
            for k in rules.plan.limited.tolist()
            for limit in self._limits_of(k, order[edges[k] : edges[k + 1]])
        ]

    def epochs_over(self) -> int:
        """In how many epochs the recorded choices pass a limit."""
        placed = np.concatenate([placed for epoch in self._epochs for placed in epoch.placed])
        over = set()
        for _, most, loads in self._limits:
            passed = np.cumsum(placed[loads]) > most * (1 + LIMIT_TOLERANCE)
            over.update(self._epoch_of[loads[passed & (placed[loads] > 0)]].tolist())
        return len(over)

    def best(self, runs: Sequence[Run]) -> Optimum:
        # Each epoch is solved with all up to this one.
        reach = np.arange(len(self._epochs))
        by_first: list[list[_Limit]] = [[] for _ in self._epochs]
        for limit in self._limits:
            first, last = self._epoch_of[limit.loads.min()], self._epoch_of[limit.loads.max()]
            reach[first] = max(reach[first], last)
            by_first[first].append(limit)
        ends = np.flatnonzero(np.maximum.accumulate(reach) == np.arange(len(reach))) + 1
        found = total(
            self._solve(first, end, [one for own in by_first[first:end] for one in own], runs)
            for first, end in zip([0, *ends[:-1].tolist()], ends.tolist(), strict=True)
        )
        if self._doubts and found.bound is not None:
            return Optimum(found.bound, None, (*found.doubts, *sorted(self._doubts)))
        return found

    def _limits_of(self, k: int, loads: np.ndarray) -> Iterator[_Limit]:
        """Those of resource k's accounts that could fill."""
        plan = self._rules.plan
        term, most = plan.terms[k], float(plan.limits[k])
        closed = self._times[loads] >= term["until"]
        if self._offered[loads[closed]].any():
            yield _Limit(k, 0.0, loads[closed])
        loads = loads[~closed]
        keys = self._epoch_of[loads]
        if term["kind"] != BY_EPOCH:
            keys = span_ends(plan, k, self._times[loads])
        order = np.argsort(keys, kind="stable")
        loads, keys = loads[order], keys[order]
        ends = np.searchsorted(keys, np.unique(keys), "right")
        # A window ends with each request. Any other account has the loads of one key.
        width = term["window"] if term["kind"] == BY_WINDOW else 1
        firsts = np.searchsorted(keys, keys[ends - 1] - width, "right")
        so_far = np.append(0, np.cumsum(self._offered[loads]))
        binding = (so_far[ends] - so_far[firsts] > most) & (np.diff(firsts, append=-1) != 0)
        firsts, ends, stride = firsts[binding], ends[binding], 1
        if term["kind"] == BY_WINDOW and (size := (ends - firsts).sum()) > _MOST_IN_WINDOWS:
            stride = math.ceil(size / max(_MOST_IN_WINDOWS, len(loads)))
            self._doubts.add(_SOME_WINDOWS)
        for first, end in zip(firsts[::stride].tolist(), ends[::stride].tolist(), strict=True):
            yield _Limit(k, most, np.sort(loads[first:end]))

    def _solve(self, first: int, end: int, limits: list[_Limit], runs: Sequence[Run]) -> Optimum:
        engine = self._rules.engine
        scores = [[run.scores[epoch.number] for epoch in self._epochs[first:end]] for run in runs]
        left_out = sum(epoch.unplaceable for epoch in self._epochs[first:end])
        feasible = [
            sum(one.objective for one in own)
            for own in scores
            if sum(one.unplaced for one in own) == left_out
        ]
        counts = np.bincount(self._parts[first].terms, minlength=len(engine.cost.terms))
        if end == first + 1 and all(len(one.loads) == counts[one.resource] for one in limits):
            return solve(self._alone(first, limits), engine.welfare, feasible)
        if not isinstance(engine.cost, NormCost | CustomCost):
            return solve(self._together(first, end, limits), engine.welfare, feasible)
        # Such a cost is no sum of terms.
        self._doubts.add(_APART)
        return total(solve(self._alone(i, limits), engine.welfare) for i in range(first, end))

    def _alone(self, i: int, limits: list[_Limit]) -> Problem:
        """Epoch i, under those limits that hold all of its load on a resource."""
        cost, part = copy.copy(self._rules.engine.cost), self._parts[i]
        cost.terms = cost.terms.copy()
        cost.terms["limit"] = math.inf
        counts = np.bincount(part.terms, minlength=len(cost.terms))
        for k, most, loads in limits:
            if np.diff(np.searchsorted(loads, self._firsts[i : i + 2]))[0] == counts[k]:
                cost.terms["limit"][k] = min(most, cost.terms["limit"][k])
        return Problem(cost, part)

    def _together(self, first: int, end: int, limits: list[_Limit]) -> Problem:
        own, whole = self._rules.engine.cost, Requests.join(self._parts[first:end])
        base, width = self._firsts[first], len(own.terms)
        costly = np.flatnonzero(
            ((own.terms["weight"] > 0) | (own.terms["linear"] > 0))[whole.terms]
        )
        pairs = self._epoch_of[base + costly] * width + whole.terms[costly]
        pairs, cost_terms = np.unique(pairs, return_inverse=True)
        cost: Cost = copy.copy(own)
        cost.terms = own.terms[[*(pairs % width), *(one.resource for one in limits)]]
        cost.terms["limit"] = [*[math.inf] * len(pairs), *(one.most for one in limits)]
        for name in ("weight", "linear", "unit"):
            cost.terms[name][len(pairs) :] = 0
        cost.resources, cost.links = len(cost.terms), own.links[:0]
        sizes = [len(one.loads) for one in limits]
        loads = np.concatenate([costly, *(one.loads - base for one in limits)])
        terms = np.append(cost_terms, np.repeat(len(pairs) + np.arange(len(limits)), sizes))
        order = np.argsort(loads, kind="stable")
        options = np.repeat(np.arange(len(whole.values)), whole.load_counts)[loads]
        counts = np.bincount(options, minlength=len(whole.values))
        requests = whole._replace(
            load_counts=counts, terms=terms[order].astype(int), amounts=whole.amounts[loads[order]]
        )
        return Problem(cost, requests)

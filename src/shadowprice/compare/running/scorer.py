"""Scores the runs of one key whose jobs finish, all over the same time."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from shadowprice.compare.choices import Choices
from shadowprice.compare.lives import Placed
from shadowprice.compare.optimum.solve import Optimum
from shadowprice.compare.running import steps
from shadowprice.compare.running.bound import bound
from shadowprice.compare.running.holdings import Holdings, Resources
from shadowprice.compare.running.offered import Offered
from shadowprice.compare.running.schedule import Schedule
from shadowprice.compare.running.steps import Steps
from shadowprice.compare.runs import Course, Run, Score, Usage
from shadowprice.core.engine import Engine
from shadowprice.records.block import Block

_PLOTTED_POINTS = 60
# Loads are summed here in another order than in a ledger.
_SLACK_OF_LIMIT = 1e-6


class Scorer:
    def __init__(
        self,
        engine: Engine,
        blocks: Iterable[Block],
        runs: Sequence[Run],
        choices: Choices,
    ) -> None:
        self._engine, self._runs = engine, runs
        self._schedule = schedule = Schedule(engine, blocks, runs)
        self._resources = Resources(schedule)
        self._offered = Offered(schedule, self._resources, choices)
        self._work = self._offered.sizes * (schedule.ends - schedule.starts)
        self.tally = self._offered.tally

    def best(self) -> Optimum:
        """A retry is a duplicate under a policy that placed the first try, so runs can differ."""
        counted = self._schedule.is_job
        if not self._engine.welfare:
            decided = np.concatenate([self._schedule.decided(run) for run in self._runs])
            counted = np.bincount(decided, minlength=len(counted)) == len(self._runs)
        return bound(self._schedule, self._offered, counted, self._resources, self._runs[0])

    def of_run(self, run: Run) -> tuple[Score, Course]:
        decided, numbers = self._schedule.decided(run), self._resources.numbers
        held, used = (
            own._replace(jobs=decided[own.jobs])
            for own in (run.lives.held(numbers), run.lives.used(numbers))
        )
        holdings = self._resources.holdings(held, used, self._schedule.ends_in(run), run)
        return self._score(
            holdings, decided[np.concatenate(run.declined)], sum(run.values.values())
        )

    def of_recorded(self, lead: Run) -> tuple[Score, Course]:
        """`lead` says when the epochs ended."""
        offered = self._offered
        placed = Placed(*map(np.concatenate, zip(*offered.placed, strict=True)))
        holdings = self._resources.holdings(
            placed, self._resources.spent(placed), self._schedule.ends, lead
        )
        score, course = self._score(holdings, np.flatnonzero(offered.declined), offered.value)
        self.tally["ever over"] += course.over_limit
        return score, course

    @np.errstate(over="ignore", invalid="ignore")
    def _score(
        self, holdings: Holdings, declined: np.ndarray, value: float
    ) -> tuple[Score, Course]:
        schedule, welfare = self._schedule, self._engine.welfare
        cost, busiest, mean_load, over = self._follow(holdings)
        edges = np.linspace(0, schedule.span, _PLOTTED_POINTS + 1)
        areas = cost.integrals(edges)
        per = (schedule.mean_lifetime or schedule.span) if welfare else schedule.span
        charged = float(areas.sum()) / per
        charged = math.inf if math.isnan(charged) else charged
        usage = Usage(
            keys=1,
            keys_without_clock=int(not schedule.has_clock),
            value=value,
            cost=charged,
            peak_cost=float(cost.levels.max()),
            peak_use=float(busiest.levels.max()),
            declined=len(declined),
            work=float(self._work.sum()),
            declined_work=float(self._work[declined].sum()),
            declined_squares=float(np.square(self._work[declined]).sum()),
        )
        step = edges[1]
        means = areas / step, busiest.integrals(edges) / step
        course = Course(schedule.has_clock, edges, *means, mean_load, over)
        if welfare:
            return Score(value - charged, 0, usage), course
        return Score(charged, len(declined), usage), course

    def _follow(self, holdings: Holdings) -> tuple[Steps, Steps, np.ndarray, bool]:
        """The cost, the highest use, each resource's mean load, and whether a limit is broken."""
        schedule = self._schedule
        times = [
            0.0,
            *(schedule.starts[stage.first] for stage in schedule.stages[1:]),
            schedule.span,
        ]
        edges = np.clip(times, 0, schedule.span)
        order = np.argsort(holdings.resources, kind="stable")
        resources, amounts, all_starts, all_ends = (column[order] for column in holdings)
        costs, highest, over = [], [], False
        for stage, since, until in zip(schedule.stages, edges[:-1], edges[1:], strict=True):
            if since == until:
                continue
            cost, loads = stage.engine.cost, []
            for k in self._resources.numbers(list(stage.engine.model.resources)):
                own = slice(*np.searchsorted(resources, [k, k + 1]))
                starts, ends = np.maximum(all_starts[own], since), np.minimum(all_ends[own], until)
                held = starts < ends
                load = Steps.of_loads(starts[held], ends[held], amounts[own][held], since)
                loads.append(Steps(*(column[load.times < until] for column in load)))
            peaks = np.array([load.levels.max() for load in loads])
            over |= bool((peaks > cost.terms["limit"][: len(loads)] * (1 + _SLACK_OF_LIMIT)).any())
            costs.append(steps.cost_over_time(cost, loads))
            highest.append(steps.combine(steps.uses(cost, loads), np.maximum))
        lengths = np.maximum(np.minimum(all_ends, schedule.span) - all_starts, 0)
        count = self._engine.cost.resources
        mean_load = np.bincount(resources, amounts * lengths, count)[:count] / schedule.span
        return _end_to_end(costs), _end_to_end(highest), mean_load, over


def _end_to_end(parts: list[Steps]) -> Steps:
    return Steps(*map(np.concatenate, zip(*parts, strict=True)))

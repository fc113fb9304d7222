"""Runs one policy over one key's log, through the ledger that a replay uses."""

import functools
import itertools
import math
from collections import Counter
from dataclasses import astuple, dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from shadowprice.compare.clocks import Place, note_refusal
from shadowprice.compare.lives import Lives
from shadowprice.compare.progress import Progress
from shadowprice.config.settings import Settings
from shadowprice.core.engine import Engine
from shadowprice.core.menu import NO_TIME
from shadowprice.formats.result import Result
from shadowprice.formats.text.times import microseconds
from shadowprice.ledger.jobs.store import Past
from shadowprice.ledger.ledger import Ledger
from shadowprice.ledger.ordering.waiting import ListBag
from shadowprice.ledger.processor import Output
from shadowprice.ledger.rules import Rules
from shadowprice.records.decisions import Decisions
from shadowprice.records.outputs import Summary

_TRACE_POINTS = 100
_NEVER = 1 << 62


@dataclass(frozen=True)
class Usage:
    """What the score of keys whose jobs finish is made of."""

    # The highest of any key, at any time. Use is a resource's load over its capacity.
    peak_cost: float = 0.0
    peak_use: float = 0.0
    # The rest are sums over keys.
    keys: int = 0
    keys_without_clock: int = 0
    value: float = 0.0
    cost: float = 0.0
    declined: int = 0
    # A job's work is its use times its lifetime. The squares show how much a few jobs weigh.
    work: float = 0.0
    declined_work: float = 0.0
    declined_squares: float = 0.0

    def __add__(self, other: "Usage") -> "Usage":
        pairs = list(zip(astuple(self), astuple(other), strict=True))
        return Usage(*map(max, pairs[:2]), *map(sum, pairs[2:]))

    @property
    def declined_share(self) -> float:
        return self.declined_work / self.work if self.work else 0.0


class Course(NamedTuple):
    """Running load over time: the mean cost and highest use between each two edges."""

    has_clock: bool
    edges: np.ndarray
    costs: np.ndarray
    busiest: np.ndarray
    # By resource of the config, over the whole run.
    mean_load: np.ndarray
    over_limit: bool


@dataclass(frozen=True)
class Score:
    """How a policy did, in one epoch or summed over several."""

    objective: float = 0.0
    # Balance jobs that were not placed, and so cost nothing. Declining is no fault in welfare.
    unplaced: int = 0
    usage: Usage | None = None

    def __add__(self, other: "Score") -> "Score":
        usage = (
            self.usage + other.usage if self.usage and other.usage else self.usage or other.usage
        )
        return Score(self.objective + other.objective, self.unplaced + other.unplaced, usage)


@dataclass
class Trace:
    """A run over time, for plots."""

    requests: list[int] = field(default_factory=list)
    # Summed over the epochs so far.
    objectives: list[float] = field(default_factory=list)
    # By resource of the config. One that an event has removed has NaN.
    prices: list[np.ndarray] = field(default_factory=list)
    loads: list[np.ndarray] = field(default_factory=list)
    epochs: list[int] = field(default_factory=list)
    # At the end of the first epoch.
    first_load: np.ndarray | None = None

    def add(self, summary: Summary, requests: int, objective: float, rules: Rules) -> None:
        """Add a point. It replaces the last one if that is too near to the one before.

        Short epochs would otherwise give a point each.
        """
        spacing = rules.settings.summary_every
        if len(self.requests) > 1 and self.requests[-1] - self.requests[-2] < spacing:
            for series in (self.requests, self.objectives, self.prices, self.loads, self.epochs):
                del series[-1]
        self.requests.append(requests)
        self.objectives.append(objective)
        self.epochs.append(summary.epoch)
        self.prices.append(np.array(list(map(summary.prices.get, rules.resource_names)), float))
        self.loads.append(np.array(list(map(summary.load.get, rules.resource_names)), float))
        if summary.closed and self.first_load is None:
            self.first_load = self.loads[-1]


@dataclass
class Run:
    """What one policy made of one key's log."""

    # By epoch.
    scores: dict[int, Score] = field(default_factory=dict)
    # The positions of the requests that were decided, in spans that each have their epoch.
    spans: list[tuple[int, np.ndarray]] = field(default_factory=list)
    result: Result = field(default_factory=Result)
    # By their `binding`.
    declines: Counter[str | None] = field(default_factory=Counter)
    trace: Trace = field(default_factory=Trace)
    # The engine after each change of resources. Machines that are added together share one.
    engines: list[Engine] = field(default_factory=list)
    # By epoch, the one under which it closed.
    last_engines: dict[int, Engine] = field(default_factory=dict)
    refused: set[Place] = field(default_factory=set)
    # The rest is kept where jobs finish: the jobs placed, and the value served in each epoch.
    jobs: list[Past] = field(default_factory=list)
    values: dict[int, float] = field(default_factory=dict)
    # Whether each request was declined, in the same `spans`.
    declined: list[np.ndarray] = field(default_factory=list)
    # For each epoch but the last: the end of its period, or NO_TIME.
    closings: dict[int, int] = field(default_factory=dict)

    @functools.cached_property
    def lives(self) -> Lives:
        return Lives(self.jobs)

    def decided(self) -> tuple[np.ndarray, np.ndarray]:
        """The position and the epoch of each request that was decided, in their order."""
        epochs, spans = zip((0, np.zeros(0, np.int64)), *self.spans, strict=True)
        return np.concatenate(spans), np.repeat(epochs, list(map(len, spans)))


def with_policy(settings: Settings, policy: str, traced_events: int = 0) -> Rules:
    """The rules for `policy`, with only the summaries that a trace of `traced_events` needs."""
    every = math.ceil(traced_events / _TRACE_POINTS) if traced_events else _NEVER
    model = replace(settings.model, policy=policy)
    return Rules(replace(settings, model=model, summary_every=every))


def run_policy(
    key: str,
    rules: Rules,
    blocks: list[bytes],
    taught: bytes | None = None,
    progress: Progress | None = None,
) -> Run:
    """`taught` is the state to start from, if the policy is one that learns."""
    run = Run()
    ledger = Ledger(key, rules, ListBag(), taught if rules.engine.learns else None)
    every = rules.settings.summary_every
    # The sum of the objectives in `run.scores`. An epoch that goes on after all closes again.
    closed_total = 0.0
    # The latest epoch that had an answer, if only to a quote.
    answered = None
    allocation, finishing = ledger.allocation, bool(rules.engine.model.expire)
    engine = allocation.rules.engine
    if finishing:
        allocation.jobs.past = run.jobs
    for output in itertools.chain(ledger.on_log(list(blocks)), ledger.on_end()):
        run.result.count(output)
        note_refusal(run.refused, output)
        if isinstance(output, Summary) and output.trigger == "change":
            run.engines += [allocation.rules.engine] * _changes_between(
                engine, allocation.rules.engine
            )
            engine = allocation.rules.engine
        if finishing:
            _note_for_running_load(run, output, rules)
        if isinstance(output, Decisions):
            if progress:
                progress.advance(len(output))
            answered = output.epoch
            are_new, outcomes = _are_new(output), output.outcomes
            run.spans.append((output.epoch, output.positions[are_new]))
            bindings = outcomes["binding"][are_new & (outcomes["reason"] != 0)].tolist()
            run.declines.update(map(output.resources.__getitem__, bindings))
        elif isinstance(output, Summary) and (output.requests or output.epoch == answered):
            objective = score_of(output).objective
            closed_total -= run.scores.pop(output.epoch, Score()).objective
            if every != _NEVER:
                run.trace.add(output, run.result.decided, closed_total + objective, rules)
            if output.closed:
                closed_total += objective
                run.last_engines[output.epoch] = engine
                run.scores[output.epoch] = score_of(output)
    if finishing:
        allocation.jobs.note_past(allocation.rules.resource_names)
    return run


def score_of(summary: Summary) -> Score:
    if summary.problem == "welfare":
        return Score(-math.inf if summary.objective is None else summary.objective)
    return Score(math.inf if summary.objective is None else summary.objective, summary.declined)


def _changes_between(old: Engine, new: Engine) -> int:
    """Only additions come several at once, and each is one machine or one resource of none."""

    def count(engine: Engine) -> int:
        return len(engine.model.machines) + int((engine.catalog.topology.machines < 0).sum())

    return max(count(new) - count(old), 1)


def _are_new(decisions: Decisions) -> np.ndarray:
    return ~(decisions.quotes | decisions.repeat)


def _note_for_running_load(run: Run, output: Output, rules: Rules) -> None:
    if isinstance(output, Decisions):
        run.declined.append(output.outcomes["reason"][_are_new(output)] != 0)
    elif isinstance(output, Summary) and output.closed:
        run.values[output.epoch] = output.value
        if output.trigger != "end":
            ended = NO_TIME
            if output.trigger == "period" and output.period_start:
                start = microseconds(datetime.fromisoformat(output.period_start))
                ended = rules.plan.calendars[0].span(start)[1]
            run.closings[output.epoch] = ended

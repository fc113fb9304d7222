"""Runs policies over a log, and sets them against the best choices in hindsight."""

import copy
import functools
import math
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from shadowprice.compare import objections
from shadowprice.compare.accounts import Hindsight
from shadowprice.compare.contention import Contention, contention_of
from shadowprice.compare.contents import Contents
from shadowprice.compare.epochs import LARGEST, Epoch, gather, size_of
from shadowprice.compare.logs import Log
from shadowprice.compare.objections import Objection
from shadowprice.compare.optimum.problem import Problem, Requests
from shadowprice.compare.optimum.solve import Optimum, solve, total, unknown
from shadowprice.compare.progress import Progress
from shadowprice.compare.running.scorer import Scorer
from shadowprice.compare.runs import Course, Run, Score, Trace, run_policy, with_policy
from shadowprice.compare.small_runs import SmallRuns
from shadowprice.compare.timing import Timing
from shadowprice.config.checked import Config
from shadowprice.config.settings import FOR_LIMITS, POLICIES, Model, Settings
from shadowprice.config.table import suggest
from shadowprice.core.engine import Engine
from shadowprice.errors import UsageError
from shadowprice.formats.result import Result
from shadowprice.formats.text import wording
from shadowprice.ledger.rules import Rules

# Scored beside the policies: the log's own choices, and each key's own policy if keys differ.
RECORDED = "recorded"
CONFIGURED = "configured"
_TOO_LARGE = "the requests have too many options to hold in memory"


@dataclass
class Standing:
    """The scores of one key, or their sums over the keys of one problem."""

    problem: str
    configured: str
    requests: int
    epochs: int
    best: Optimum
    scores: dict[str, Score]
    # Requests by whether their recorded choice was "read", "absent" or "unusable", and the count
    # of epochs in which those choices went "over" a limit. Where jobs finish, "ever over" counts
    # such keys. "oracle" is above 0 if some requests went to an oracle.
    choices: Counter[str]
    contention: Contention = field(default_factory=Contention, kw_only=True)
    # What stands against a verdict.
    objections: list[Objection] = field(default_factory=list, kw_only=True)


@dataclass
class KeyStanding(Standing):
    """The scores of one key, with the traces that its plots need."""

    key: str
    model: Model
    # The configured policy's, by their `binding`.
    declines: Counter[str | None] = field(default_factory=Counter)
    traces: dict[str, Trace] = field(default_factory=dict)
    # Where jobs finish.
    courses: dict[str, Course] = field(default_factory=dict)

    @property
    def declined(self) -> int:
        return self.declines.total()


@dataclass
class Comparison:
    """A log's scores. If keys differ in problem, `optimum` and `policies` are profit less cost."""

    keys: list[KeyStanding]
    problems: dict[str, Standing]
    # The counts of decided and rejected records.
    result: Result
    # What the scores stand on.
    log: Log
    timing: Timing

    @property
    def config(self) -> Config:
        return self.log.config

    @property
    def contents(self) -> Contents:
        return self.log.contents

    @property
    def best(self) -> Optimum:
        def signed(standing: Standing) -> Optimum:
            bound, reached, doubts = standing.best
            sign = self._sign(standing)
            # None stays None, and 0.0 does not become -0.0.
            return Optimum(bound and sign * bound, reached and sign * reached, doubts)

        return total(map(signed, self.problems.values()))

    @property
    def optimum(self) -> float | None:
        """No choices do better. `best` says whether it is the optimum or only a bound."""
        return self.best.bound

    @property
    def policies(self) -> dict[str, float]:
        """The objective of each policy that fits every key."""
        parts = list(self.problems.values())
        return {
            name: sum(self._sign(part) * part.scores[name].objective for part in parts)
            for name in _scored_in_all(parts)
            if name not in (RECORDED, CONFIGURED)
        }

    def _sign(self, standing: Standing) -> int:
        return -1 if len(self.problems) > 1 and standing.problem == "balance" else 1


def compare(
    log: Log,
    policies: Sequence[str] | None = None,
    *,
    traced: int = 0,
    history: Mapping[str, bytes] | None = None,
    progress: Progress | None = None,
    warn: Callable[[str], None] | None = None,
) -> Comparison:
    """Each key runs those of `policies` that fit it. The `traced` busiest keys keep traces.

    `history` has the compressed state in which a past log leaves each key under `adaptive`.
    `warn` is told, before any policy runs, of a key whose optimum will not fit in memory.
    """
    for name in policies or ():
        if name not in POLICIES:
            raise UsageError(f"unknown policy {name!r}; {suggest(name, POLICIES)}")
    config = log.config
    policies = policies or policies_worth_running(config)
    result = copy.deepcopy(log.result)
    rules_for: Callable[[Settings, str, int], Rules] = functools.cache(with_policy)
    keys, timing, progress = [], Timing(), progress or Progress()
    too_large = {key for key in log.events if _is_too_large(log, key, rules_for)}
    if too_large and warn:
        warn(f"there will be no optimum for {wording.names(sorted(too_large))}: {_TOO_LARGE}")
    # Each event is gone through once for each policy, and once more for hindsight.
    steps = (
        count * (len(_fitting(policies, log.settings(key))) + 1)
        for key, count in log.events.items()
    )
    progress.begin("Deciding", sum(steps))
    busiest = log.events.most_common()
    untraced = (key for key, _ in busiest[traced:] if key not in (history or ()))
    small = SmallRuns(log, untraced, rules_for)
    for rank, (key, events) in enumerate(busiest):
        settings = log.settings(key)
        model, names = settings.model, _fitting(policies, settings)
        traced_events = events if rank < traced else 0
        rules = {name: rules_for(settings, name, traced_events) for name in names}
        past = zlib.decompress(history[key]) if history and key in history else None
        # One run says which requests were decided, and in which epochs.
        runs, lead = {}, model.policy if model.policy in names else names[0]
        for name in names:
            with progress.part(f"Running {name}", events):
                run = None if name == lead else small.run(key, settings, name)
                runs[name] = run or run_policy(key, rules[name], log.blocks[key], past, progress)
        result.add(runs[lead].result)
        with progress.part("Solving in hindsight", events):
            timing.follow(log, key, rules[lead], runs[lead].refused)
            if runs[lead].scores:
                keys.append(_score_key(log, key, rules[lead], runs, runs[lead], key in too_large))
    result.keys = len(keys)
    by_problem: dict[str, list[KeyStanding]] = {}
    for standing in keys:
        by_problem.setdefault(standing.problem, []).append(standing)
    problems = {problem: _sum(standings) for problem, standings in by_problem.items()}
    of_log = objections.to_log(config, log.contents, result, timing)
    for one in (*keys, *problems.values()):
        one.objections = of_log + objections.to_model(
            one.problem, one.contention, one.scores, one.best
        )
        if RECORDED in one.scores and not any(own.fatal for own in one.objections):
            one.objections += objections.to_recorded(one.choices)
    return Comparison(keys, problems, result, log, timing)


def _is_too_large(log: Log, key: str, rules_for: Callable[[Settings, str, int], Rules]) -> bool:
    """Whether what is solved at once, which is all epochs or else one, is sure to be too much."""
    settings, events = log.settings(key), log.events[key]
    model = settings.model
    if events * (len(model.resources) + len(model.machines) + len(model.cost.terms)) <= LARGEST:
        return False
    size = size_of(rules_for(settings, model.policy, 0).engine, log.in_order(key))
    if model.has_limits or model.expire:
        return size > LARGEST
    if model.period:
        times = log.profile(key)
        length = model.period.seconds or model.period.months * 28 * 86_400
        return size > LARGEST * (1 + math.ceil((times.latest - times.earliest) / 1e6 / length))
    return size > LARGEST * math.ceil(events / model.horizon)


def _fitting(policies: Sequence[str], settings: Settings) -> list[str]:
    """Those that solve the key's problem, or else its own."""
    model = settings.model
    return [name for name in policies if model.problem in POLICIES[name]] or [model.policy]


def policies_worth_running(config: Config) -> list[str]:
    """All of them, but those for limits only if some key has a limit or is configured so."""
    models = [settings.model for settings in config.all_settings()]
    configured = {model.policy for model in models}
    limited = any(model.has_limits for model in models)
    return [name for name in POLICIES if limited or name in configured or name not in FOR_LIMITS]


def _score_key(
    log: Log, key: str, rules: Rules, runs: dict[str, Run], lead: Run, too_large: bool
) -> KeyStanding:
    """Set a key's runs against the optimum of each epoch, and against its recorded choices."""
    engine, model = rules.engine, log.settings(key).model
    standing = KeyStanding(
        problem=model.problem,
        configured=model.policy,
        requests=lead.result.decided,
        epochs=len(lead.scores),
        best=Optimum(None),
        scores={name: sum(run.scores.values(), Score()) for name, run in runs.items()},
        choices=Counter(),
        contention=contention_of(key, rules, log.blocks[key], runs),
        key=key,
        model=model,
        declines=lead.declines,
        traces={name: run.trace for name, run in runs.items() if run.trace.requests},
    )
    if model.expire and any(map(len, lead.declined)):
        scorer = Scorer(engine, log.in_order(key), list(runs.values()), log.choices)
        _score_running_load(standing, scorer, runs, lead if log.choices else None)
        return standing
    if obstacle := _obstacle_to_hindsight(model, lead, key in log.charged):
        standing.best = unknown(f"hindsight is not solved where {obstacle}")
        if model.carry or key in log.charged:
            standing.choices["other load"] += bool(log.choices)
            return standing
    elif too_large:
        standing.best = unknown(_TOO_LARGE)
    is_solved = not (obstacle or too_large)
    if not (is_solved or log.choices):
        return standing

    # Accounts can tie epochs together, so under limits all are solved once they are gathered.
    optima, tied, limited = [], [], model.has_limits
    recorded, size = Score(), 0
    for epoch in gather(engine, log.in_order(key), lead, log.choices):
        if not (is_solved and (epoch.parts or epoch.why_incomplete)):
            standing.choices["unchecked"] += limited and not is_solved
        elif epoch.why_incomplete:
            optima.append(unknown(epoch.why_incomplete))
        elif limited and (size := size + epoch.size) > LARGEST:
            optima.append(unknown(_TOO_LARGE))
        elif limited:
            tied.append(epoch)
        else:
            optima.append(_solve_epoch(engine, epoch, runs.values()))
        if log.choices:
            recorded += epoch.recorded(lead.last_engines[epoch.number])
            standing.choices += epoch.tally
            if standing.traces:
                standing.traces.setdefault(RECORDED, Trace(first_load=epoch.load_on(engine)))
    if tied:
        hindsight = Hindsight(rules, tied)
        optima += [] if optima else [hindsight.best(list(runs.values()))]
        standing.choices += Counter(over=hindsight.epochs_over() if log.choices else 0)
    if is_solved:
        standing.best = total(optima)
    if log.choices and not standing.choices["oracle"]:
        standing.scores[RECORDED] = recorded
    return standing


def _score_running_load(
    standing: KeyStanding, scorer: Scorer, runs: dict[str, Run], beside_recorded: Run | None
) -> None:
    """Score the whole of each run. Recorded choices take their epochs from `beside_recorded`."""
    scored = {name: scorer.of_run(run) for name, run in runs.items()}
    if beside_recorded and not scorer.tally["oracle"]:
        scored[RECORDED] = scorer.of_recorded(beside_recorded)
    standing.best = scorer.best()
    standing.scores = {name: score for name, (score, _) in scored.items()}
    if beside_recorded:
        standing.choices = scorer.tally
    if standing.traces:
        standing.courses = {name: course for name, (_, course) in scored.items()}


def _obstacle_to_hindsight(model: Model, run: Run, charged: bool) -> str | None:
    """Hindsight is solved only for fixed resources, whose load grows from nothing."""
    if model.carry:
        return "load is carried"
    if run.engines:
        return "resources change"
    if charged:
        return "load is charged"
    return None


def _solve_epoch(engine: Engine, epoch: Epoch, runs: Iterable[Run]) -> Optimum:
    problem = Problem(engine.cost, Requests.join(epoch.parts))
    # The problem has its own copy, and an epoch can be large.
    epoch.parts.clear()
    scores = [run.scores[epoch.number] for run in runs]
    feasible = [score.objective for score in scores if score.unplaced == epoch.unplaceable]
    return solve(problem, engine.welfare, feasible)


def _scored_in_all(standings: Sequence[Standing]) -> list[str]:
    names = standings[0].scores if standings else ()
    return [name for name in names if all(name in one.scores for one in standings)]


def _sum(keys: list[KeyStanding]) -> Standing:
    """The standing of one problem's keys together.

    If none of them has a usable recorded choice, that score is dropped from each.
    """
    choices = sum((key.choices for key in keys), Counter[str]())
    if not choices["read"]:
        for key in keys:
            key.scores.pop(RECORDED, None)
    scores = {
        name: sum((key.scores[name] for key in keys), Score()) for name in _scored_in_all(keys)
    }
    configured = keys[0].configured
    if any(key.configured != configured for key in keys):
        configured = CONFIGURED
        if all(key.configured in key.scores for key in keys):
            scores[CONFIGURED] = sum((key.scores[key.configured] for key in keys), Score())
    return Standing(
        problem=keys[0].problem,
        configured=configured,
        requests=sum(key.requests for key in keys),
        epochs=sum(key.epochs for key in keys),
        best=total(key.best for key in keys),
        scores=scores,
        choices=choices,
        contention=sum((key.contention for key in keys), Contention()),
    )

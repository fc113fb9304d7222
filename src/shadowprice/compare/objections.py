"""What stands against a verdict: a model that is empty, does not fit its log, or is a guess."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from shadowprice.compare.contention import Contention
from shadowprice.compare.contents import Contents
from shadowprice.compare.optimum.solve import Optimum
from shadowprice.compare.runs import Score
from shadowprice.compare.timing import Timing
from shadowprice.config.checked import Config
from shadowprice.config.provenance import Provenance
from shadowprice.formats.result import Result
from shadowprice.formats.text.wording import counted, names, series

# A fault in this share of a log is worth a word beside the verdict.
_NOTABLE = 0.1


class Objection(NamedTuple):
    code: str
    # Whether it takes the place of the verdict. Otherwise it is said beside it.
    fatal: bool
    text: str


def to_log(config: Config, contents: Contents, result: Result, timing: Timing) -> list[Objection]:
    """Those that hold for every key."""
    return [
        *_to_guesses(config.provenance),
        *_to_rejects(contents, result),
        *_to_ignored_ends(config, contents, result, timing),
        *_to_timing(timing),
    ]


def to_model(
    problem: str, contention: Contention, scores: Mapping[str, Score], best: Optimum
) -> list[Objection]:
    """Those that the runs of one key show, or of one problem's keys."""
    objectives = [score.objective for score in scores.values()]
    balance = problem == "balance"
    if contention.declined == contention.requests:
        sizes = "the limits" if balance else "the limits, and values in those of the cost"
        text = f"Every policy declines every request. Are loads in the same units as {sizes}?"
        return [Objection("all_declined", True, text)]
    if not contention.open_keys and balance:
        text = (
            "No job has more than one machine or option to go to, so no policy has a choice. "
            "List your machines, and give each job a demand or options."
        )
        return [Objection("no_choice", True, text)]
    if not contention.open_keys:
        text = (
            "There is no cost and no limit ever binds, so it is best to serve every request. "
            "Set the true limits, or add a [cost]."
        )
        return [Objection("nothing_scarce", True, text)]
    if not any(map(math.isfinite, objectives)):
        text = "The cost overflows under every policy. Raise the capacities, or lower p."
        return [Objection("overflow", True, text)]
    if balance and not any(objectives) and not any(score.unplaced for score in scores.values()):
        text = "Every policy places every job at no cost. Are the loads or the weights all 0?"
        return [Objection("nothing_at_stake", True, text)]
    if not balance and best.bound == 0:
        text = "No request is worth its cost. Are values in the same units as the cost?"
        return [Objection("nothing_at_stake", True, text)]
    if balance and 2 * contention.declined > contention.requests:
        text = (
            f"Every policy declines at least {contention.declined:,} "
            f"of the {contention.requests:,} jobs. "
            "Are the limits right, and do jobs finish?"
        )
        return [Objection("most_declined", False, text)]
    return []


def to_recorded(choices: Counter[str]) -> list[Objection]:
    """Against setting a policy beside the log's own choices."""
    places = [counted(choices["over"], "epoch")] * bool(choices["over"])
    places += [f"the running load of {counted(choices['ever over'], 'key')}"] * bool(
        choices["ever over"]
    )
    text = (
        f"The recorded choices break a limit, in {' and '.join(places)}. The policies keep every "
        "limit, so the two are not on equal terms. Are the limits right?"
    )
    return [Objection("recorded_over_limit", False, text)] if places else []


def guessed_subjects(provenance: Provenance) -> str:
    """Such as "machines, cost and horizon". Those that describe the system come first."""
    guesses = sorted(provenance.guesses, key=lambda guess: not guess.is_of_system)
    subjects = dict.fromkeys(guess.subject for guess in guesses)
    return series(subjects, len(subjects), len(subjects))


def _to_guesses(provenance: Provenance) -> Iterator[Objection]:
    if not provenance.guesses:
        return
    text = f"This rests on init's guesses at the {guessed_subjects(provenance)}"
    if any(guess.is_of_system for guess in provenance.guesses):
        text += ", so it is not yet about your system"
    cure = f'Put each right in {provenance.path}, and delete its "# Guess:" comment.'
    yield Objection("guesses", False, f"{text}. {cure}")


def _to_rejects(contents: Contents, result: Result) -> Iterator[Objection]:
    lost = result.lost
    count = sum(lost.values())
    records = contents.records - result.filtered - result.rejected.get("repeated_header", 0)
    if count and count >= _NOTABLE * records:
        text = (
            f"The scores leave out {count:,} of the {records:,} records, rejected mostly as "
            f"{max(lost, key=lost.__getitem__)}. `shadowprice check` says more."
        )
        yield Objection("rejected", 2 * count >= records, text)


def _to_ignored_ends(
    config: Config, contents: Contents, result: Result, timing: Timing
) -> Iterator[Objection]:
    if ends := contents.ignored_ends:
        text = (
            f"The log says when jobs end, in {counted(ends.count, 'record')} such as {ends.place}, "
            "but the config lets none end, so load only piles up. Add a [completions] table."
        )
        yield Objection("ends_ignored", ends.count >= _NOTABLE * result.decided, text)
    elif columns := contents.unused_ends(config, timing.some_end):
        text = (
            f"The log seems to say when jobs end, in {names(columns)}, but the config lets none "
            "end, so load only piles up. Name an end or a duration in [columns], with a "
            "[completions] table."
        )
        # Only the name speaks for it. That is enough where the rows are jobs for machines.
        yield Objection("ends_ignored", bool(config.columns and config.columns.demand), text)


def _to_timing(timing: Timing) -> Iterator[Objection]:
    if 2 * timing.endless > timing.jobs:
        text = (
            f"Jobs are meant to finish, but {timing.endless:,} of {timing.jobs:,} never do. "
            "Give them a duration, an end or a release, or set completions.expire."
        )
        yield Objection("never_finish", False, text)
    if timing.timed and (share := timing.share_of_period) < 1 - _NOTABLE:
        text = (
            f"The log does not cover a period: it lasts for {share:.0%} of one. A policy that "
            "keeps room for the rest of the period looks worse than it is. Use a longer log."
        )
        yield Objection("partial_period", False, text)
    if timing.behind and timing.behind.count >= _NOTABLE * timing.timed:
        text = (
            f"The log is out of time order, so {timing.behind.count:,} of {timing.timed:,} events "
            'are acted on later than their time. Set order.by = "time".'
        )
        yield Objection("out_of_order", False, text)

"""What a comparison stands on: how the log was read, and the model that it was run on."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from shadowprice.compare.comparison import Comparison
from shadowprice.compare.contention import has_cost
from shadowprice.compare.contents import alike
from shadowprice.compare.objections import guessed_subjects
from shadowprice.compare.roles import roles
from shadowprice.config.provenance import Provenance
from shadowprice.config.settings import EACH_EPOCH, NO_COST, Model
from shadowprice.formats.text.figures import figure
from shadowprice.formats.text.wording import counted, date, length_of_time, names, quoted, series
from shadowprice.ledger.accounts.plan import Plan

# The most columns that are listed, and the most models where keys differ.
_MOST_COLUMNS, _MOST_MODELS = 16, 3

# A label and its text.
Row = tuple[str, str]


def guessed(provenance: Provenance) -> list[str]:
    """What to say before anything else, while the config has guesses."""
    lines = [str(guess.line) for guess in provenance.guesses]
    if not lines:
        return []
    where = f"{'lines' if lines[1:] else 'line'} {series(lines, len(lines), 12)}"
    return [
        f"Not confirmed: {provenance.path} still has init's guesses at the "
        f"{guessed_subjects(provenance)} ({where}).",
        'To confirm one, put its setting right and delete its "# Guess:" comment.',
    ]


def account(comparison: Comparison) -> list[Row]:
    """A few rows for a plain log, and one more for each thing that was assumed."""
    provenance = comparison.config.provenance
    return [
        ("Log", _log(comparison)),
        *_columns(comparison),
        ("Keys", _keys(comparison)),
        *_by_key(comparison, "Machines", lambda model: _machines(model, provenance)),
        *_by_key(comparison, "Resources", lambda model: _resources(model, provenance)),
        *_by_key(comparison, "Cost", _cost),
        *_by_key(comparison, "Jobs", _finishing),
        *_ends(comparison),
        ("Time", _time(comparison)),
    ]


def as_json(comparison: Comparison) -> dict[str, Any]:
    """The same facts, with no list cut short."""
    contents, timing, config = comparison.contents, comparison.timing, comparison.config
    provenance = config.provenance
    return {
        "files": list(contents.files.values()),
        "records": contents.records,
        "decided": comparison.result.decided,
        "rejected": comparison.result.rejected,
        "columns": {role.field: role.columns for role in roles(config.columns, contents.reading)},
        "unused_columns": contents.reading.unused,
        "empty_cells": dict(sorted(contents.reading.empty.items())),
        "filtered": comparison.result.filtered,
        "keys_alike": alike(key.key for key in comparison.keys),
        "models": [
            {
                "keys": keys,
                "machines": len(model.machines),
                "machines_from": _origin("machines", provenance) if model.machines else None,
                "resources": len(own := _own_resources(model)),
                "resources_from": _origin("resources", provenance) if own else None,
                "limits": sum(one.limit < math.inf for one in model.resources.values()),
                "cost": _cost(model),
                "jobs_finish": bool(model.expire),
            }
            for model, keys in _models(comparison)
        ],
        "jobs_without_end": timing.unended.count,
        "unmatched_releases": timing.unmatched.count,
        "out_of_time_order": timing.behind.count,
        "time_span": list(map(date, contents.span)) if contents.span else None,
        "guesses": [
            {"line": guess.line, "setting": ".".join(guess.setting), "text": guess.text}
            for guess in provenance.guesses
        ],
    }


def _log(comparison: Comparison) -> str:
    contents, result = comparison.contents, comparison.result
    files = series(contents.files.values(), len(contents.files), 3)
    rejected = sum(result.rejected.values())
    parts = [f"{counted(contents.records, 'record')} read", f"{result.decided:,} decided"]
    if others := contents.records - result.decided - rejected - result.filtered:
        kinds = "release, charge or change" if others == 1 else "releases, charges or changes"
        parts.append(f"{others:,} {kinds}")
    reasons = (f"{count:,} {reason}" for reason, count in Counter(result.rejected).most_common())
    parts.append(f"{rejected:,} rejected ({', '.join(reasons)})" if rejected else "none rejected")
    return f"{files}: {', '.join(parts)}"


def _columns(comparison: Comparison) -> Iterator[Row]:
    columns, reading = comparison.config.columns, comparison.contents.reading
    if found := roles(columns, reading):
        yield "Columns", series(map(str, found), len(found), _MOST_COLUMNS)
    elif columns:
        yield "Columns", "[columns] maps no record: each was a request already"
    if reading.absent:
        yield "No value", f"{names(reading.absent, _MOST_COLUMNS)}, in any record"
    if reading.unused:
        yield "Not used", names(reading.unused, _MOST_COLUMNS)
    if reading.empty:
        cells = (f"{count:,} of {quoted(name)}" for name, count in sorted(reading.empty.items()))
        yield "Empty cells", f"{series(cells, len(reading.empty), _MOST_COLUMNS)}, taken as default"
    if reading.filtered:
        yield "Left out", f"{counted(reading.filtered, 'row')}, by [columns] where"


def _keys(comparison: Comparison) -> str:
    keys = [key.key for key in comparison.keys]
    text = names(keys) + (", each decided apart with resources of its own" if keys[1:] else "")
    if groups := alike(keys):
        text += f"; {names(groups[0])} differ only in case, spaces or Unicode form"
        text += f", as do {sum(map(len, groups[1:])):,} more" if groups[1:] else ""
    return text


def _models(comparison: Comparison) -> list[tuple[Model, list[str]]]:
    """Each model with its keys, the busiest first. Keys with no table of their own share one."""
    found: dict[int, tuple[Model, list[str]]] = {}
    for key in comparison.keys:
        found.setdefault(id(key.model), (key.model, []))[1].append(key.key)
    return list(found.values())


def _by_key(comparison: Comparison, label: str, describe: Callable[[Model], str]) -> Iterator[Row]:
    """One row if all keys get the same words, and else one for each of the first few wordings."""
    keys_by_text: defaultdict[str, list[str]] = defaultdict(list)
    for model, keys in _models(comparison):
        keys_by_text[describe(model)] += keys
    groups = [(text, keys) for text, keys in keys_by_text.items() if text]
    for place, (text, keys) in enumerate(groups[:_MOST_MODELS]):
        whose = f"for {names(keys, 2)}: " if len(keys_by_text) > 1 else ""
        yield "" if place else label, whose + text
    if rest := sum(len(keys) for _, keys in groups[_MOST_MODELS:]):
        yield "", f"and others for {counted(rest, 'key')}"


def _machines(model: Model, provenance: Provenance) -> str:
    if not model.machines:
        return ""
    totals: defaultdict[str, float] = defaultdict(float)
    resources = []
    for machine, dimensions in model.machines.items():
        for dimension in dimensions:
            resources.append(f"{machine}.{dimension}")
            totals[dimension] += model.resources[resources[-1]].capacity
    sums = (f"{figure(total)} {quoted(dimension)}" for dimension, total in totals.items())
    return (
        f"{names(model.machines, 3)}, from {_origin('machines', provenance)}; "
        f"in all {series(sums, len(totals), 5)}; {_limits(model, resources)}"
    )


def _resources(model: Model, provenance: Provenance) -> str:
    if not (own := _own_resources(model)):
        return ""
    return f"{names(own, 3)}, from {_origin('resources', provenance)}; {_limits(model, own)}"


def _own_resources(model: Model) -> list[str]:
    """Those that are not a dimension of a machine."""
    held = {f"{machine}.{name}" for machine, own in model.machines.items() for name in own}
    return [name for name in model.resources if name not in held]


def _origin(subject: str, provenance: Provenance) -> str:
    if subject in provenance.lists:
        return provenance.lists[subject]
    if any(guess.subject == subject for guess in provenance.guesses):
        return "the config, with init's guesses"
    return "the config"


def _limits(model: Model, resources: list[str]) -> str:
    limits = [limit for name in resources if (limit := model.resources[name].limit) < math.inf]
    if not limits:
        return "no limits"
    if len(limits) == 1:
        return f"a limit of {figure(limits[0])}"
    sizes = " to ".join(map(figure, sorted({min(limits), max(limits)})))
    return f"{len(limits):,} limits, of {sizes}"


def _cost(model: Model) -> str:
    cost = model.cost
    if not has_cost(model):
        return "none, only the limits" if cost.kind == NO_COST else "none, since every weight is 0"
    if cost.custom:
        return f"your own, {quoted(cost.custom.path)}"
    if cost.kind == "norm":
        size = "highest" if cost.p == math.inf else f"l_{cost.p:g} norm of"
        return f"the {size} load / capacity"
    if cost.kind == "power":
        text = f"the sum of weight * (load / capacity)^{cost.p:g}"
    else:
        text = f"a polynomial of {counted(len(cost.terms), 'term')}"
    linear = any(resource.linear for resource in model.resources.values())
    return text + (", and a linear part" if linear else "")


def _finishing(model: Model) -> str:
    if not model.expire:
        epoch = "period" if model.period else f"epoch of {counted(model.horizon, 'request')}"
        carried = f", and {model.carry:g} of it is carried over" if model.carry else ""
        own = set(Plan(model).schedules) - {None, model.period or EACH_EPOCH}
        but = "; a limit starts again only with its own period" if own else ""
        return f"do not finish: load adds up in each {epoch}{carried}{but}"
    if model.expire == math.inf:
        return "finish when the log says"
    return f"finish when the log says, or after {length_of_time(model.expire)}"


def _ends(comparison: Comparison) -> Iterator[Row]:
    timing = comparison.timing
    if timing.jobs:
        count = f"{timing.unended.count:,} of {timing.jobs:,} with no end in the log"
        yield "", count if timing.unended else "each has an end in the log"
    if timing.unmatched:
        yield "", f"{counted(timing.unmatched.count, 'release')} with no request to match"


def _time(comparison: Comparison) -> str:
    span, behind = comparison.contents.span, comparison.timing.behind
    if span is None:
        return "the log has no times"
    text = f"{date(span[0])} to {date(span[1])} ({length_of_time((span[1] - span[0]) / 1e6)})"
    return text + (f"; {counted(behind.count, 'event')} out of time order" if behind else "")

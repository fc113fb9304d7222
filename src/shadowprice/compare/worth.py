"""What each limit has turned away, and what one more unit of it would have been worth.

The key's log is decided again under its own policy, with that one limit raised. So the figure holds
wherever a policy can be scored, and a limit that only hands its declines to the next is worth 0.
"""

import functools
import math
import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from shadowprice.compare.comparison import Comparison, KeyStanding
from shadowprice.compare.logs import Log
from shadowprice.compare.progress import Progress
from shadowprice.compare.running.scorer import Scorer
from shadowprice.compare.runs import Score, run_policy, with_policy
from shadowprice.compare.scaling import with_changes
from shadowprice.config.settings import Settings
from shadowprice.formats.request import Change

# Each takes a run of its key, so only those with the most declines are raised.
MOST_RAISED = 24
# A limit is raised by this share, or by a usual request's load if that is more.
_STEP = 0.05


class Limit(NamedTuple):
    key: str
    resource: str
    limit: float
    # The requests whose `binding` it was, under the configured policy.
    declined: int
    # By how much it was raised. Then for each unit of that: more profit, or more jobs placed.
    step: float | None = None
    worth: float | None = None


def limits_of(comparison: Comparison) -> list[Limit]:
    """Those of the config that have declined a request, with the most declines first."""
    found = [
        Limit(key.key, name, resource.limit, declined)
        for key in comparison.keys
        for name, declined in key.declines.items()
        if name and (resource := key.model.resources.get(name)) and resource.limit < math.inf
    ]
    return sorted(found, key=lambda one: (-one.declined, one.key, one.resource))


def ranked_limits(
    comparison: Comparison, history: Mapping[str, bytes], progress: Progress
) -> list[Limit]:
    """As `limits_of`, but led by those that were raised, in the order of their worth."""
    limits, log = limits_of(comparison), comparison.log
    keys = {key.key: key for key in comparison.keys}
    progress.begin("Raising limits", sum(log.events[one.key] for one in limits[:MOST_RAISED]))
    raised = []
    for limit in limits[:MOST_RAISED]:
        taught = zlib.decompress(history[limit.key]) if limit.key in history else None
        with progress.part("Raising limits", log.events[limit.key]):
            raised.append(_raised(limit, keys[limit.key], log, taught))
    return sorted(raised, key=lambda one: -(one.worth or 0)) + limits[MOST_RAISED:]


def _raised(limit: Limit, key: KeyStanding, log: Log, taught: bytes | None) -> Limit:
    settings = log.settings(key.key)
    resource = settings.model.resources[limit.resource]
    load = _usual_load(log, key, limit.resource) or resource.max_load
    step = load * max(1, round(_STEP * limit.limit / load))
    # A capacity that is the limit is the size of the thing, and grows with it.
    capacity = resource.capacity + step * (resource.capacity == resource.limit)
    larger = replace(resource, limit=limit.limit + step, capacity=capacity)
    model = replace(settings.model, resources=settings.model.resources | {limit.resource: larger})
    before = key.scores[key.configured]
    edit = functools.partial(_raised_change, limit.resource, step)
    blocks = [with_changes(data, edit) for data in log.blocks[key.key]]
    after = _score(log, key, replace(settings, model=model, on_change="keep"), blocks, taught)
    is_welfare = key.problem == "welfare"
    gain = after.objective - before.objective if is_welfare else before.unplaced - after.unplaced
    return limit._replace(step=step, worth=gain / step if math.isfinite(gain) else None)


def _raised_change(resource: str, step: float, change: Change) -> Change:
    """An event that sets the limit must not take the raise back."""
    if isinstance(change.limit, dict):
        own = {
            name: size + step * (f"{change.machine}.{name}" == resource)
            for name, size in change.limit.items()
        }
        return replace(change, limit=own)
    if change.limit is not None and change.resource == resource:
        return replace(change, limit=change.limit + step)
    return change


def _usual_load(log: Log, key: KeyStanding, resource: str) -> float:
    """The median of the loads that name the resource, or its dimension of a machine."""
    block = log.whole(key.key)
    names = {resource} | {
        dimension
        for machine, dimensions in key.model.machines.items()
        for dimension in dimensions
        if f"{machine}.{dimension}" == resource
    }
    own = np.isin(block.amounts["name"], [i for i, name in enumerate(block.names) if name in names])
    loads = np.sort(block.amounts["amount"][own & (block.amounts["amount"] > 0)])
    return float(loads[len(loads) // 2]) if len(loads) else 0.0


def _score(
    log: Log, key: KeyStanding, settings: Settings, blocks: list[bytes], taught: bytes | None
) -> Score:
    rules = with_policy(settings, key.configured)
    run = run_policy(key.key, rules, blocks, taught)
    if key.scores[key.configured].usage:
        return Scorer(rules.engine, log.in_order(key.key), [run], log.choices).of_run(run)[0]
    return sum(run.scores.values(), Score())

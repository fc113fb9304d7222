"""What an ordinary request is: one for which the policy's kernel does all that must be done.

The ledger gives ordinary requests to the kernel in runs, and a replay's small keys (see `fastpath`)
have no others.
"""

from typing import Any

from shadowprice.config.settings import Model, Settings
from shadowprice.core.feasible import FINE, ORACLE, RELEASE
from shadowprice.core.jit import Array, compiled
from shadowprice.ledger.rules import Rules


@compiled
def is_ordinary(event: Any, finding: Any) -> Any:
    """Whether it is a valid request that needs no oracle and is no quote.

    It takes one event in a kernel, or an array of them in Python.
    """
    return (finding["fault"] == FINE) & (event["form"] < ORACLE) & (event["quote"] == 0)


def has_ordinary_requests(rules: Rules) -> bool:
    """None is where times matter or jobs finish, since the `timeline` must see each."""
    return not rules.plan.follows_time


def ordinary_requests(rules: Rules, events: Array, findings: Array) -> Array:
    """Which of the events are ordinary requests."""
    ordinary: Array = is_ordinary(events, findings) & has_ordinary_requests(rules)
    return ordinary


def compiled_events(model: Model, events: Array, findings: Array) -> Array:
    """Which events a kernel can take: the policy's, or that of the `timeline`."""
    found: Array = is_ordinary(events, findings)
    if model.expire:
        found |= (events["form"] == RELEASE) & (findings["fault"] == FINE)
    return found


def left_until_summary(settings: Settings, decided: int) -> int:
    """After how many more requests a summary is due, in an epoch that has had `decided`."""
    return settings.summary_every - decided % settings.summary_every

"""The tally as lines for a pipe or a log: a kind, then `name=value` fields."""

import json
import math
from collections.abc import Iterator
from datetime import UTC, datetime

from shadowprice.monitor.counting.key import (
    DECIDED,
    DECLINED,
    EPOCHS,
    OUT_OF_ORDER,
    SKIPPED,
    Counts,
    Key,
    count_rejects,
    declines,
    rejects,
)
from shadowprice.monitor.counting.tally import Tally
from shadowprice.monitor.labels import OTHER
from shadowprice.monitor.lag import Lag, UnknownLag


def lines(tally: Tally, now: float, since: float = -math.inf) -> Iterator[str]:
    """The totals, then each key that was heard from after `since`."""
    status = tally.status
    reading = {
        "time": datetime.fromtimestamp(now, UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "connected": status.connected,
        "lag": status.lag,
        **_input_lag(status.input_lag),
        "rate": tally.rate.mean(now),
        "repeats": tally.repeats.total(),
    }
    yield _line(
        "total",
        keys=len(tally.keys),
        forgotten=tally.forgotten or None,
        **_counts(tally.counts),
        buffered=sum(key.buffered for key in tally.keys.values()),
        unreadable=tally.unreadable.total(),
        cut=tally.cut.total() or None,
        **(reading if status.streaming else {}),
    )
    for reason, count in rejects(tally.counts):
        yield _line("reason", reason=reason or OTHER, count=count)
    for name, key in sorted(tally.keys.items()):
        if key.touched > since:
            yield _line(
                "key",
                key=name,
                **_counts(key.counts),
                rate=key.rate.mean(now) if status.streaming else None,
                **_summary(key),
                unordered=key.unordered or None,
                restart_rejects=key.restart_rejects(now) or None,
            )
            for resource, load, price in key.resources.busiest:
                yield _line("resource", key=name, resource=resource, load=load, price=price)
            for own in key.resources.limits:
                room = {"limit": own.limit, "remaining": own.remaining}
                yield _line("limit", key=name, resource=own.name, **room)
            for reason, count in declines(key.counts):
                yield _line("declined", key=name, reason=reason or OTHER, count=count)
            for resource, count in key.declined_by.most_common():
                yield _line("binding", key=name, resource=resource or OTHER, count=count)
            for reason, count in rejects(key.counts):
                yield _line("rejected", key=name, reason=reason or OTHER, count=count)


def _input_lag(lag: Lag | UnknownLag | None) -> dict[str, object]:
    if isinstance(lag, Lag):
        return {"input_lag": lag.records, "input_lag_seconds": lag.seconds}
    return {"input_lag_unknown": lag.cause} if lag else {}


def _counts(counts: Counts) -> dict[str, int]:
    named = {what[0]: counts[what] for what in (DECIDED, DECLINED, SKIPPED, OUT_OF_ORDER, EPOCHS)}
    return named | {"rejected": count_rejects(counts)}


def _summary(key: Key) -> dict[str, object]:
    if (summary := key.summary) is None:
        return {}
    objective = "profit" if summary.problem == "welfare" else "cost"
    return {
        "buffered": key.buffered,
        "policy": summary.policy,
        "epoch": summary.epoch,
        "requests": summary.requests,
        "horizon": summary.horizon,
        "oversized": summary.oversized,
        objective: summary.objective,
        f"total_{objective}": key.total_objective,
        "bound": summary.bound,
        "gap": summary.gap,
        "generation": summary.generation or None,
        "resources": key.resources.number,
        "expired": key.expired or None,
    }


def _line(kind: str, **fields: object) -> str:
    """Values are JSON in ASCII, so no name can end a field or a line."""
    given = (f"{name}={json.dumps(value)}" for name, value in fields.items() if value is not None)
    return " ".join([kind, *given])

"""Makes output records fit their topic. One that is too large is split or cut, and says so."""

import heapq
from collections.abc import Callable, Sequence
from typing import Any

from msgspec.structs import asdict, replace

from shadowprice.errors import UsageError
from shadowprice.formats.messages import Encoder
from shadowprice.records.outputs import Decision, Rejected, Summary

# A message's key and value.
Keyed = tuple[bytes, bytes]
# What may be cut. Nothing that identifies a record is, so that it stays of use.
_MAY_CUT: dict[type, tuple[str, ...]] = {
    Decision: ("shares", "machines", "runner_up", "request"),
    Rejected: ("payload", "detail", "key"),
}
# As much as is kept of a record that is too large to read.
_LONGEST_CUT_TEXT = 4096


def fitted(records: Sequence[Any], encoder: Encoder, limit: int, topic: str) -> list[Keyed]:
    """The records as messages whose key and value have no more than `limit` bytes together."""
    keys, values = [_key(record) for record in records], encoder.encode(records)
    if max(map(len, keys)) + max(map(len, values)) <= limit:
        return list(zip(keys, values, strict=True))

    def fits(record: Any) -> bool:
        return len(_key(record)) + len(encoder.encode([record])[0]) <= limit

    pieces: list[Any] = []
    for record in records:
        made = _split(record, fits) if isinstance(record, Summary) else [_cut(record, fits)]
        if not all(map(fits, made)):
            raise UsageError(
                f"the topic {topic!r} has room for {limit:,} bytes in a message, too few for the "
                f"least record of key {record.key!r:.60}; raise its max.message.bytes"
            )
        pieces += made
    return list(zip(map(_key, pieces), encoder.encode(pieces), strict=True))


def _key(record: Decision | Summary | Rejected) -> bytes:
    return (record.key or "").encode()


def _split(summary: Summary, fits: Callable[[Summary], bool]) -> list[Summary]:
    """Parts that each have the totals, and some of the resources."""
    if fits(summary):
        return [summary]

    def part(names: list[str], number: int, count: int) -> Summary:
        shares = {
            field: {name: whole[name] for name in names if name in whole}
            for field in ("load", "prices", "limits", "remaining", "ends_at")
            if (whole := getattr(summary, field)) is not None
        }
        return replace(summary, **shares, part=number, parts=count)

    def halve_to_fit(names: list[str]) -> list[list[str]]:
        # There will be no more parts than resources, so those numbers leave room for the real ones.
        most = len(summary.load)
        if len(names) <= 1 or fits(part(names, most, most)):
            return [names]
        half = len(names) // 2
        return halve_to_fit(names[:half]) + halve_to_fit(names[half:])

    groups = halve_to_fit(list(summary.load))
    return [part(names, number, len(groups)) for number, names in enumerate(groups)]


def _cut(record: Any, fits: Callable[[Any], bool]) -> Any:
    """At least halves the longest field that may be cut, until the record fits or none is left."""
    while not fits(record):
        fields = {name: asdict(record)[name] for name in _MAY_CUT[type(record)]}
        longest = max(fields, key=lambda name: len(str(fields[name] or "")))
        if not fields[longest]:
            break
        record = replace(record, truncated=True, **{longest: _half(longest, fields[longest])})
    return record


def _half(name: str, value: Any) -> Any:
    if name == "shares":
        return dict(heapq.nlargest(len(value) // 2, value.items(), key=lambda share: share[1]))
    if name == "request":
        longest = max(value, key=lambda field: len(str(value[field])))
        return {field: own for field, own in value.items() if field != longest}
    if name == "machines":
        return value[: len(value) // 2]
    if name in ("key", "runner_up"):
        # Half of a name could be mistaken for another name.
        return None
    # Base64 comes in groups of four.
    return value[: min(len(value) // 8 * 4, _LONGEST_CUT_TEXT)]

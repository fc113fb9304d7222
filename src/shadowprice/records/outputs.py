"""The records that leave the job. `schemas/` defines them, and a test holds these to it."""

import base64
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from shadowprice.config.limits import MAX_RECORD_BYTES
from shadowprice.core.menu import NO_TIME

# Of all output records. A schema's field says, as "since", which version brought it.
VERSION = 3


class Decision(Struct, frozen=True, omit_defaults=True, gc=False):
    """The answer to one request."""

    version: int
    key: str
    seq: int
    epoch: int
    option: str | None
    fraction: float
    price: float | None
    runner_up: str | None
    runner_up_price: float | None
    id: str | None = None
    reason: str | None = None
    shares: dict[str, float] | None = None
    skipped: int = 0
    quote: bool = False
    generation: int = 0
    origin: str | None = None
    unordered: bool = False
    truncated: bool = False
    never_fits: bool = False
    binding: str | None = None
    retry_at: str | None = None
    out_of_order: bool = False
    repeat: bool = False
    machines: list[str] | None = None
    request: dict[str, Any] | None = None


class Summary(Struct, frozen=True, omit_defaults=True):
    """A key's totals for the epoch so far, and the status of its ordering."""

    version: int
    key: str
    epoch: int
    problem: str
    policy: str
    trigger: str
    closed: bool
    period_start: str | None
    horizon: int
    requests: int
    declined: int
    oversized: int
    guarded: int
    load: dict[str, float]
    prices: dict[str, float | None]
    cost: float | None
    value: float
    objective: float | None
    bound: float | None
    gap: float | None
    running: int
    released: int
    expired: int
    unknown_releases: int
    next_seq: int
    buffered: int
    duplicates: int
    late: int
    skipped: int
    invalid: int
    generation: int = 0
    origin: str | None = None
    unordered: bool = False
    part: int = 0
    parts: int = 1
    doubted_times: int = 0
    limits: dict[str, float] | None = None
    remaining: dict[str, float] | None = None
    forgotten: int = 0
    ends_at: dict[str, str] | None = None


class Rejected(Struct, frozen=True):
    """A record that was not decided, with the cause and the place."""

    version: int
    reason: str
    detail: str
    source: str
    line: int
    key: str | None
    seq: int | None
    payload: str
    payload_encoding: str
    truncated: bool


class Filtered(NamedTuple):
    """How many rows `[columns] where` has left out. They are counted, and never written."""

    rows: int


class KeyState(Struct, frozen=True):
    """A key's saved state, exported to start another job."""

    key: str
    state: bytes


def for_schema(record: Struct) -> dict[str, Any]:
    """Its fields, with the types of its Avro schema."""
    fields = msgspec.structs.asdict(record)
    if fields.get("request"):
        fields["request"] = as_text(fields["request"])
    return fields


def as_text(kept: dict[str, Any]) -> dict[str, str]:
    """Avro's and Parquet's maps have one type, so what is not text is given as JSON."""
    return {
        name: value if isinstance(value, str) else msgspec.json.encode(value).decode()
        for name, value in kept.items()
    }


_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def iso(time: int) -> str | None:
    """A time in microseconds, as records give it. None if it lies outside the calendar."""
    if time == NO_TIME:
        return None
    try:
        return (_UNIX_EPOCH + timedelta(microseconds=time)).isoformat()
    except OverflowError:
        return None


def reject(
    reason: str,
    detail: str,
    source: str,
    line: int,
    payload: bytes,
    key: str | None = None,
    seq: int | None = None,
) -> Rejected:
    """A rejected record. A payload too large for a record is cut, and one not in UTF-8 encoded."""
    truncated = len(payload) > MAX_RECORD_BYTES
    payload = payload[:4096] if truncated else payload
    try:
        text, encoding = payload.decode(), "utf-8"
    except UnicodeDecodeError:
        text, encoding = base64.b64encode(payload).decode(), "base64"
    detail = detail[:1000].encode(errors="backslashreplace").decode()
    return Rejected(VERSION, reason, detail, source, line, key, seq, text, encoding, truncated)

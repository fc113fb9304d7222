"""Picks the fields of a request that `output.keep` has its decision repeat."""

import json
from collections.abc import Sequence
from typing import Any

import msgspec

from shadowprice.errors import RequestError
from shadowprice.formats.columns.records import Record, caught, decode, find
from shadowprice.formats.values import to_json

# `play` and `serve` send mapped requests, and put what is kept of each original record in this
# field.
KEPT = "shadowprice_kept"


def kept_of(record: Record | None, names: Sequence[str]) -> bytes:
    """As JSON. A name is found as `[columns]` finds it, and one with no value is left out."""
    record = record or {}
    if isinstance(record.get(KEPT), dict):
        record = record | record[KEPT]
    return as_kept({name: caught(find, record, name) for name in names})


def kept_in(text: bytes | RequestError, names: Sequence[str]) -> bytes:
    return kept_of(decode(text), names)


def as_kept(values: dict[str, Any]) -> bytes:
    """A field that only rides along must not cost its request the answer, whatever it holds."""
    present = {
        name: value
        for name, value in values.items()
        if value is not None and not isinstance(value, RequestError)
    }
    try:
        return msgspec.json.encode(present)
    except (TypeError, UnicodeEncodeError):
        loose = json.dumps(json.loads(to_json(present)), ensure_ascii=False)
        return msgspec.json.encode(json.loads(loose.encode(errors="replace")))

"""Decodes and checks one request. Every input format comes through here, as JSON."""

import json
import math
import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from shadowprice.config import limits
from shadowprice.config.encodings import UNDECODED
from shadowprice.config.input import UNSET, Input
from shadowprice.errors import RequestError
from shadowprice.formats.coerce import coercer, quoted_number
from shadowprice.formats.text.decoding import not_utf8
from shadowprice.formats.text.numbers import seconds_with_unit
from shadowprice.formats.text.times import microseconds, parse_time

Name = Annotated[str, Meta(max_length=limits.MAX_NAME)]
Key = Annotated[str, Meta(min_length=1, max_length=limits.MAX_NAME)]
_Seq = Annotated[int, Meta(ge=0, le=limits.MAX_SEQ)]
_Value = Annotated[float, Meta(ge=-limits.MAX_NUMBER, le=limits.MAX_NUMBER)]
_Amount = Annotated[float, Meta(ge=0, le=limits.MAX_NUMBER)]
_Size = Annotated[float, Meta(ge=1 / limits.MAX_NUMBER, le=limits.MAX_NUMBER)]
_Load = dict[Name, _Amount]


class Option(Struct, kw_only=True, gc=False):
    id: Name | None = None
    load: _Load
    value: _Value | None = None


class Change(Struct, omit_defaults=True, forbid_unknown_fields=True):
    action: Literal["add", "set", "drain", "resume", "remove"]
    resource: Key | None = None
    machine: Key | None = None
    like: Key | None = None
    # For a machine, a table gives each dimension its own.
    capacity: _Size | dict[Key, _Amount] | None = None
    max_load: _Size | dict[Key, _Size] | None = None
    weight: _Amount | _Load | None = None
    linear: _Amount | _Load | None = None
    limit: _Amount | _Load | None = None
    labels: list[Key] | None = None


class Request(Struct, gc=False):
    key: Key
    seq: _Seq | None = None
    id: Name | None = None
    # `parse` leaves it in microseconds.
    time: str | float | None = None
    value: _Value | None = None
    options: list[Option] | None = None
    load: _Load | None = None
    demand: _Load | None = None
    machines: list[Name] | None = None
    max_share: Annotated[float, Meta(gt=0, le=1)] | None = None
    # `parse` leaves it as JSON text.
    spec: dict[str, Any] | str | None = None
    whole: bool | None = None
    quote: bool | None = None
    # `parse` leaves it in seconds.
    duration: _Amount | str | None = None
    release: Name | None = None
    change: Change | None = None
    generation: _Seq | None = None
    # `parse` leaves each of these None if it is empty.
    exclude: list[Name] | None = None
    # Users' records may have fields of these names. `parse` leaves None where they are such.
    used: _Load | None = None
    earned: _Value | None = None
    charge: dict[Name, _Value] | None = None
    # `parse` leaves the first None if it is empty.
    machine_labels: list[Name] | None = None
    machine_count: Annotated[int, Meta(ge=1, le=limits.MAX_OPTIONS)] | None = None


# With those that say what was really chosen, which only `compare` reads.
REQUEST_FIELDS = (*Request.__struct_fields__, "chosen", "served")


class Place(Struct):
    """Where a bad record stood in its key's order."""

    key: Key
    seq: _Seq
    # None if it cannot be read. The seq then belongs to no known count.
    generation: int | None = 0


_decode = msgspec.json.Decoder(Request).decode
_coerce = coercer(Request, as_they_are=("time", "duration", "spec", "action"))
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
# What each byte adds to the depth of nesting.
_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[list(b"[{")] = 1
_DEPTH_CHANGE[list(b"]}")] = -1
_OTHER_FORMS = ("options", "load", "demand", "spec", "release", "change")
FORMS = (*_OTHER_FORMS, "charge")
_FORMS = f"{', '.join(_OTHER_FORMS)} and charge"


def parse(text: bytes, settings: Input = UNSET) -> Request:
    """Decode and validate one request. Raises `RequestError`."""
    if len(text) > 2 * limits.MAX_NESTING:
        _check_size(text)
    try:
        request = _decode(text)
    except (msgspec.DecodeError, UnicodeDecodeError):
        request = _decode_loosely(text, settings)
    _check_form(request)
    if isinstance(request.duration, str):
        request.duration = _seconds(request.duration, settings)
    if request.spec is not None:
        request.spec = _spec(request.spec)
    if len(text) > limits.MAX_OPTIONS:
        _check_counts(request)
    if request.time == "":
        request.time = None
    if request.time is not None:
        request.time = microseconds(parse_time(request.time, settings))
    return request


def salvage(text: bytes, settings: Input = UNSET) -> Place | None:
    """The key and seq of a bad record, if its syntax is sound enough to trust them."""
    try:
        _check_size(text)
        record = read_loosely(text)
        place = msgspec.convert(
            _coerce({n: record[n] for n in ("key", "seq")}, "", settings), Place
        )
        place.key.encode()
    except (RequestError, ValueError, LookupError, TypeError):
        return None
    try:
        generation = _coerce({"generation": record.get("generation")}, "", settings)["generation"]
        place.generation = 0 if generation is None else msgspec.convert(generation, _Seq)
    except (RequestError, ValueError):
        place.generation = None
    return place


def _check_size(text: bytes) -> None:
    if len(text) > limits.MAX_RECORD_BYTES:
        raise RequestError("too_large", f"a record may have {limits.MAX_RECORD_BYTES:,} bytes")
    if text.count(b"{") + text.count(b"[") > limits.MAX_NESTING:
        bare = np.frombuffer(_STRING.sub(b"", text), np.uint8)
        if np.cumsum(_DEPTH_CHANGE[bare], dtype=np.int32).max(initial=0) > limits.MAX_NESTING:
            raise RequestError("too_large", f"a record may nest {limits.MAX_NESTING} deep")


def _check_form(request: Request) -> None:
    forms = (
        request.options,
        request.load if request.demand is None else request.demand,
        request.spec,
        request.release,
        request.change,
    )
    given = sum(form is not None for form in forms)
    if given:
        request.charge = None
    elif request.charge is None:
        raise RequestError("no_options", f"it has none of {_FORMS}")
    if given > 1:
        raise RequestError("bad_field", f"it may have only one of {_FORMS}, or load beside demand")
    if request.options == []:
        raise RequestError("no_options", "options is empty")
    if request.change and (request.change.resource is None) == (request.change.machine is None):
        raise RequestError("bad_change", "a change names one resource or one machine")
    if request.change:
        _drop_lacking(request.change)
    _check_machines(request)
    if request.exclude and (request.release is not None or request.change or not given):
        raise RequestError("bad_field", "exclude goes only with a request")
    request.exclude = list(dict.fromkeys(request.exclude)) if request.exclude else None
    if request.release is None:
        request.earned = None
    is_job = given and not request.change and request.duration not in (None, "")
    if not (request.used and (request.release is not None or is_job)):
        request.used = None


def _check_machines(request: Request) -> None:
    labels = request.machine_labels
    request.machine_labels = list(dict.fromkeys(labels)) if labels else None
    if request.demand is None:
        for field in ("machines", "machine_labels", "machine_count"):
            if getattr(request, field) is not None:
                raise RequestError("bad_field", f"{field} goes only with demand")
    if request.machines is not None:
        if not request.machines:
            raise RequestError("no_options", "machines is empty")
        request.machines = list(dict.fromkeys(request.machines))
    if request.machine_count and request.max_share:
        raise RequestError("bad_field", "a job with a machine_count cannot have a max_share")


def _drop_lacking(change: Change) -> None:
    """A new machine lacks each dimension whose capacity is 0."""
    if not isinstance(change.capacity, dict):
        return
    if change.action == "add" and change.machine and not change.like:
        change.capacity = {name: size for name, size in change.capacity.items() if size}
    if any(size < 1 / limits.MAX_NUMBER for size in change.capacity.values()):
        raise RequestError("bad_field", "a capacity may be 0 only in a new machine with no like")


def _check_counts(request: Request) -> None:
    if len(request.options or request.machines or ()) > limits.MAX_OPTIONS:
        raise RequestError("too_large", f"a request may have {limits.MAX_OPTIONS:,} options")
    if len(request.exclude or ()) > limits.MAX_OPTIONS:
        raise RequestError("too_large", f"a request may exclude {limits.MAX_OPTIONS:,} names")
    if len(request.machine_labels or ()) > limits.MAX_OPTIONS:
        raise RequestError("too_large", f"a request may have {limits.MAX_OPTIONS:,} labels")
    listed = sum(len(option.load) for option in request.options or ())
    listed += len(request.load or request.charge or ()) + len(request.demand or ())
    if listed + len(request.used or ()) > limits.MAX_LOADS:
        raise RequestError("too_large", f"a request may name {limits.MAX_LOADS:,} loads")


def _seconds(text: str, settings: Input) -> float | None:
    if not text:
        return None
    seconds = seconds_with_unit(text)
    if seconds is None:
        seconds = quoted_number(text, 'duration, in seconds or such as "5m",', settings)
    if not 0 <= seconds <= limits.MAX_NUMBER:
        raise RequestError("bad_field", f"duration is {text!r:.60}, which is out of range")
    return seconds


def _spec(spec: dict[str, Any] | str) -> str:
    if isinstance(spec, dict):
        return msgspec.json.encode(spec).decode()
    _check_size(spec.encode())
    try:
        msgspec.json.decode(spec, type=dict)
    except msgspec.DecodeError as error:
        raise RequestError("bad_type", f"spec is not a JSON object: {error}") from None
    return spec


def read_loosely(text: bytes) -> Any:
    """Unlike msgspec, this takes NaN, Infinity and bytes that are not UTF-8."""
    return json.loads(text.decode(errors="surrogateescape").removeprefix("\ufeff"))


def _decode_loosely(text: bytes, settings: Input) -> Request:
    """The slow path, for a record that is not valid as it stands: coerce its types, or raise."""
    try:
        record = read_loosely(text)
    except ValueError as fault:
        if UNDECODED.search(text.decode(errors="surrogateescape")):
            raise not_utf8("it") from None
        raise RequestError("bad_syntax", f"it is not JSON: {fault}") from None
    if isinstance(record, dict):
        record = {name: record[name] for name in Request.__struct_fields__ if name in record}
        _drop_users_own(record)
    record = _coerce(record, "", settings)
    coerced = json.dumps(record, ensure_ascii=False)
    try:
        return _decode(coerced.encode(errors="surrogatepass"))
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        _check_text(coerced)
        raise _diagnose(record, error) from None


def _drop_users_own(record: dict[str, Any]) -> None:
    """Some names are ours only beside certain others. Elsewhere they may hold anything."""
    if any(record.get(form) is not None for form in _OTHER_FORMS):
        record.pop("charge", None)
    if record.get("release") is None:
        record.pop("earned", None)
        if record.get("duration") in (None, "") or not isinstance(record.get("used"), dict):
            record.pop("used", None)


def _check_text(text: str) -> None:
    try:
        text.encode()
    except UnicodeEncodeError as fault:
        near = text[max(fault.start - 20, 0) : fault.end + 20][:60]
        raise not_utf8(repr(UNDECODED.sub("\ufffd", near))) from None


def _diagnose(record: Any, error: Exception) -> RequestError:
    """The reason code and the detail for a record that the decoder has refused."""
    for place, number, signed in _numbers(record):
        if not abs(number) <= limits.MAX_NUMBER:
            wanted = f"a finite number within {limits.MAX_NUMBER:g}"
            return RequestError("bad_number", f"{place} is {number!r:.30}; expected {wanted}")
        if number < 0 and not signed:
            return RequestError("negative_load", f"{place} is {number!r}")
    if not isinstance(error, msgspec.ValidationError):
        return RequestError("bad_syntax", f"it is not JSON: {error}")
    message = str(error).replace("`$.", "`")
    if "missing required field" in message:
        return RequestError("missing_field", message)
    return RequestError("bad_type" if ", got `" in message else "bad_field", message)


def _numbers(record: Any, path: str = "") -> Iterator[tuple[str, float, bool]]:
    """Each value and load of a record that may be malformed, and whether it may be negative."""
    if not isinstance(record, dict):
        return
    for field in ("value", "earned"):
        if isinstance(record.get(field), int | float):
            yield f"{path}{field}", record[field], True
    for field in ("duration", "max_share"):
        if isinstance(number := record.get(field), float) and not math.isfinite(number):
            yield f"{path}{field}", number, True
    for field in ("load", "demand", "used", "charge"):
        amounts = record.get(field)
        for name, amount in amounts.items() if isinstance(amounts, dict) else ():
            if isinstance(amount, int | float):
                yield f"{path}{field}[{name!r:.60}]", amount, field == "charge"
    if not path and isinstance(record.get("options"), list):
        for i, option in enumerate(record["options"]):
            yield from _numbers(option, f"options[{i}].")

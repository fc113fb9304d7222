"""Makes a message for the requests topic of what a caller has posted."""

import hashlib
import uuid
from typing import Any, Literal, NamedTuple

import msgspec

from shadowprice.config.checked import Config
from shadowprice.errors import RequestError
from shadowprice.formats.coerce import coercer
from shadowprice.formats.columns.keeping import KEPT, kept_of
from shadowprice.formats.columns.mapping import Mapper
from shadowprice.formats.columns.records import Record, decode
from shadowprice.formats.request import FORMS, REQUEST_FIELDS, Key, Name, parse
from shadowprice.formats.values import to_json

# In JSON, `Posted` is the value of this header. Other servers know a call by it.
HEADER = "shadowprice.call1"


class Posted(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """What tells an event from others. A retry has all of it alike."""

    kind: Literal["request", "quote", "release", "change", "charge"]
    key: str
    id: str
    # Of all else that the job reads.
    digest: str
    # For a release: the job's id, which is then free for another request.
    ends: str | None = None

    @property
    def is_decided(self) -> bool:
        return self.kind in ("request", "quote")


class Event(NamedTuple):
    posted: Posted
    text: bytes
    # Whether it may alter limits or spend.
    is_privileged: bool


class _Names(msgspec.Struct):
    key: Key
    id: Name | None = None
    quote: bool | None = None


_coerce = coercer(_Names, as_they_are=())


class EventReader:
    """With the job's config it maps `[columns]`, and reads times and numbers as the job does."""

    def __init__(self, config: Config | None) -> None:
        self.config = config or Config(None, {}, None)
        self._mapper = Mapper(self.config)

    def read(self, body: bytes) -> Event:
        """Raises `RequestError`. What is wrong with a request, the job says."""
        original = decode(body)
        if original is None:
            parse(body)
            raise RequestError("bad_syntax", "it is not one JSON object")
        record = decode(self._mapper.to_request(body)) or {}
        names = self._names(record)
        form = next((form for form in FORMS if record.get(form) is not None), None)
        if form:
            record = self._only_a_request(record, original)
        kind: Any = form if form in ("release", "change", "charge") else "request"
        ends = None if kind == "request" else parse(to_json(record), self.config.input).release
        kind = "quote" if kind == "request" and names.quote else kind
        said = {name: value for name, value in record.items() if name not in ("id", KEPT)}
        digest = hashlib.blake2b(_canonical(said), digest_size=8).hexdigest()
        posted = Posted(kind, names.key, names.id or _new_id(record), digest, ends)
        if posted.is_decided:
            record["id"] = posted.id
        # A job with `[columns]` could make anything of a record that has none of our forms.
        is_privileged = form in (None, "charge") or record.get("change") is not None
        return Event(posted, to_json(record), is_privileged)

    def _names(self, record: Record) -> _Names:
        given = {name: record.get(name) for name in _Names.__struct_fields__}
        if given["key"] is None:
            hint = "" if self.config.columns else "; for [columns], the server needs --config"
            raise RequestError("missing_field", f"it has no key{hint}")
        try:
            names = msgspec.convert(_coerce(given, "", self.config.input), _Names)
            msgspec.json.encode(names)
        except (msgspec.ValidationError, UnicodeEncodeError) as error:
            raise RequestError("bad_field", str(error).replace("`$.", "`")) from None
        return names

    def _only_a_request(self, record: Record, original: Record) -> Record:
        """The caller's own fields go where `output.keep` finds them, and `[columns]` does not."""
        own = {name: value for name, value in record.items() if name in REQUEST_FIELDS}
        others = {name: value for name, value in record.items() if name not in own}
        if self.config.keep:
            others = decode(kept_of(original, self.config.keep)) or {}
        return own | ({KEPT: others} if others else {})


def _new_id(record: Record) -> str:
    """A copy of an event with a seq must get the same id, or it would pass for another event."""
    if record.get("seq") is None:
        return uuid.uuid4().hex
    return f"{record.get('generation') or 0!a:.40}:{record['seq']!a:.40}"


def _canonical(record: Record) -> bytes:
    try:
        return msgspec.json.encode(record, order="sorted")
    except (UnicodeEncodeError, RecursionError):
        return to_json(record)

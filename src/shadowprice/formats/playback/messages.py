"""Turns a log into the messages of a topic.

A replay sorts each key's whole log, and a stream cannot. So the log is put through the replay's
own ordering here, and each event is sent in its turn, with the seq that it got. What that ordering
rejects is left out, since a stream might accept it.

A *placeholder* is a record with only a key, a seq and a generation. The job rejects it, and it
takes its seq, so that the stream's count moves as the replay's does.
"""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import msgspec

from shadowprice.config.checked import Config
from shadowprice.config.input import UNSET, Input
from shadowprice.errors import RequestError
from shadowprice.formats.columns.keeping import KEPT
from shadowprice.formats.columns.records import decode, with_fields
from shadowprice.formats.packing import Batch
from shadowprice.formats.playback.order import Turn, turns_of
from shadowprice.formats.playback.spool import Event, open_spool
from shadowprice.formats.request import Request, parse, read_loosely, salvage
from shadowprice.ledger.rules import RuleBook


class Entry(NamedTuple):
    # The record's source and line.
    place: str
    key: str | None
    # The JSON to send, or why the record is left out.
    message: bytes | RequestError


# An event and its request if that is valid, or an entry if it has no part in any key's order.
_Record = Entry | tuple[Event, Request | None]


def to_messages(
    batches: Iterable[Batch],
    config: Config,
    *,
    strict: bool,
    on_renumber: Callable[[str], None] = lambda _key: None,
    most_kept: float = math.inf,
) -> Iterator[Entry]:
    """An entry for each record of the log, which is read once and kept on disk meanwhile.

    Events go out at once for as long as nothing later could come before them. From the first one
    that is in doubt, they wait for the end of the log.

    A bad record is sent as it is, for the job to reject, unless `strict` says that the topic's
    format could not hold it. If one that is left out holds a seq, a placeholder takes that seq.
    `on_renumber` is called with each key whose seqs differ from those that a replay gives.

    A pipe may never end. Once `most_kept` events have been read, they are sent as if the log ended
    there, and the rest as they come. Keys that are ordered by time always wait for the end.
    """
    if any(one.order.by == "time" for one in config.all_settings()):
        most_kept = math.inf
    records = (
        _read(f"{batch.source}:{line}", text, config, strict)
        for batch in batches
        for line, text in zip(batch.lines, _with_kept(batch), strict=True)
    )
    counts = _Counts(config)
    yield from _in_replay_order(records, most_kept, counts, config, on_renumber)
    for record in records:
        if isinstance(record, Entry):
            yield record
        else:
            event, _ = record
            yield from counts.entries(event, counts.seq_for(event))


def _with_kept(batch: Batch) -> Iterator[bytes | RequestError]:
    for row, text in enumerate(batch.texts):
        if len(batch.kept) and isinstance(text, bytes) and decode(text) is not None:
            yield with_fields(text, {KEPT: decode(batch.kept[row])})
        else:
            yield text


def _in_replay_order(
    records: Iterator[_Record],
    most_kept: float,
    counts: "_Counts",
    config: Config,
    on_renumber: Callable[[str], None],
) -> Iterator[Entry]:
    prefix = _OrderedPrefix(config)
    with open_spool() as spool:
        for record in records:
            if isinstance(record, Entry):
                yield record
                continue
            event, request = record
            spool.add(event)
            seq = prefix.take(request)
            if seq is not None:
                yield from counts.entries(event, seq)
            if len(spool) >= most_kept:
                break
        if not prefix.ended:
            return
        rule_book = RuleBook()
        for key, blocks in spool.logs(config.input):
            settings = config.for_key(key)
            assert settings is not None
            turns = turns_of(key, rule_book[settings], blocks, on_renumber)
            spool.schedule(turn for turn in turns if turn.position >= prefix.length)
        for event, turn in spool.in_order(first=prefix.length):
            yield from _entries_in_turn(event, turn, counts)


def as_avro_record(text: bytes, settings: Input = UNSET) -> dict[str, Any]:
    """A valid JSON request or a placeholder, with the types of `request.avsc`."""
    try:
        request = parse(text, settings)
    except RequestError:
        request = msgspec.json.decode(text, type=Request)
    record: dict[str, Any] = msgspec.to_builtins(request)
    return record


class _OrderedPrefix:
    """The start of a log, as far as its events are sure to come first in a replay too."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._counts: Counter[str] = Counter()
        self.length = 0
        self.ended = False

    def take(self, request: Request | None) -> int | None:
        """The next event's seq, or None if the prefix has ended. A bad record ends it."""
        if request is None or request.generation or self.ended:
            self.ended = True
            return None
        settings = self._config.for_key(request.key)
        assert settings is not None
        seq = settings.order.first_seq + self._counts[request.key]
        is_next_by_seq = settings.order.by == "seq" and request.seq == seq
        if not (is_next_by_seq or settings.order.by == "position"):
            self.ended = True
            return None
        self._counts[request.key] += 1
        self.length += 1
        return seq


class _Counts:
    """The next seq of each key and generation, by what has been sent."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._next: dict[tuple[str, int], int] = {}

    def entries(self, event: Event, seq: int) -> Iterator[Entry]:
        self._next[event.key, event.generation] = seq + 1
        return _entries(event, seq)

    def seq_for(self, event: Event) -> int:
        """Its own if that counts, or else the next."""
        settings = self._config.for_key(event.key)
        assert settings is not None
        if settings.order.by == "seq" and event.seq is not None:
            return event.seq
        return self._next.get((event.key, event.generation), settings.order.first_seq)


def _read(place: str, text: bytes | RequestError, config: Config, strict: bool) -> _Record:
    try:
        if isinstance(text, RequestError):
            raise text
        request = parse(text, config.input)
    except RequestError as error:
        fault = error.with_traceback(None)
    else:
        if config.for_key(request.key) is None:
            return Entry(place, request.key, text)
        return Event(place, request.key, request.generation or 0, request.seq, text), request
    known = salvage(text if isinstance(text, bytes) else fault.readable, config.input)
    original = text if isinstance(text, bytes) and not strict else None
    if known is None or known.generation is None or config.for_key(known.key) is None:
        return Entry(place, known.key if known else None, fault if original is None else original)
    placeholder = msgspec.json.encode(known)
    return Event(place, known.key, known.generation, known.seq, placeholder, fault, original), None


def _entries_in_turn(event: Event, turn: Turn | None, counts: _Counts) -> Iterator[Entry]:
    if turn is None:
        # Only a bad record is dropped by the ordering with no reason of its own.
        assert event.fault is not None
        yield Entry(event.place, event.key, event.fault)
    elif isinstance(turn.outcome, RequestError):
        yield Entry(event.place, event.key, turn.outcome)
    else:
        yield from counts.entries(event, turn.outcome)


def _entries(event: Event, seq: int) -> Iterator[Entry]:
    """What to send for an event that has this seq."""
    if event.original is not None and event.seq == seq:
        yield Entry(event.place, event.key, event.original)
        return
    if event.fault is not None:
        yield Entry(event.place, event.key, event.fault)
    text = event.text if event.seq == seq else _with_seq(event.text, seq)
    yield Entry(event.place, event.key, text)


def _with_seq(text: bytes, seq: int) -> bytes:
    try:
        fields = msgspec.json.decode(text, type=dict[str, msgspec.Raw])
    except ValueError:
        # `parse` overlooks faults in the fields that it does not use.
        return json.dumps(read_loosely(text) | {"seq": seq}).encode()
    return msgspec.json.encode(fields | {"seq": seq})

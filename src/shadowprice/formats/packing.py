"""Packs decoded records into one block for each key."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from shadowprice.config.input import UNSET, Input
from shadowprice.core.feasible import (
    AMOUNT,
    CHANGE,
    CHARGE,
    DEMAND,
    IS_LABEL,
    LISTED,
    OFFER,
    ORACLE,
    RELEASE,
    VOID,
)
from shadowprice.core.menu import GANG, NO_TIME
from shadowprice.errors import RequestError
from shadowprice.formats.json.scanner import scan
from shadowprice.formats.reading import Reading
from shadowprice.formats.request import Option, Request, parse, salvage
from shadowprice.formats.text.spans import Spans
from shadowprice.records.block import EVENT, NO_SEQ, Block, join
from shadowprice.records.keyed import KeyedBlocks, group_by_key
from shadowprice.records.outputs import Rejected, reject

_chain = itertools.chain.from_iterable
# In place of a key's index: a record that is left to `parse`, and one that is no event.
PASSED_OVER, NO_EVENT = -1, -2
# The reason that stands for a row which `[columns] where` leaves out. It is no rejected record.
FILTERED = "filtered"


class Scanned(NamedTuple):
    """Events that were made from whole columns, so that no JSON need be made of them."""

    block: Block
    # Each record's key, as an index in the block's names.
    keys: np.ndarray
    # The fields that any record may have.
    fields: frozenset[str]

    def passed_over(self) -> list[int]:
        rows: list[int] = np.flatnonzero(self.keys == PASSED_OVER).tolist()
        return rows


class Batch(NamedTuple):
    """Records in the order of their source."""

    source: str
    lines: Sequence[int]
    # Each record as JSON, or why it could not be put that way.
    texts: Sequence[bytes | RequestError]
    # Each record as it came, which for JSON is its text.
    payloads: Sequence[bytes]
    # The source's place among the inputs.
    rank: int = 0
    # How its times, and its numbers in quotes, are read.
    settings: Input = UNSET
    # If set, `texts` are made on demand and slowly, so only those passed over should be read.
    scanned: Scanned | None = None
    # Set if it has been through `[columns]`.
    reading: Reading | None = None
    # What a rejected record keeps of a payload. With none it keeps all, and so blocks carry them.
    redact: Callable[[bytes], bytes] | None = None
    # Each record's source, if they may come from several, such as a topic's partitions.
    sources: Sequence[str] = ()
    # Under `output.keep`: the JSON of each record's fields that its decision repeats.
    kept: Sequence[bytes] = ()

    def payload(self, row: int) -> bytes:
        return self.redact(self.payloads[row]) if self.redact else self.payloads[row]

    def last_fault(self) -> RequestError | None:
        is_made = not self.scanned or self.scanned.keys[-1] == PASSED_OVER
        return last if is_made and isinstance(last := self.texts[-1], RequestError) else None

    def spans(self) -> Spans:
        """The texts, for a scanner. A record that has none is empty, and so is passed over."""
        texts: Any = self.texts
        if not isinstance(texts, Spans) and set(map(type, texts)) != {bytes}:
            texts = [text if isinstance(text, bytes) else b"" for text in texts]
        return Spans.of(texts)


def pack(batch: Batch) -> Iterator[tuple[str, Block] | Rejected]:
    """The batch's bad records, then each key with its events."""
    if not len(batch.lines):
        return
    rejects, keyed = group(batch)
    yield from rejects
    yield from keyed.each()


def group(batch: Batch, *, scanning: bool = True) -> tuple[list[Rejected], KeyedBlocks]:
    """The batch's bad records, and its events by key. What no scanner took is parsed here."""
    rejects: list[Rejected] = []
    if batch.scanned:
        block, keys, _ = batch.scanned
    elif not scanning:
        block, keys = _flatten([], []), np.full(len(batch.texts), -1)
    else:
        block, keys = scan(batch.spans(), batch.settings)
    rows = np.flatnonzero(keys >= 0)
    if len(rows) < len(batch.texts):
        passed_over = np.flatnonzero(keys == PASSED_OVER).tolist()
        block, keys = block[rows], keys[rows]
        requests, rejects = _parse_each(batch, passed_over)
        places = _Numbering()
        places.number(block.names)
        keys = np.concatenate([keys, places.number(request.key for request in requests.values())])
        rows = np.concatenate([rows, np.fromiter(requests, np.int64)])
        block = replace(block, names=[str(name) for name in places])
        payloads = list(map(batch.payload, requests))
        block = join([block, _flatten(list(requests.values()), payloads)])
    block = _place(block, batch, rows)
    return rejects, group_by_key(block, keys, block.names, rows)


def _parse_each(batch: Batch, rows: list[int]) -> tuple[dict[int, Request], list[Rejected]]:
    """The requests by row, and the rejects. A bad record with a seq leaves a request of no form."""
    requests: dict[int, Request] = {}
    rejects = []
    for row in rows:
        text = batch.texts[row]
        try:
            if not isinstance(text, bytes):
                raise text
            requests[row] = parse(text, batch.settings)
        except RequestError as error:
            place = salvage(text if isinstance(text, bytes) else error.readable, batch.settings)
            known = (place.key, place.seq) if place else ()
            if not (filtered := error.reason == FILTERED):
                source = batch.sources[row] if batch.sources else batch.source
                origin = source, int(batch.lines[row]), batch.payload(row)
                rejects.append(reject(error.reason, error.detail, *origin, *known))
            if place and place.generation is not None:
                void = Request(place.key, place.seq, generation=place.generation, quote=filtered)
                requests[row] = void
    return requests, rejects


def _place(block: Block, batch: Batch, rows: np.ndarray) -> Block:
    """Give the events their source, their lines, and what else is kept of their records."""
    events, text = block.events, block.text
    events["source"], events["rank"] = len(block.names), batch.rank
    sources = _Numbering()
    if batch.sources:
        events["source"] += sources.number(batch.sources)[rows]
    if isinstance(batch.lines, range):
        events["line"] = batch.lines.start + batch.lines.step * rows
    else:
        events["line"] = np.asarray(batch.lines, np.int64)[rows]
    added = {} if batch.redact else {"payload": Spans.of(batch.payloads)[rows]}
    if len(batch.kept):
        forms = zip(rows.tolist(), events["form"].tolist(), strict=True)
        added["kept"] = Spans.of(
            [batch.kept[row] if form <= ORACLE else b"" for row, form in forms]
        )
    for field, spans in added.items():
        events[f"{field}_at"], events[f"{field}_size"] = (
            len(text) + spans.starts,
            spans.ends - spans.starts,
        )
        text += spans.text
    return replace(block, text=text, names=[*block.names, *map(str, sources or [batch.source])])


class _Numbering(defaultdict[str | None, int]):
    """Gives each new name the next number."""

    def __init__(self) -> None:
        super().__init__(itertools.count().__next__)

    def number(self, names: Iterable[str | None]) -> np.ndarray:
        return np.fromiter(map(self.__getitem__, names), np.int32)


def _offers(request: Request) -> list[Option]:
    """An event's offers, laid out as `core.feasible` says."""
    if request.charge is not None:
        return [Option(load=request.charge)]
    if request.release is not None:
        used = [Option(load=request.used)] if request.used else []
        return used if request.earned is None else [*used, Option(load={}, value=request.earned)]
    load = request.load if request.demand is None else request.demand
    offers = request.options or ([] if load is None else [Option(load=load)])
    if request.demand is not None and request.load is not None:
        offers.append(Option(load=request.load))
    if request.machine_labels:
        offers += [Option(id=name, load={}, value=IS_LABEL) for name in request.machine_labels]
    named = _chain([request.machines or (), request.exclude or ()])
    used = [Option(load=request.used)] if request.used else []
    return [*offers, *(Option(id=name, load={}) for name in named), *used]


def _excluded(request: Request) -> int:
    last = request.used if request.release is None else request.earned
    return len(request.exclude or ()) + (last is not None)


def _form(request: Request) -> int:
    if request.demand is not None:
        return DEMAND
    if request.load is not None:
        return LISTED
    if request.release is not None:
        return RELEASE
    if request.spec:
        return ORACLE
    if request.change:
        return CHANGE
    return VOID if request.charge is None else CHARGE


def _whole(request: Request) -> int:
    if request.machine_count:
        return GANG if request.machine_count > 1 else 1
    return {None: 0, True: 1, False: -1}[request.whole]


def _max_share(request: Request) -> float:
    count = request.machine_count or 1
    return 1 / count if count > 1 else request.max_share or 0.0


def _spec(request: Request) -> bytes:
    if request.change:
        return msgspec.json.encode(request.change)
    return str(request.spec or request.release or "").encode()


def _flatten(requests: list[Request], payloads: list[bytes]) -> Block:
    """A block of parsed requests, laid out as a scanner would do it."""
    names = _Numbering()
    # The events' source is 0 until it is set, so there must be such a name.
    names.number([""])
    names[None] = -1
    listed = [_offers(request) for request in requests]
    options = list(_chain(listed))
    loads = [option.load for option in options]

    named = names.number(_chain(loads))
    amounts = np.empty(len(named), AMOUNT)
    amounts["name"] = named
    amounts["amount"] = np.fromiter(_chain(map(dict.values, loads)), float, len(named))

    offers = np.empty(len(options), OFFER)
    offers["first"], offers["end"] = _spans(map(len, loads))
    offers["label"] = names.number([option.id for option in options])

    events = np.zeros(len(requests), EVENT)
    first, end = _spans(map(len, listed))
    events["first"], events["end"] = first, end
    shared_values = np.repeat(np.array([request.value for request in requests], float), end - first)
    own_values = np.array([option.value for option in options], float)
    offers["value"] = np.where(np.isnan(own_values), shared_values, own_values)
    events["form"] = [LISTED if request.options else _form(request) for request in requests]
    events["seq"] = [NO_SEQ if request.seq is None else request.seq for request in requests]
    events["generation"] = [request.generation or 0 for request in requests]
    events["time"] = [NO_TIME if request.time is None else request.time for request in requests]
    events["duration"] = np.array([request.duration for request in requests], float)
    events["whole"] = list(map(_whole, requests))
    events["excluded"] = list(map(_excluded, requests))
    events["quote"] = [bool(request.quote) for request in requests]
    events["max_share"] = list(map(_max_share, requests))

    ids = [(request.id or "").encode() for request in requests]
    specs = list(map(_spec, requests))
    text = b""
    for field, parts in (("payload", payloads), ("id", ids), ("spec", specs)):
        starts, ends = _spans(map(len, parts))
        events[f"{field}_at"], events[f"{field}_size"] = len(text) + starts, ends - starts
        text = b"".join([text, *parts])
    events["id_size"][[request.id is None for request in requests]] = -1
    return Block(events, offers, amounts, text, [name for name in names if name is not None])


def _spans(sizes: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of parts of these sizes, laid end to end."""
    counted = np.fromiter(sizes, np.int64)
    ends = np.cumsum(counted)
    return ends - counted, ends

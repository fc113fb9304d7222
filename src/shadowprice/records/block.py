"""A block: one key's events as flat arrays. Blocks, not records, cross Beam.

Events point into the other tables, so sorting or slicing a block touches only its events.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from shadowprice.core.feasible import AMOUNT, OFFER, VOID
from shadowprice.core.jit import Array, compiled, kernel, long_kernel, typed_once
from shadowprice.errors import StateError

NO_SEQ = -1
# A position as one number has the rank of the source, and below it this many bits for the line.
LINE_BITS = 40

# `time` is in microseconds. `rank` (of the source among the inputs) and `line` give the position.
# `skipped` counts the seqs given up just before this one. An event's payload, id and spec are spans
# of `Block.text`; an `id_size` of -1 means that it has no id. `duration` is in seconds, or NaN.
# So is what `output.keep` keeps of it, as JSON.
# `whole` is 1 or -1 if the request says so or says not, and 0 if the config is to say; or `GANG`.
# `core.feasible` has the forms of event, and says what the last `excluded` offers are.
EVENT = np.dtype(
    [(name, "i8") for name in ("generation", "seq", "time", "line", "skipped")]
    + [(name, "i8") for name in ("payload_at", "id_at", "spec_at")]
    + [("max_share", "f8"), ("duration", "f8")]
    + [("form", "i4"), ("first", "u4"), ("end", "i4"), ("source", "i4"), ("rank", "i4")]
    + [(name, "i4") for name in ("payload_size", "id_size", "spec_size")]
    + [("whole", "i2"), ("quote", "i2"), ("excluded", "i4")]
    + [("kept_at", "u4"), ("kept_size", "i4")]
)
VERSION = 3
_decode = msgspec.msgpack.Decoder(
    tuple[int, bytearray, bytearray, bytearray, bytes, list[str]]
).decode
_decode_kept = msgspec.json.Decoder(dict).decode


class Ids(NamedTuple):
    """Events' ids end to end, and the size of each, which is -1 for an event that has none."""

    text: Array
    sizes: Array

    def tolist(self) -> list[str | None]:
        text, sizes = self.text.tobytes(), self.sizes.tolist()
        if max(sizes, default=-1) < 0:
            return [None] * len(sizes)
        ends = np.maximum(self.sizes, 0).cumsum().tolist()
        return [
            text[end - size : end].decode() if size >= 0 else None
            for end, size in zip(ends, sizes, strict=True)
        ]


@dataclass(frozen=True, slots=True)
class Block:
    """An event spans `offers[first:end]`, and an offer spans `amounts[first:end]`."""

    events: Array
    offers: Array
    amounts: Array
    text: bytes
    # Resources, option ids and sources, which the tables name by index.
    names: list[str]

    def __len__(self) -> int:
        return len(self.events)

    def __getitem__(self, rows: slice | Array) -> "Block":
        if isinstance(rows, slice):
            events = self.events[rows]
        else:
            # Indexing with an array copies records field by field, and these do not.
            events = self.events.compress(rows) if rows.dtype == bool else self.events.take(rows)
        return Block(events, self.offers, self.amounts, self.text, self.names)

    def with_field(self, name: str, values: Array) -> "Block":
        """A copy in which the events' field `name` has these values."""
        events = _concatenate([self.events])
        events[name] = values
        return replace(self, events=events)

    def without_bad(self) -> "Block":
        """Without the bad records that only give up their place."""
        good = self.events["form"] != VOID
        return self if good.all() else self[good]

    def position(self, row: int) -> str:
        """Where the event was read, as "source:line"."""
        event = self.events[row]
        return f"{self.names[event['source']]}:{event['line']}"

    def positions(self) -> Array:
        """Where the events lie in their log, as numbers that rise through it."""
        positions: Array = (self.events["rank"].astype(np.int64) << LINE_BITS) + self.events["line"]
        return positions

    def ids(self) -> Ids:
        sizes = self.events["id_size"].copy()
        text = np.empty(np.maximum(sizes, 0).sum(), np.uint8)
        if len(text):
            typed_once(_join_ids)(self.events, np.frombuffer(self.text, np.uint8), text)
        return Ids(text, sizes)

    def spec(self, row: int) -> bytes:
        event = self.events[row]
        return self.text[event["spec_at"] : event["spec_at"] + event["spec_size"]]

    def payload(self, row: int) -> bytes:
        """The record as it came. Empty if its source, such as Parquet, has no bytes for it."""
        event = self.events[row]
        return self.text[event["payload_at"] : event["payload_at"] + event["payload_size"]]

    def kept(self) -> list[dict[str, Any] | None] | None:
        """For each event, the fields that its decision repeats. None if no event has any."""
        if not np.count_nonzero(self.events["kept_size"]):
            return None
        spans = self.events[["kept_at", "kept_size"]].tolist()
        return [_decode_kept(self.text[at : at + size]) if size else None for at, size in spans]

    def compact(self) -> "Block":
        """A copy that has only what these events point to, and so frees the rest of the tables."""
        events, offers, amounts, text, names = self.gathered()
        return Block(events, offers, amounts, text.tobytes(), names)

    def to_bytes(self) -> bytes:
        """These events and no more than what they point to. Saved state holds blocks this way."""
        *tables, names = self.gathered()
        arrays = [table.view(np.uint8).data for table in tables]
        return msgspec.msgpack.encode([VERSION, *arrays, names])

    def gathered(self) -> tuple[Array, Array, Array, Array, list[str]]:
        """The fields of a compact copy, with its text as an array."""
        offers, amounts, size = _measure(self.events, self.offers)
        tables = (_concatenate([self.events]), np.empty(offers, OFFER), np.empty(amounts, AMOUNT))
        text = np.empty(size, np.uint8)
        places = np.empty(len(self.names), np.int32)
        used = np.empty(min(len(self.names), len(self) + offers + amounts), np.int32)
        source = (self.offers, self.amounts, np.frombuffer(self.text, np.uint8))
        count = _gather(*source, *tables, text, places, used)
        return *tables, text, list(map(self.names.__getitem__, used[:count].tolist()))

    @staticmethod
    def from_bytes(data: bytes) -> "Block":
        if (found := version_of(data)) != VERSION:
            raise StateError(f"waiting events have format {found}; upgrade shadowprice")
        _, events, offers, amounts, text, names = _decode(data)
        return Block(
            np.frombuffer(events, EVENT),
            np.frombuffer(offers, OFFER),
            np.frombuffer(amounts, AMOUNT),
            text,
            names,
        )


def version_of(data: bytes) -> int:
    """Of a block's bytes. It is the first item of a short list, so it is the second byte."""
    return data[1]


def _concatenate(tables: list[Array]) -> Array:
    """A copy of the tables end to end. As bytes, it is many times as fast as by NumPy's fields."""
    joined = bytearray().join([table.view(np.uint8).data for table in tables])
    return np.frombuffer(joined, tables[0].dtype)


def join(blocks: Sequence[Block]) -> Block:
    """One block with the events of all, in their order."""
    if len(blocks) == 1:
        return blocks[0]
    names = list(dict.fromkeys(itertools.chain.from_iterable(block.names for block in blocks)))
    places = {name: i for i, name in enumerate(names)}
    joined = Block(
        _concatenate([block.events for block in blocks]),
        _concatenate([block.offers for block in blocks]),
        _concatenate([block.amounts for block in blocks]),
        b"".join(block.text for block in blocks),
        names,
    )
    event = offer = amount = text = 0
    for block in blocks:
        _shift(
            joined.events[event : event + len(block)],
            joined.offers[offer : offer + len(block.offers)],
            joined.amounts[amount : amount + len(block.amounts)],
            np.array([places[name] for name in block.names], np.int32),
            (offer, amount, text),
        )
        event += len(block)
        offer += len(block.offers)
        amount += len(block.amounts)
        text += len(block.text)
    return joined


@kernel
def _shift(
    events: Array, offers: Array, amounts: Array, new_names: Array, starts: tuple[int, int, int]
) -> None:
    """Point one block's rows at where its offers, amounts and text now start, and at new names."""
    offers_start, amounts_start, text_start = starts
    for event in events:
        event.first += offers_start
        event.end += offers_start
        event.payload_at += text_start
        event.id_at += text_start
        event.spec_at += text_start
        event.kept_at += text_start
        event.source = new_names[event.source]
    for offer in offers:
        offer.first += amounts_start
        offer.end += amounts_start
        if offer.label >= 0:
            offer.label = new_names[offer.label]
    for amount in amounts:
        amount.name = new_names[amount.name]


@kernel
def _measure(events: Array, offers: Array) -> tuple[int, int, int]:
    """How many offers, amounts and bytes of text the events point to."""
    offer_count = amount_count = text_size = 0
    for event in events:
        offer_count += event.end - event.first
        text_size += event.payload_size + max(event.id_size, 0) + event.spec_size + event.kept_size
        for i in range(event.first, event.end):
            amount_count += offers[i].end - offers[i].first
    return offer_count, amount_count, text_size


@compiled
def _rename(name: int, places: Array, used: Array, count: int) -> tuple[int, int]:
    """A name's new index, and how many names are now in use.

    `used[:count]` has the old index of each new name, and `places` the reverse. `places` starts
    out as garbage, to save clearing it, so an entry holds only if `used` agrees.
    """
    place = places[name]
    if 0 <= place < count and used[place] == name:
        return place, count
    places[name] = count
    used[count] = name
    return count, count + 1


@long_kernel
def _gather(
    old_offers: Array,
    old_amounts: Array,
    old_text: Array,
    events: Array,
    offers: Array,
    amounts: Array,
    text: Array,
    places: Array,
    used: Array,
) -> int:
    """Copy what `events` point to, and point them at the copy. Returns the count of names used."""
    offer_count = amount_count = size = name_count = 0
    for event in events:
        first, end = event.first, event.end
        event.first = offer_count
        for i in range(first, end):
            old = old_offers[i]
            # An unsigned index spares the test for a negative one.
            offer = offers[np.uint64(offer_count)]
            offer.first = amount_count
            offer.value = old.value
            offer.label = -1
            if old.label >= 0:
                offer.label, name_count = _rename(old.label, places, used, name_count)
            for j in range(old.first, old.end):
                amount = amounts[np.uint64(amount_count)]
                amount.name, name_count = _rename(old_amounts[j].name, places, used, name_count)
                amount.amount = old_amounts[j].amount
                amount_count += 1
            offer.end = amount_count
            offer_count += 1
        event.end = offer_count
        event.source, name_count = _rename(event.source, places, used, name_count)
        event.payload_at, size = _copy(old_text, event.payload_at, event.payload_size, text, size)
        event.id_at, size = _copy(old_text, event.id_at, max(event.id_size, 0), text, size)
        event.spec_at, size = _copy(old_text, event.spec_at, event.spec_size, text, size)
        event.kept_at, size = _copy(old_text, event.kept_at, event.kept_size, text, size)
    return name_count


@kernel
def _join_ids(events: Array, text: Array, joined: Array) -> None:
    size = 0
    for event in events:
        _, size = _copy(text, event.id_at, max(event.id_size, 0), joined, size)


@compiled
def _copy(old_text: Array, start: int, length: int, text: Array, size: int) -> tuple[int, int]:
    """Append a span of `old_text` to `text[:size]`. Returns where it starts, and the new size."""
    source, target = old_text[start : start + length], text[size : size + length]
    for i in range(length):
        target[i] = source[i]
    return size, size + length

"""A shard's saved state, format 1: a small head in a value, and a journal of changes in a bag.

A bundle adds one *entry*, with a `Change` for each key that it touched: MessagePack, compressed.
Entries lie end to end, each after its two sizes, and are cut into numbered pages. In time the
journal is written anew, as one entry that has every key.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa

from shadowprice.errors import StateError
from shadowprice.ledger.ordering.waiting import Bag

VERSION = 1
_MAGIC = b"SH"
# Dataflow takes no value over 80 MB.
PAGE_BYTES = 1 << 23
# A journal is written anew once it is twice as long as it then was, and so much longer.
_SLACK = 1 << 16
_SIZES, _NUMBER = struct.Struct("<QQ"), struct.Struct(">Q")
_CODEC = pa.Codec("zstd", 1)

# The key, and the tick of its alarm. The patch of its snapshot, or None if the key is gone. Then
# for its waiting events and for its journal of jobs: how many items stay, and those that are added.
# Last, its trace.
Change = tuple[str, int | None, bytes | None, int, list[bytes], int, list[bytes], bytes]
_decode = msgspec.msgpack.Decoder(list[Change]).decode


class Head(NamedTuple):
    """Saved state holds these fields in this order."""

    pages: int = 0
    size: int = 0
    # The size of the first entry.
    first_size: int = 0
    checksum: int = 0
    # No two heads have the same, so a worker can tell whether its copy of the shard still holds.
    stamp: bytes = b""
    # By partition, the offset of the latest event that has reached the shard.
    reached: tuple[tuple[int, int], ...] = ()

    def to_bytes(self) -> bytes:
        return _MAGIC + bytes([VERSION]) + msgspec.msgpack.encode(self)

    def is_long(self, shard: str) -> bool:
        # Shards grow alike, and must not all be written anew in one bundle.
        stagger = zlib.crc32(shard.encode()) / 2**32
        return self.size > (1.5 + stagger) * self.first_size + _SLACK


def is_head(data: bytes) -> bool:
    """In a job that began under an earlier release, the value may be a key's own snapshot."""
    return data.startswith(_MAGIC)


def append(journal: Bag, head: Head, changes: list[Change]) -> Head:
    """Returns the new head."""
    unpacked = msgspec.msgpack.encode(changes)
    packed = _CODEC.compress(unpacked, asbytes=True)
    entry = _SIZES.pack(len(packed), len(unpacked)) + packed
    starts = range(0, len(entry), PAGE_BYTES)
    # A bag has no order, so each page says where it belongs.
    for number, start in enumerate(starts, head.pages):
        journal.add(_NUMBER.pack(number) + entry[start : start + PAGE_BYTES])
    sizes = head.size + len(entry), head.first_size or len(entry)
    return Head(head.pages + len(starts), *sizes, zlib.crc32(entry, head.checksum), os.urandom(8))


def read(shard: str, saved: bytes, journal: Bag) -> tuple[Head, Iterator[Change]]:
    """`saved` is the head's bytes. The changes come in their order."""
    place = f"the saved state of shard {shard!r}"
    if saved[2] != VERSION:
        raise StateError(f"{place} has format {saved[2]}, and this release reads up to {VERSION}")
    head = msgspec.msgpack.decode(saved[3:], type=Head)
    entries = b"".join(page[_NUMBER.size :] for page in sorted(journal.read()))
    if (len(entries), zlib.crc32(entries)) != (head.size, head.checksum):
        raise StateError(f"{place} is damaged: its journal does not match its checksum")
    return head, _changes_in(memoryview(entries))


def _changes_in(entries: Any) -> Iterator[Change]:
    while entries:
        size, unpacked_size = _SIZES.unpack_from(entries)
        end = _SIZES.size + size
        yield from _decode(_CODEC.decompress(entries[_SIZES.size : end], unpacked_size))
        entries = entries[end:]

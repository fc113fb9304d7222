"""Blocks of events in formats 1 and 2."""

import msgspec
import numpy as np

from shadowprice.records.block import EVENT, VERSION, version_of

# By format, the fields that its events lacked.
_LACKING = {1: ("kept_at", "kept_size", "generation", "excluded"), 2: ("kept_at", "kept_size")}
_decode = msgspec.msgpack.Decoder(tuple[int, bytes, bytes, bytes, bytes, list[str]]).decode


def upgraded(data: bytes) -> bytes:
    """A block's bytes in today's format."""
    if not 1 <= version_of(data) < VERSION:
        return data
    version, events, *rest = _decode(data)
    fields = [field for field in EVENT.descr if field[0] not in _LACKING[version]]
    old = np.frombuffer(events, fields)
    new = np.zeros(len(old), EVENT)
    new[[field[0] for field in fields]] = old
    return msgspec.msgpack.encode([VERSION, new.tobytes(), *rest])

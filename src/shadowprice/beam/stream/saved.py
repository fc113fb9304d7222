"""The keys in a stream's savepoint or checkpoint, as seen from outside the job."""

from collections.abc import Iterator
from pathlib import Path

from shadowprice.beam.stream.shard import Key, Shard, Storage
from shadowprice.ledger.ordering.waiting import ListBag
from shadowprice.runners.savepoint import read_savepoint

# Those of `StreamDecideFn`.
_STATES = ("ledger", "shelf", "journal")


def keys_in(folder: Path) -> Iterator[tuple[str, Key]]:
    for name, states in read_savepoint(folder, _STATES).items():
        heads, shelf, journal = map(ListBag, states.values())
        storage = Storage(None, shelf, journal, None)
        shard = Shard.restored(name, heads[0] if heads else None, storage, 0)
        yield from (named for named in shard.keys.items() if named[1].snapshot())

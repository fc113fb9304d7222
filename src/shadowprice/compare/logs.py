"""A whole log in memory, by key. `init`, `check` and `compare` all know a log by this."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from shadowprice.compare.choices import Choices
from shadowprice.compare.contents import Contents, Sighting
from shadowprice.compare.profile import Profile
from shadowprice.config.checked import Config
from shadowprice.config.settings import Settings
from shadowprice.core.feasible import CHARGE
from shadowprice.formats.packing import Batch, group
from shadowprice.formats.result import Result
from shadowprice.ledger.faults import refuse_unknown
from shadowprice.ledger.ordering.sorting import sort_log
from shadowprice.records.block import Block, join
from shadowprice.records.keyed import KeyedBlocks, group_by_key

# Where keys have fewer events than this in a batch, batches are merged, up to so many bytes.
_FEWEST_EVENTS, _MOST_MERGED = 64, 1 << 27


class Log:
    """Each key's blocks and count of events. `result` counts the records that reach no ledger."""

    def __init__(self, config: Config, batches: Iterable[Batch]) -> None:
        self.config = config
        self.blocks: defaultdict[str, list[bytes]] = defaultdict(list)
        self.events: Counter[str] = Counter()
        # The events of the keys that the config has no resources for.
        self.unknown: defaultdict[str, Sighting] = defaultdict(Sighting)
        # The keys that have a `charge`.
        self.charged: set[str] = set()
        self.choices = Choices()
        self.contents = Contents()
        self.result = Result()
        for keyed in _merged(self._read(batches)):
            self.contents.read_events(keyed, config)
            charges = np.flatnonzero(keyed.block.events["form"] == CHARGE)
            owners = np.searchsorted(np.cumsum(keyed.counts), charges, "right")
            self.charged.update(keyed.keys[owner] for owner in owners.tolist())
            for key, block in keyed.each():
                if config.for_key(key) is None:
                    self.unknown[key].add(len(block), block.position(0))
                    for refused in refuse_unknown(key, block):
                        self.result.count(refused)
                else:
                    self.blocks[key].append(block.to_bytes())
                    self.events[key] += len(block)

    def _read(self, batches: Iterable[Batch]) -> Iterator[KeyedBlocks]:
        for batch in batches:
            self.choices.read(batch)
            self.contents.read_batch(batch)
            self.result.filtered += batch.reading.filtered if batch.reading else 0
            if len(batch.lines):
                rejects, keyed = group(batch)
                for rejected in rejects:
                    self.result.count(rejected)
                yield keyed

    def settings(self, key: str) -> Settings:
        """Of a key that has blocks."""
        settings = self.config.for_key(key)
        assert settings is not None
        return settings

    def whole(self, key: str) -> Block:
        """A key's events, in the order in which they were read."""
        return join([Block.from_bytes(data) for data in self.blocks[key]])

    def profile(self, key: str) -> Profile:
        profile = Profile()
        for data in self.blocks[key]:
            profile.read(Block.from_bytes(data))
        return profile

    def in_order(self, key: str) -> Iterator[Block]:
        """A key's events as its ledger gets them, with those that it then rejects."""
        for item in sort_log(key, self.settings(key), self.blocks[key]):
            if isinstance(item, Block):
                yield item.without_bad()


def _merged(parts: Iterable[KeyedBlocks]) -> Iterator[KeyedBlocks]:
    """A log of many keys would otherwise be cut into a block for each event, which is slow."""
    waiting: list[KeyedBlocks] = []
    blocks = events = size = 0
    for part in parts:
        if not part.keys:
            continue
        waiting.append(part)
        tables = part.block.events, part.block.offers, part.block.amounts
        blocks, events = blocks + len(part.keys), events + len(part.block)
        size += len(part.block.text) + sum(table.nbytes for table in tables)
        if events >= _FEWEST_EVENTS * blocks or size >= _MOST_MERGED:
            yield _merge(waiting)
            waiting, blocks, events, size = [], 0, 0, 0
    if waiting:
        yield _merge(waiting)


def _merge(parts: list[KeyedBlocks]) -> KeyedBlocks:
    if len(parts) == 1:
        return parts[0]
    named = [key for part in parts for key in part.keys]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(named))}
    counts = np.concatenate([part.counts for part in parts])
    owners = np.repeat([numbers[key] for key in named], counts)
    return group_by_key(join([part.block for part in parts]), owners, list(numbers))

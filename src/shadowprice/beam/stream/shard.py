"""A shard as a worker holds it: its keys, when each is due, and what its journal lacks of them."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from shadowprice.beam.elements import END_OF_TIME
from shadowprice.beam.stream import journal as journals
from shadowprice.beam.stream.journal import Change, Head
from shadowprice.ledger.idle import is_tombstone
from shadowprice.ledger.ledger import Ledger
from shadowprice.ledger.ordering.waiting import Bag, ListBag
from shadowprice.ledger.patches import patch_between, patched
from shadowprice.ledger.rules import Rules
from shadowprice.records.traces import Reached, Trace

# Deadlines are rounded up to ticks of so many seconds, and the keys of one tick share a timer.
TICK = 0.5
_LAST_TICK = int(float(END_OF_TIME) / TICK) - 1
# An open key takes about so many times the size of its snapshot, and so many bytes for each job.
_OPEN_SIZE, _JOB_BYTES = 4, 600


class Storage(NamedTuple):
    """A shard's Beam state and timers."""

    head: Any
    # Only earlier releases have written this.
    shelf: Bag
    journal: Bag
    alarm: Any


class Items(ListBag):
    """A key's own bag. The shard's journal has the first `saved` of its items."""

    __slots__ = ("saved",)

    def __init__(self, items: Iterable[bytes] = (), saved: int = 0) -> None:
        super().__init__(items)
        self.saved = saved

    def clear(self) -> None:
        super().clear()
        self.saved = 0


class Key:
    """It is *open* while it has a ledger."""

    __slots__ = (
        "is_packed",
        "jobs",
        "ledger",
        "rules",
        "saved",
        "tick",
        "trace",
        "unsaved",
        "waiting",
        "weight",
    )

    def __init__(self) -> None:
        # The snapshot that the journal has. That of a key which is not in use is packed, as a
        # patch.
        self.saved, self.is_packed = b"", False
        self.ledger: Ledger | None = None
        # Those that it was last opened under.
        self.rules: Rules | None = None
        # With no ledger: what is to replace the snapshot. No bytes remove the key.
        self.unsaved: bytes | None = None
        self.waiting, self.jobs = Items(), Items()
        self.tick: int | None = None
        self.trace = Trace()
        self.weight = 0

    def snapshot(self) -> bytes:
        """As it is now."""
        if self.is_packed:
            return patched(b"", self.saved)
        if self.ledger:
            return self.ledger.snapshot(checked=False)
        return self.saved if self.unsaved is None else self.unsaved

    def packed(self) -> bytes:
        return self.saved if self.is_packed else patch_between(b"", self.saved)

    def close(self) -> None:
        self.saved, self.is_packed, self.ledger, self.weight = self.packed(), True, None, 0


class Shard:
    def __init__(self, name: str) -> None:
        self.name = name
        self.keys: dict[str, Key] = {}
        # About how many bytes its open keys take.
        self.weight = 0
        self.reached: Reached = {}
        self._head = Head()
        # The least recently used come first.
        self._open: dict[str, Key] = {}
        self._touched: dict[str, Key] = {}
        self._due: dict[int, dict[str, None]] = {}
        # The ticks that have no timer yet.
        self.new_ticks: list[int] = []

    @staticmethod
    def restored(name: str, saved: bytes | None, storage: Storage, now: float) -> "Shard":
        """`saved` is what the head's value holds."""
        shard = Shard(name)
        if saved and journals.is_head(saved):
            shard._head, changes = journals.read(name, saved, storage.journal)
            shard.reached = dict(shard._head.reached)
            shard._play(changes)
        elif saved:
            # An earlier release had a shard for each key, with the key's own snapshot and bags.
            key = shard.touch(name)
            key.unsaved = saved
            key.waiting, key.jobs = Items(storage.shelf.read()), Items(storage.journal.read())
            storage.shelf.clear()
            storage.journal.clear()
            shard.wake(name, key, math.inf if is_tombstone(saved) else now)
        return shard

    def touch(self, name: str) -> Key:
        """The key, new if need be. Whatever happens to it is saved with the bundle."""
        if key := self._touched.get(name):
            return key
        key = self._touched[name] = self.keys.get(name) or self.keys.setdefault(name, Key())
        if key.is_packed:
            key.saved, key.is_packed = patched(b"", key.saved), False
        return key

    def wake(self, name: str, key: Key, alarm: float) -> None:
        """Have the key fall due at this time, in place of any other."""
        tick = min(math.ceil(alarm / TICK), _LAST_TICK) if alarm < math.inf else None
        if tick == key.tick:
            return
        if key.tick is not None:
            self._due.get(key.tick, {}).pop(name, None)
        key.tick = tick
        if tick is not None:
            if tick not in self._due:
                self._due[tick] = {}
                self.new_ticks.append(tick)
            self._due[tick][name] = None

    def take_due(self, tick: int) -> list[str]:
        """The timer of this tick has gone off."""
        names = list(self._due.pop(tick, ()))
        for name in names:
            self.touch(name).tick = None
        return names

    def save(self, storage: Storage, excess: int) -> tuple[bytes | None, int]:
        """Write what has changed. Also close keys that were not touched, to free `excess` bytes.

        Returns what the head's value now holds, and the size of the largest snapshot written.
        """
        touched, self._touched = self._touched, {}
        for name in touched:
            self._open.pop(name, None)
        self._close_oldest(excess)
        changes = [self._take_change(name, key) for name, key in touched.items()]
        largest = max((len(key.saved) for key in touched.values()), default=0)
        if changes and (not self.keys or self._head.is_long(self.name)):
            storage.head.clear()
            storage.journal.clear()
            self._head = Head()
            changes = [
                (name, key.tick, key.packed(), 0, key.waiting, 0, key.jobs, key.trace.to_bytes())
                for name, key in self.keys.items()
            ]
        if changes:
            head = journals.append(storage.journal, self._head, changes)
            self._head = head._replace(reached=tuple(self.reached.items()))
            storage.head.write(self._head.to_bytes())
        return self._head.to_bytes() if self.keys else None, largest

    def _take_change(self, name: str, key: Key) -> Change:
        snapshot, waiting, jobs = key.snapshot(), key.waiting, key.jobs
        self.weight -= key.weight
        if not (snapshot or key.trace.script):
            self.wake(name, key, math.inf)
            del self.keys[name]
            return name, None, None, 0, [], 0, [], b""
        patch = patch_between(key.saved, snapshot)
        bags = waiting.saved, waiting[waiting.saved :], jobs.saved, jobs[jobs.saved :]
        key.saved, key.unsaved, waiting.saved, jobs.saved = snapshot, None, len(waiting), len(jobs)
        if key.ledger:
            key.weight = _OPEN_SIZE * len(snapshot) + _JOB_BYTES * len(
                key.ledger.allocation.jobs.table.jobs
            )
            self.weight += key.weight
            self._open[name] = key
        else:
            key.close()
        return name, key.tick, patch, *bags, key.trace.to_bytes()

    def _close_oldest(self, excess: int) -> None:
        for name, key in list(self._open.items()) if excess > 0 else ():
            excess -= key.weight
            self.weight -= key.weight
            key.close()
            del self._open[name]
            if excess <= 0:
                break

    def _play(self, changes: Iterable[Change]) -> None:
        traces = {}
        for name, tick, patch, waiting_kept, waiting, jobs_kept, jobs, trace in changes:
            if patch is None:
                self.keys.pop(name, None)
                continue
            key = self.keys.get(name) or self.keys.setdefault(name, Key())
            key.saved, key.tick = patched(key.saved, patch), tick
            key.waiting[waiting_kept:], key.jobs[jobs_kept:] = waiting, jobs
            traces[name] = trace
        for name, key in self.keys.items():
            key.trace = Trace.from_bytes(traces[name])
            key.waiting.saved, key.jobs.saved = len(key.waiting), len(key.jobs)
            key.close()
            if key.tick is not None:
                self._due.setdefault(key.tick, {})[name] = None

"""A key's trace, format 1: the order in which it took its events (see `beam/stream/tracing.py`).

A step that is already done changes nothing, so a trace may come twice, or reach too far back.
"""

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np

from shadowprice.config.settings import Model
from shadowprice.records.block import Block
from shadowprice.records.keyed import KeyedBlocks

# The header holds the digest of the key's model, and then a list of steps as MessagePack. Its name
# has the format's version.
HEADER = "shadowprice.trace1"
DIGEST_BYTES = 8
# A step is a kind and two numbers. With a partition and an offset: the key takes its events there,
# up to that one.
TAKE = 0
# The same, for one event before which the key had expired.
TAKE_ANEW = 1
# A count's number and a seq: the gaps below that seq are given up.
SKIP = 2
# Only in a script: the steps after it were taken under the next of its models.
EDIT = 3
Step = tuple[int, int, int]
# By partition, the offset of the latest event that has reached a shard.
Reached = dict[int, int]
# Past so many steps with no decision, their order is no longer kept in full.
_MOST_UNSENT = 64

_encode = msgspec.msgpack.Encoder().encode
_decode_steps = msgspec.msgpack.Decoder(list[Step]).decode
_decode_saved = msgspec.msgpack.Decoder(
    tuple[list[Step], list[Step], list[bytes], dict[int, list[bytes]], float]
).decode


def digest_of(model: Model) -> bytes:
    """Not of its saved bytes, which leave out fewer defaults once it has been sent to a worker."""
    return hashlib.blake2b(repr(model).encode(), digest_size=DIGEST_BYTES).digest()


def to_header(digest: bytes, steps: list[Step]) -> bytes:
    return digest + _encode(steps)


def from_header(header: bytes) -> tuple[bytes, list[Step]]:
    """The model's digest, and the steps."""
    return header[:DIGEST_BYTES], _decode_steps(header[DIGEST_BYTES:])


class Traced(NamedTuple):
    """Decisions, and by key the header for the first of them."""

    output: Any
    headers: dict[bytes, bytes]


class Trace:
    """One key's steps: those that no header has had, and those that are still to be repeated."""

    __slots__ = ("deadline", "early", "models", "script", "unsent")

    def __init__(self) -> None:
        self.unsent: list[Step] = []
        self.script: deque[Step] | None = None
        # With a script: the saved models that its steps were taken under, the present one first; by
        # partition, the events whose turn has not come; and when it is dropped.
        self.models: list[bytes] = []
        self.early: dict[int, deque[Block]] = {}
        self.deadline = 0.0

    def note(self, step: Step) -> None:
        _append(self.unsent, step)

    def note_skip(self, count: int, seq: int) -> None:
        self.unsent.append((SKIP, count, seq))

    def expect(self, steps: Iterable[Step], saved_model: bytes, deadline: float) -> None:
        if not self.script:
            self.script, self.models = deque(), [saved_model]
        elif saved_model != self.models[-1]:
            self.script.append((EDIT, 0, 0))
            self.models.append(saved_model)
        self.deadline = deadline
        for step in steps:
            _append(self.script, step)

    def is_next(self, takes: list[Step], reached: Reached) -> bool:
        """Whether a script has no more to say than that such events come first."""
        assert self.script
        kind, partition, offset = self.script[0]
        if self.early or len(self.script) + len(takes) > 2 or (kind, partition) != takes[0][:2]:
            return False
        if reached[partition] >= offset:
            self.script = None
        return True

    def hold(self, block: Block) -> None:
        sources = block.events["source"]
        for source in dict.fromkeys(sources.tolist()):
            own = block[np.flatnonzero(sources == source)].compact()
            self.early.setdefault(_partition_in(block.names[source]), deque()).append(own)

    def follow(self, reached: Reached) -> Iterator[tuple[Step, Block | None]]:
        """The steps that can be repeated now. One that takes events comes with some each time."""
        while self.script:
            kind, partition, offset = step = self.script[0]
            if kind == EDIT:
                del self.models[0]
            elif kind == SKIP:
                yield step, None
            else:
                yield from ((step, block) for block in self._take(partition, offset))
                if reached.get(partition, -1) < offset:
                    return
            self.script.popleft()

    def end_script(self) -> list[Block]:
        """Returns the events that it did not name."""
        early, self.early, self.script, self.models = self.early, {}, None, []
        return [block for blocks in early.values() for block in blocks]

    def to_bytes(self) -> bytes:
        if not (self.unsent or self.script):
            return b""
        if len(self.unsent) > _MOST_UNSENT:
            latest = {step[:2]: step for step in reversed(self.unsent)}
            self.unsent = [step for step in self.unsent if latest[step[:2]] is step]
        early = {part: [one.to_bytes() for one in own] for part, own in self.early.items()}
        script, models = (list(self.script), self.models) if self.script else ([], [])
        return _encode((self.unsent, script, models, early, self.deadline))

    @staticmethod
    def from_bytes(data: bytes) -> "Trace":
        trace = Trace()
        if data:
            trace.unsent, script, trace.models, early, trace.deadline = _decode_saved(data)
            trace.script = deque(script) or None
            trace.early = {part: deque(map(Block.from_bytes, own)) for part, own in early.items()}
        return trace

    def _take(self, partition: int, offset: int) -> Iterator[Block]:
        while blocks := self.early.get(partition):
            block = blocks.popleft()
            end = int(block.events["line"].searchsorted(offset, "right"))
            if end < len(block):
                blocks.appendleft(block[end:])
            elif not blocks:
                del self.early[partition]
            if end:
                yield block[:end]
            if end < len(block):
                return


def takes_of(keyed: KeyedBlocks, reached: Reached) -> list[list[Step]]:
    """For each key, the steps that take its events as they have come. It moves `reached` on."""
    sources, ends = keyed.block.events["source"], keyed.counts.cumsum() - 1
    is_last = np.ones(len(sources), bool)
    is_last[:-1] = sources[:-1] != sources[1:]
    is_last[ends] = True
    rows = is_last.nonzero()[0]
    owners, offsets = ends.searchsorted(rows), keyed.block.events["line"][rows]
    partitions = {one: _partition_in(keyed.block.names[one]) for one in set(sources[rows].tolist())}
    takes: list[list[Step]] = [[] for _ in keyed.keys]
    latest = dict.fromkeys(partitions.values(), -1)
    for owner, source, offset in np.column_stack([owners, sources[rows], offsets]).tolist():
        partition = partitions[source]
        takes[owner].append((TAKE, partition, offset))
        if offset > latest[partition]:
            latest[partition] = offset
    reached.update(latest)
    return takes


def step_at(kind: int, block: Block, row: int) -> Step:
    event = block.events[row]
    return kind, _partition_in(block.names[event["source"]]), int(event["line"])


def _partition_in(source: str) -> int:
    return int(source.rpartition("/")[2])


def _append(steps: list[Step] | deque[Step], step: Step) -> None:
    if steps and step[0] == TAKE == steps[-1][0] and step[1] == steps[-1][1]:
        steps[-1] = max(step, steps[-1])
    else:
        steps.append(step)

"""What the stateful step is told: the config, its kind of input, and where keys start from."""

import uuid
import zlib
from dataclasses import dataclass, field

from shadowprice.beam.io.messages import MessageReader
from shadowprice.beam.replay.handover import read_states
from shadowprice.config.checked import Config
from shadowprice.ledger.feed import UNKNOWN_FEED, Feed


@dataclass(frozen=True)
class StepSettings:
    config: Config
    bounded: bool
    # Files of exported state, from which keys that have no state of their own start.
    initial_state: tuple[str, ...] = ()
    # Bounded: also give each key's state as it is before the input's end closes its epoch.
    export_state: bool = False
    # Unbounded: timestamps are the wall clock's, so the step can tell when it has been down.
    wall_clock: bool = False
    # By key, the compressed state to start from when there is no other.
    history: dict[str, bytes] = field(default_factory=dict)
    # For a topic: how its messages are read, and what the ledger may assume of them.
    reader: MessageReader | None = None
    feed: Feed = UNKNOWN_FEED
    # For a topic: whether decisions carry their keys' traces, which the source reads back.
    is_traced: bool = False
    # For a topic: whether the runner needs the time that each step takes, as Dataflow does.
    time_steps: bool = True
    # Tells it from every other step that a worker runs.
    id: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def owns_workers(self) -> bool:
        """Whether it is the `stream` command's job, and not a step of a user's pipeline."""
        return self.reader is not None

    def exported(self) -> dict[str, bytes]:
        """By key, the snapshots in the files of `initial_state`."""
        return read_states(self.initial_state)

    def learned(self, key: str) -> bytes | None:
        """The key's snapshot in `history`, if it has one."""
        return zlib.decompress(self.history[key]) if key in self.history else None

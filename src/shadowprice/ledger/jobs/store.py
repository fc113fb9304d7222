"""A key's jobs as Python holds them: it makes their arrays, and remakes full ones."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from shadowprice.core.engine import Engine
from shadowprice.core.jit import Array, typed_once
from shadowprice.core.menu import NEVER, NO_TIME
from shadowprice.ledger.accounts.plan import BY_PERIOD, BY_WINDOW, Plan
from shadowprice.ledger.jobs import sums
from shadowprice.ledger.jobs import table as tables
from shadowprice.ledger.jobs.loads import sum_jobs
from shadowprice.ledger.jobs.memory import MEMORY
from shadowprice.ledger.jobs.table import EARLY, ENDED, GONE, NO_JOBS, RUNNING, Packed

# A new table has room for at least so many more jobs, and for as many as are in hand up to this.
_LEAST_ROOM, _MOST_ROOM = 32, 8192
# What a job is taken to need, until a table proves too small: bytes of id, and loads.
_ID_BYTES, _LOADS = 40, 4
# The table of every key that has not had a job. It has no room, so nothing is written to it.
_EMPTY = tables.unpack(NO_JOBS, NO_TIME)
NO_INDEXES = np.zeros(0, np.int64)


@dataclass
class Past:
    """Rows that a table has had. A job may be among those of several."""

    jobs: Packed
    # The resources that the jobs' loads name by index.
    resources: list[str]


class Jobs:
    """The table, with its exact sums, and what of it the journal lacks.

    Methods that make it anew take `present`, by which its jobs have lapsed.
    """

    def __init__(
        self, packed: Packed = NO_JOBS, memory: bytes = b"", present: int = NO_TIME
    ) -> None:
        self.table = tables.unpack(packed, present) if len(packed.jobs) else _EMPTY
        self.memory = np.frombuffer(bytearray(memory or MEMORY.itemsize), MEMORY)
        # Resources that jobs have and the config no longer has. Their indexes follow the others.
        self.absent: list[str] = []
        self._limbs: Array | None = None
        # How many rows the journal holds. None if it must be written anew.
        self.journal_size: int | None = None
        # The journal has had no row from this number on. It lacks these rows of earlier tables.
        self._first_unsaved = 0
        self._unsaved: list[Packed] = []
        # If it is a list, it gets the rows whenever the table is made anew.
        self.past: list[Past] | None = None

    def __len__(self) -> int:
        """How many jobs hold load."""
        return int(self.table.used["running"][0]) - self.lapsed

    @property
    def lapsed(self) -> int:
        return int(self.table.used["lapsed"][0])

    @property
    def rows(self) -> int:
        return int(self.table.used["jobs"][0])

    @property
    def serial(self) -> int:
        return int(self.memory["serial"][0])

    def counts(self) -> tuple[int, int, int]:
        """How many jobs were released and how many expired, and how many releases found none."""
        memory = self.memory[0]
        return int(memory["released"]), int(memory["expired"]) + self.lapsed, int(memory["unknown"])

    def limbs(self, engine: Engine) -> Array:
        if self._limbs is None:
            terms = len(engine.cost.terms) if engine.model.expire else 0
            self._limbs = np.zeros((terms, sums.LIMBS))
            if len(self):
                typed_once(sum_jobs)(engine.catalog.topology, self.table, self._limbs)
        return self._limbs

    def twin(self, engine: Engine) -> "Jobs":
        """For a quote. It shares the table, whose jobs it may only let lapse."""
        twin = copy.copy(self)
        twin._limbs, twin.memory, twin.past = self.limbs(engine).copy(), self.memory.copy(), None
        return twin

    def remembered(self) -> Packed:
        if not self.rows:
            return NO_JOBS
        kept = tables.is_remembered(self.table.jobs[: self.rows], self.memory[0])
        return tables.pack(self.table, np.flatnonzero(kept))

    def make_room(
        self, names: list[str], present: int, id_bytes: int, loads: int, in_hand: int
    ) -> None:
        """For one event of this size. `in_hand` events are waiting to be decided."""
        if tables.has_room(self.table, id_bytes, loads):
            return
        if self.journal_size is not None:
            self._unsaved.append(self._take_changed())
        more = min(max(in_hand, _LEAST_ROOM), _MOST_ROOM)
        ids = more * max(id_bytes, _ID_BYTES if id_bytes else 1)
        self.note_past(names)
        self.table = tables.unpack(self.remembered(), present, more, ids, more * _LOADS + 2 * loads)

    def note_past(self, names: list[str]) -> None:
        if self.past is not None and self.rows:
            jobs = tables.pack(self.table, np.arange(self.rows))
            self.past.append(Past(jobs, [*names, *self.absent]))

    def move_to(self, old: Engine, new: Engine, present: int, *, removing: bool) -> None:
        """Follow a change of resources.

        If it is `removing` them, jobs lose their load on those, and end if they have no other.
        Otherwise they go on holding them, in case they come back.
        """
        self._limbs = None
        names, known = list(old.catalog.resources), dict(new.catalog.resources)
        dimensions = list(old.catalog.dimensions)
        same_dimensions = dimensions == list(new.catalog.dimensions)[: len(dimensions)]
        if not self.rows or (
            names == list(known)[: len(names)] and same_dimensions and not self.absent
        ):
            return
        self.note_past(names)
        packed, names = self.remembered(), [*names, *self.absent]
        held = packed.loads["resource"]
        first = len(old.catalog.resources) if removing else 0
        self.absent = [names[k] for k in np.unique(held[held >= first]) if names[k] not in known]
        known |= {name: len(new.catalog.resources) + i for i, name in enumerate(self.absent)}
        # An early release's dimensions count back from the end.
        places = [_places(names, known), -1 - _places(dimensions[::-1], new.catalog.dimensions)]
        found = np.concatenate([places[0] >= 0, places[1] < 0])[packed.loads["resource"]]
        loads, jobs = packed.loads[found], packed.jobs
        loads["resource"] = np.concatenate(places)[loads["resource"]]
        jobs["load_count"] = np.bincount(packed.owners[found], minlength=len(jobs))
        ended = (jobs["state"] == RUNNING) & (jobs["load_count"] == 0)
        named = ended & (jobs["digest"] > 0)
        jobs["state"][ended], jobs["ended"][ended] = np.where(named[ended], ENDED, GONE), present
        jobs["ended_before"][ended] = self.serial
        jobs["rank"][named] = self.memory["closed"][0] + 1 + np.arange(named.sum())
        self.memory["closed"] += named.sum()
        self._replace(Packed(jobs, packed.ids, loads), present)

    def date(self, plan: Plan, now: int, present: int) -> None:
        """Give the jobs' loads their spans under this plan. A job with no time is of `now`."""
        if not self.rows:
            return
        packed = self.remembered()
        jobs, loads = packed.jobs, packed.loads
        undated = (jobs["time"] == NO_TIME) & (jobs["state"] != EARLY)
        jobs["time"][undated] = now
        times, resources = jobs["time"][packed.owners], loads["resource"]
        times[times == NO_TIME] = now
        terms = plan.terms[resources.clip(0, len(plan.terms) - 1)]
        dated = (resources >= 0) & (resources < len(plan.terms)) & (now != NO_TIME)
        loads["start"], loads["end"] = NO_TIME, NEVER
        rows = np.flatnonzero(dated & (terms["kind"] == BY_WINDOW))
        loads["start"][rows], loads["end"][rows] = times[rows], times[rows] + terms["window"][rows]
        for number, calendar in enumerate(plan.calendars):
            rows = np.flatnonzero(
                dated & (terms["kind"] == BY_PERIOD) & (terms["calendar"] == number)
            )
            loads["start"][rows], loads["end"][rows] = calendar.spans(times[rows])
        self._replace(packed, present)

    def _replace(self, packed: Packed, present: int) -> None:
        self.table = tables.unpack(packed, present)
        self.mark_unsaved()

    def forget_ended(self, present: int) -> None:
        """Of the jobs that are over, keep only those whose spend may yet be corrected."""
        packed = self.remembered()
        kept = np.isin(packed.jobs["state"], (RUNNING, EARLY))
        kept[packed.owners[packed.loads["used"] > 0]] = True
        self._replace(packed.only(kept), present)

    def mark_unsaved(self) -> None:
        """The journal must be written anew."""
        self.journal_size = None
        self._unsaved = []

    def take_unsaved(self) -> list[Packed]:
        """The rows that the journal lacks as they are now, which it is then taken to have."""
        changed = self._take_changed()
        parts = [self.remembered()] if self.journal_size is None else [*self._unsaved, changed]
        self._unsaved, self._first_unsaved = [], int(self.memory["rows"][0])
        return [part for part in parts if len(part.jobs)]

    def _take_changed(self) -> Packed:
        count = typed_once(tables.take_changed)(self.table, self._first_unsaved)
        return tables.pack(self.table, self.table.changed[:count]) if count else NO_JOBS


def _places(names: Sequence[str], known: Mapping[str, int]) -> Array:
    return np.array([known.get(name, -1) for name in names], np.int64)

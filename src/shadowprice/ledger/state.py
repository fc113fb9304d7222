"""What a key has allocated so far: its epoch, its accounts, its jobs, and its counters."""

import copy
from dataclasses import dataclass

from msgspec import Struct

from shadowprice.core.menu import HEAD_START_LEFT, NO_TIME, REQUESTS, State
from shadowprice.ledger import clock as clocks
from shadowprice.ledger import ordinary
from shadowprice.ledger.accounts.store import Accounts
from shadowprice.ledger.jobs.loads import Loads
from shadowprice.ledger.jobs.running import Running
from shadowprice.ledger.jobs.store import NO_INDEXES, Jobs
from shadowprice.ledger.rules import Rules
from shadowprice.records.outputs import Summary


class Place(Struct, array_like=True):
    """Where an epoch lies among the key's events and in time. Saved state holds these in order."""

    number: int = 0
    # Whether it has had any event, and the serial of its first job.
    opened: bool = False
    first_serial: int = NO_TIME
    # In microseconds: its period, if it has one, and when the count of its requests began.
    start: int = NO_TIME
    end: int = NO_TIME
    began: int = NO_TIME
    # The count of requests that earlier periods had.
    usual_requests: float = 0.0
    # If the clock has gone back and taken the epoch along: the `start`, `end` and `began` it had.
    left: tuple[int, int, int] | None = None


@dataclass
class Epoch:
    place: Place
    # The arrays that the policy works on.
    state: State


class Counters(Struct, array_like=True):
    """Saved state holds these in order."""

    # Seqs that were given up, and how many of them no decision has reported yet.
    skipped: int = 0
    unreported_skips: int = 0
    invalid: int = 0


class AllocationState:
    """`snapshot` says how each field is saved."""

    def __init__(self, rules: Rules, epoch: Epoch) -> None:
        # The config's rules, or what change events have made of them.
        self.rules = rules
        self.epoch = epoch
        # One event's time opens a period only until the next time disagrees (see `epochs`). This
        # is then the epoch before, and afterwards the one that was opened too soon.
        self.other: Epoch | None = None
        # The last summary of the epoch before, while it has not gone out.
        self.closing: Summary | None = None
        self.clock = clocks.new_clock()
        self.accounts = Accounts(rules.plan, self.clock)
        self.jobs = Jobs()
        self.counters = Counters()

    @property
    def state(self) -> State:
        return self.epoch.state

    @property
    def epochs(self) -> list[Epoch]:
        return [self.epoch, self.other] if self.other else [self.epoch]

    @property
    def requests(self) -> int:
        return int(self.epoch.state.counts[REQUESTS])

    @property
    def present(self) -> int:
        """The time by which its jobs are over."""
        agreed, _, now, _ = self.clock.item()
        return int(max(agreed, now))

    def time_of(self, time: int = NO_TIME) -> int:
        """As of when the next event is judged, if this is its own time."""
        agreed, latest, _, _ = self.clock.item()
        return clocks.time_of(agreed, latest, time)

    def loads(self, epoch: Epoch | None = None) -> Loads:
        engine, accounts, epoch = self.rules.engine, self.accounts, epoch or self.epoch
        return Loads(
            engine.cost_table,
            engine.catalog.topology,
            epoch.state,
            accounts.books,
            self.jobs.limbs(engine),
            engine.shadows,
            epoch.place.first_serial,
            accounts.first_serial,
        )

    def running(self) -> Running:
        model, state, jobs = self.rules.engine.model, self.state, self.jobs
        ramps = state.held[HEAD_START_LEFT].nonzero()[0].copy() if state.steady else NO_INDEXES
        charges = model.on_expire == "charge"
        return Running(self.loads(), jobs.table, jobs.memory, ramps, model.expire or 0.0, charges)

    def twin(self) -> "AllocationState":
        """A copy on which to try an event. It shares the table of jobs."""
        twin = copy.copy(self)
        twin.epoch, twin.other = copy.deepcopy((self.epoch, self.other))
        twin.clock = self.clock.copy()
        twin.accounts = self.accounts.copy(twin.clock)
        twin.jobs = self.jobs.twin(self.rules.engine)
        return twin

    def until_summary(self) -> int:
        """How many requests can be decided before a summary is due, or the horizon is reached."""
        model, decided = self.rules.engine.model, self.requests
        left = ordinary.left_until_summary(self.rules.settings, decided)
        return left if model.period else min(left, model.horizon - decided)


def new_allocation(key: str, rules: Rules) -> AllocationState:
    return AllocationState(rules, Epoch(Place(), rules.engine.start(key, 0)))

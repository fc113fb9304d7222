"""Carries a key over to another model, after a change event or an edit of the config."""

from collections.abc import Iterable, Sequence

import numpy as np

from shadowprice.core import reshape
from shadowprice.core.jit import Array, typed_once
from shadowprice.core.menu import (
    BOOKED,
    HEAD_START,
    HEAD_START_LEFT,
    LOAD_ROW,
    REAL,
    SETTLED,
)
from shadowprice.ledger import clock as clocks
from shadowprice.ledger import epochs
from shadowprice.ledger.accounts import transfer
from shadowprice.ledger.accounts.plan import Plan
from shadowprice.ledger.accounts.store import Account, Accounts
from shadowprice.ledger.jobs.loads import post_running
from shadowprice.ledger.jobs.store import Jobs
from shadowprice.ledger.rules import Rules
from shadowprice.ledger.state import AllocationState

# A head start runs out while the running jobs turn over twice, and over at least so many requests.
_SHORTEST_RAMP = 20


def move_to(key: str, allocation: AllocationState, rules: Rules, *, removing: bool) -> None:
    """Loads, accounts and jobs go by their resources' names.

    If the change is `removing` resources, jobs lose their load on them (see `Jobs.move_to`).
    """
    old, new, jobs = allocation.rules, rules.engine, allocation.jobs
    returning = _marks(rules.plan, set(jobs.absent))
    if old.engine.model.expire and not new.model.expire:
        # Jobs no longer finish, so what they hold is spent.
        _post_running(allocation, held=1.0 - old.plan.terms["reserves"])
        jobs.note_past(old.resource_names)
        allocation.jobs = Jobs()
    elif jobs:
        # Nothing is posted to a shelved account, so there the jobs count as if they had expired.
        _post_running(allocation, used=_marks(old.plan, set(old.plan.names) - {*rules.plan.names}))
    found = _take_out(allocation)
    if not rules.plan.follows_time:
        allocation.clock = clocks.new_clock()
    allocation.rules = rules
    for epoch in allocation.epochs:
        epoch.state = reshape.transplant(old.engine, epoch.state, new, key, epoch.place.number)
    allocation.jobs.move_to(old.engine, new, allocation.present, removing=removing)
    same_spans = old.plan.schedules == rules.plan.schedules[: len(old.plan.names)]
    same_spans &= old.plan.names == rules.plan.names[: len(old.plan.names)] and not returning.any()
    open_accounts(allocation, found, allocation.time_of(), dating=not same_spans or removing)
    if returning.any():
        _post_running(allocation, used=-returning)
    _count_spend_so_far(allocation, old.plan)
    epochs.sync(allocation)


def date(allocation: AllocationState, now: int) -> None:
    """The key has its first time. What it has spent and holds so far is dated then."""
    accounts = allocation.accounts
    if accounts.plan.needs_time and (accounts.books.heads["size"].any() or allocation.jobs.rows):
        open_accounts(allocation, _take_out(allocation), now)


def _take_out(allocation: AllocationState) -> dict[str, Account]:
    """The accounts, without what running jobs have reserved."""
    if allocation.rules.plan.reserves:
        _post_running(allocation, held=-allocation.rules.plan.terms["reserves"])
    return transfer.take_out(
        allocation.accounts, allocation.state.held[BOOKED], allocation.time_of()
    )


def open_accounts(
    allocation: AllocationState, found: dict[str, Account], now: int, *, dating: bool = True
) -> None:
    """Give the key these accounts under its rules, and what its jobs reserve."""
    plan, first_serial = allocation.rules.plan, allocation.accounts.first_serial
    allocation.accounts = Accounts(plan, allocation.clock)
    allocation.accounts.first_serial = first_serial
    transfer.put_in(allocation.accounts, allocation.state.held[BOOKED], found, now)
    if dating:
        allocation.jobs.date(plan, now, allocation.present)
    if plan.reserves:
        _post_running(allocation, held=plan.terms["reserves"])


def _post_running(
    allocation: AllocationState, held: Array | float = 0.0, used: Array | float = 0.0
) -> None:
    if allocation.jobs:
        zeros, books = np.zeros(len(allocation.rules.plan.names)), allocation.accounts.books
        typed_once(post_running)(books, allocation.jobs.table, zeros + held, zeros + used)


def _marks(plan: Plan, names: set[str]) -> Array:
    return np.array([name in names for name in plan.names], float)


def _count_spend_so_far(allocation: AllocationState, old: Plan) -> None:
    """A resource that had no limit had no account. It has spent at least this epoch's load."""
    plan, state, now = allocation.rules.plan, allocation.state, allocation.time_of()
    had_limit = {old.names[k] for k in old.limited.tolist()}
    if not (fresh := [k for k in plan.limited.tolist() if plan.names[k] not in had_limit]):
        return
    spent = np.zeros(len(plan.names))
    spent[fresh] = state.held[SETTLED if state.steady else REAL, fresh]
    if plan.follows_time:
        allocation.accounts.report(np.maximum(spent - allocation.accounts.posted(now), 0), now)
    else:
        state.held[BOOKED, fresh] = np.maximum(state.held[BOOKED, fresh], spent[fresh])


def give_head_starts(allocation: AllocationState, arrivals: Sequence[Iterable[str]]) -> None:
    """Price resources as if they were as busy as their peers, so that none is flooded.

    Each arrival is the resources of one change, and is a peer of those that follow.
    """
    engine, state = allocation.rules.engine, allocation.state
    terms, places = engine.cost.terms[: engine.cost.resources], engine.catalog.resources
    groups = [sorted(places[name] for name in names) for names in arrivals]
    joined = [k for group in groups for k in group]
    is_peer = terms["drained"] == 0
    is_peer[joined] = False
    # A machine's dimension is compared with the same one of the other machines.
    grid, dimensions = engine.catalog.topology.grid, np.full(len(terms), -1)
    dimensions[grid[grid >= 0]] = np.nonzero(grid >= 0)[1]
    for group in groups:
        alike = [
            is_peer & (dimensions == dimensions[k]) if dimensions[k] >= 0 else is_peer
            for k in group
        ]
        reshape.head_start(engine, state, group, list(map(np.flatnonzero, alike)))
        is_peer[group] = True
    reshape.relift(engine, state)
    if state.steady:
        held = state.held
        held[HEAD_START, joined] = (state.rows[LOAD_ROW] - held[REAL])[joined]
        held[HEAD_START_LEFT, joined] = max(2 * len(allocation.jobs), _SHORTEST_RAMP)
        held[HEAD_START] = engine.cost.lift(held[HEAD_START, : engine.cost.resources])

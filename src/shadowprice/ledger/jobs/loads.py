"""Keeps a key's load and its accounts equal to what its jobs hold, and to what they have used."""

from typing import NamedTuple

from shadowprice.core.cost_table import CostTable
from shadowprice.core.feasible import Topology
from shadowprice.core.jit import Array, compiled, kernel
from shadowprice.core.menu import (
    BOOKED,
    ENDED,
    HEAD_START,
    HEAD_START_LEFT,
    HOLDING,
    LOAD_ROW,
    REAL,
    SETTLED,
    State,
)
from shadowprice.core.respond import LIMIT_TOLERANCE
from shadowprice.ledger.accounts import books as accounts
from shadowprice.ledger.accounts.books import Books
from shadowprice.ledger.accounts.plan import BY_EPOCH, NO_ACCOUNT
from shadowprice.ledger.jobs import sums
from shadowprice.ledger.jobs.table import EARLY, RUNNING, JobTable, loads_at


class Loads(NamedTuple):
    """All that a job's load is put on."""

    costs: CostTable
    topology: Topology
    state: State
    books: Books
    # The exact load that jobs hold on each term (see `sums`).
    limbs: Array
    # The rows of the policy's shadows. They track no jobs, so their loads change in proportion.
    shadows: Array
    # The serials of the first job of this epoch, and of the first under this horizon's accounts.
    epoch_serial: int
    horizon_serial: int


@compiled
def hold(loads: Loads, own: Array, sign: float) -> None:
    """Put on what a job holds, or with a `sign` of -1 take it off. `sync` must follow."""
    for load in own:
        k = load.resource
        if 0 <= k < loads.costs.resources:
            _add(loads.topology, loads.limbs, k, load.amount, sign)
            if loads.books.terms[k].reserves:
                accounts.report(loads.books, k, load.start, load.end, sign * load.amount)


@compiled
def spend(loads: Loads, own: Array, serial: int, sign: float) -> None:
    """The same for what a job has used, in the period and the epoch that admitted it."""
    for load in own:
        k = load.resource
        if load.used and 0 <= k < loads.costs.resources:
            if loads.books.terms[k].kind != BY_EPOCH or serial >= loads.horizon_serial:
                accounts.report(loads.books, k, load.start, load.end, sign * load.used)
            if serial >= loads.epoch_serial:
                _add_held(loads, SETTLED, k, sign * load.used)


@compiled
def let_go(loads: Loads, table: JobTable, row: int, sign: float) -> None:
    """A job is over: what it has used replaces what it held. A `sign` of -1 undoes that."""
    own = table.loads[loads_at(table, row)]
    hold(loads, own, -sign)
    spend(loads, own, table.jobs[row].serial, sign)
    for load in own:
        if 0 <= load.resource < loads.costs.resources:
            _add_held(loads, ENDED, load.resource, sign * load.amount)
    sync(loads, own)


@compiled
def sync(loads: Loads, own: Array) -> None:
    for load in own:
        if 0 <= load.resource < loads.costs.resources:
            _sync(loads, load.resource)


@compiled
def _add(topology: Topology, limbs: Array, k: int, amount: float, sign: float) -> None:
    sums.add(limbs, k, amount, sign)
    for link in topology.links[topology.first_link[k] : topology.first_link[k + 1]]:
        sums.add(limbs, link.term, link.coefficient * amount, sign)


@compiled
def _add_held(loads: Loads, row: int, k: int, amount: float) -> None:
    held = loads.state.held
    topology = loads.topology
    links = topology.links[topology.first_link[k] : topology.first_link[k + 1]]
    held[row, k] = max(held[row, k] + amount, 0.0)
    for link in links:
        held[row, link.term] = max(held[row, link.term] + link.coefficient * amount, 0.0)


@compiled
def _sync(loads: Loads, k: int) -> None:
    """Set the loads of resource k, and of the terms that it is in, from the exact sums."""
    rows = loads.state.rows
    topology = loads.topology
    links = topology.links[topology.first_link[k] : topology.first_link[k + 1]]
    before = rows[LOAD_ROW, k]
    _set_load(loads, k)
    if before and rows[LOAD_ROW, k] != before:
        for shadow in loads.shadows:
            was = rows[shadow, k]
            rows[shadow, k] *= rows[LOAD_ROW, k] / before
            for link in links:
                moved = rows[shadow, link.term] + link.coefficient * (rows[shadow, k] - was)
                rows[shadow, link.term] = max(moved, 0.0)
    for link in links:
        _set_load(loads, link.term)


@compiled
def _set_load(loads: Loads, k: int) -> None:
    held, limit = loads.state.held, loads.costs.terms[k].limit
    held[HOLDING, k] = sums.total(loads.limbs, k)
    held[BOOKED, k] = held[REAL, k] = _within(held[HOLDING, k] + held[SETTLED, k], limit)
    loads.state.rows[LOAD_ROW, k] = held[REAL, k] + held[HEAD_START, k]
    if k < loads.costs.resources and loads.books.terms[k].kind != NO_ACCOUNT:
        held[BOOKED, k] = booked(loads.books, loads.state, k, limit, loads.books.clock[0].now)


@compiled
def booked(books: Books, state: State, k: int, limit: float, time: int) -> float:
    """What counts against resource k's limit, for a request of this time."""
    total = accounts.posted(books, k, time)
    if state.steady and not books.terms[k].reserves:
        total += state.held[HOLDING, k]
    return _within(total, limit)


@compiled
def _within(load: float, limit: float) -> float:
    """Each job fitted, but their sum can still round to the far side of the limit."""
    return limit if limit < load <= limit * (1 + 2 * LIMIT_TOLERANCE) else load


@compiled
def shrink_head_starts(loads: Loads, ramps: Array) -> None:
    """Each shrinks by an even step, and is gone with the last of its requests."""
    held = loads.state.held
    for k in ramps:
        if held[HEAD_START_LEFT, k] > 0:
            _add_held(loads, HEAD_START, k, -held[HEAD_START, k] / held[HEAD_START_LEFT, k])
            held[HEAD_START_LEFT, k] -= 1
            _sync(loads, k)


@kernel
def sum_jobs(topology: Topology, table: JobTable, limbs: Array) -> None:
    """Add what the jobs hold to sums that are 0."""
    for row in range(table.used[0].jobs):
        if table.jobs[row].state == RUNNING and not table.jobs[row].lapsed:
            for load in table.loads[loads_at(table, row)]:
                if load.resource < len(topology.machines):
                    _add(topology, limbs, load.resource, load.amount, 1.0)


@kernel
def post_running(books: Books, table: JobTable, held: Array, used: Array) -> None:
    """Post what running jobs hold, and what they will have used, times a factor by resource."""
    for row in range(table.used[0].jobs):
        if table.jobs[row].state == RUNNING and not table.jobs[row].lapsed:
            for load in table.loads[loads_at(table, row)]:
                k = load.resource
                if k < len(books.terms):
                    amount = held[k] * load.amount + used[k] * load.used
                    accounts.report(books, k, load.start, load.end, amount)


@kernel
def spend_early(loads: Loads, table: JobTable) -> None:
    """Count what the early releases have used."""
    for row in range(table.used[0].jobs):
        if table.jobs[row].state == EARLY:
            spend(loads, table.loads[loads_at(table, row)], table.jobs[row].serial, 1.0)


@kernel
def sync_all(loads: Loads) -> None:
    for k in range(loads.costs.resources):
        _sync(loads, k)

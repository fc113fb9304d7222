"""Ends jobs when a release says so, and settles what they have used and earned.

A later report replaces an earlier one. A release that finds no job is charged at once, since its
job may have been forgotten. It is remembered too, since its request may still be on its way.
"""

import math
from typing import NamedTuple

from shadowprice.core.feasible import Topology
from shadowprice.core.fields import Record
from shadowprice.core.hashing import digest_of
from shadowprice.core.jit import Array, compiled
from shadowprice.core.menu import NO_TIME, VALUE
from shadowprice.ledger.accounts.books import Books, row_of, span_at
from shadowprice.ledger.clock import SKEW
from shadowprice.ledger.jobs import table as tables
from shadowprice.ledger.jobs.loads import spend, sync
from shadowprice.ledger.jobs.running import Running, end, is_unconfirmed
from shadowprice.ledger.jobs.table import DECLINED, EARLY, ENDED, GONE, RUNNING, JobTable, loads_at

# An early release waits for a request that is within ten minutes of it, or with no times, for so
# many requests.
WAIT_MICROSECONDS, WAIT_REQUESTS = 600_000_000, 1000


class Report(NamedTuple):
    """What a job has used, with what the amounts' names mean; and what it has earned, or NaN."""

    used: Array
    meanings: Array
    earned: float


@compiled
def release(running: Running, job_id: Array, time: int, report: Report) -> None:
    """`time` is the release's own, if it has one."""
    table, memory, digest = running.table, running.memory[0], digest_of(job_id)
    now = running.loads.books.clock[0].now
    row = tables.find(table, memory, job_id, digest)
    if row >= 0 and _is_before(table, memory, row, time):
        row = tables.find_number(table, memory, table.jobs[row].previous)
        # If that job is forgotten, the release must not take the id from the one that has it now.
        job_id, digest = job_id[:0], 0
    if row < 0:
        row = tables.add_row(table, memory, now, job_id, digest)
        memory.early += digest != 0
        job = table.jobs[row]
        job.state, job.rank, job.value = EARLY if digest else GONE, memory.early, math.nan
    job = table.jobs[row]
    is_running = job.state == RUNNING and not job.lapsed
    memory.unknown += not is_running
    if job.state == DECLINED:
        return
    if is_running:
        _forget_charge(running, row)
    if job.state == RUNNING:
        end(running, row, now if is_running else job.deadline, is_running)
    if len(report.used):
        spend(running.loads, table.loads[loads_at(table, row)], job.serial, -1.0)
        note_used(running, row, report)
        spend(running.loads, table.loads[loads_at(table, row)], job.serial, 1.0)
        sync(running.loads, table.loads[loads_at(table, row)])
    _earn(running, row, report.earned)
    tables.touch(table, row)


@compiled
def _is_before(table: JobTable, memory: Record, row: int, time: int) -> bool:
    """Whether a release of this time is for an earlier job of the row's id.

    One that is only a little earlier than the row may come from a slower clock, and a row that is
    unconfirmed may itself have the wrong time.
    """
    job = table.jobs[row]
    if time == NO_TIME or time >= job.time or job.state == EARLY:
        return False
    before = tables.find_number(table, memory, job.previous)
    had_job = before >= 0 and table.jobs[before].state == ENDED
    if is_unconfirmed(memory, job.number):
        return bool(had_job and time <= table.jobs[before].ended)
    return bool(had_job or (job.state == RUNNING and time < job.time - SKEW))


@compiled
def _forget_charge(running: Running, row: int) -> None:
    """A job that is released in time has not expired."""
    job = running.table.jobs[row]
    if not job.reported:
        for load in running.table.loads[loads_at(running.table, row)]:
            load.used = 0.0


@compiled
def _earn(running: Running, row: int, earned: float) -> None:
    """The open epoch takes the difference, so that the epochs' values add up."""
    job = running.table.jobs[row]
    if not math.isnan(earned):
        if job.state == ENDED and not math.isnan(job.value):
            running.loads.state.counts[VALUE] += earned - job.value
        job.value = earned


@compiled
def withdraw_early(running: Running, early: int) -> bool:
    """Whether the release in this row waits for the request in hand.

    If so, what it has used is taken off, so that it is not in the way of its own request.
    """
    table, waiting, now = running.table, running.table.jobs[early], running.loads.books.clock[0].now
    if waiting.time == NO_TIME or now == NO_TIME:
        waits = running.memory[0].serial - waiting.serial <= WAIT_REQUESTS
    else:
        waits = abs(now - waiting.time) <= WAIT_MICROSECONDS
    if waits:
        spend(running.loads, table.loads[loads_at(table, early)], waiting.serial, -1.0)
        sync(running.loads, table.loads[loads_at(table, early)])
    return bool(waits)


@compiled
def meet_early_release(running: Running, early: int, row: int) -> None:
    """The job in `row` has just been decided, and ends by the release that was withdrawn."""
    table, loads = running.table, running.loads
    waiting, job = table.jobs[early], table.jobs[row]
    reported = table.loads[loads_at(table, early)]
    if job.state == RUNNING:
        _forget_charge(running, row)
        end(running, row, job.time, True)
    if job.state == DECLINED:
        return
    if len(reported):
        spend(loads, table.loads[loads_at(table, row)], job.serial, -1.0)
        _clear_used(table, row)
        for load in reported:
            _add_used(running, row, max(load.resource, -1), -1 - load.resource, load.used)
        spend(loads, table.loads[loads_at(table, row)], job.serial, 1.0)
        sync(loads, table.loads[loads_at(table, row)])
    _earn(running, row, waiting.value)


@compiled
def note_used(running: Running, row: int, report: Report) -> None:
    """Put what the report says in the row's loads, and nowhere else."""
    _clear_used(running.table, row)
    for amount in report.used:
        meaning = report.meanings[amount.name]
        _add_used(running, row, meaning.resource, meaning.dimension, amount.amount)


@compiled
def _clear_used(table: JobTable, row: int) -> None:
    table.jobs[row].reported = 1
    for load in table.loads[loads_at(table, row)]:
        load.used = 0.0


@compiled
def _add_used(running: Running, row: int, resource: int, dimension: int, amount: float) -> None:
    """An amount of a dimension is shared among the job's machines as its load was."""
    topology, table = running.loads.topology, running.table
    if resource < 0 <= dimension and table.jobs[row].state == EARLY:
        resource = -1 - dimension
    elif resource < 0 <= dimension:
        held, machine = 0.0, -1
        for load in table.loads[loads_at(table, row)]:
            machine = max(machine, _machine_of(topology, load.resource))
            held += load.amount if _is_of(topology, load.resource, dimension) else 0.0
        for load in table.loads[loads_at(table, row)]:
            if held > 0 and _is_of(topology, load.resource, dimension):
                load.used += amount * (load.amount / held)
        if held > 0 or machine < 0 or topology.grid[machine, dimension] < 0:
            return
        resource = topology.grid[machine, dimension]
    elif resource < 0:
        return
    for load in table.loads[loads_at(table, row)]:
        if load.resource == resource:
            load.used += amount
            return
    time = table.jobs[row].time if resource >= 0 else NO_TIME
    span = span_at(running.loads.books, max(resource, 0), time)
    tables.add_load(table, row, resource, span).used = amount


@compiled
def _machine_of(topology: Topology, k: int) -> int:
    return int(topology.machines[k]) if 0 <= k < len(topology.machines) else -1


@compiled
def _is_of(topology: Topology, k: int, dimension: int) -> bool:
    machine = _machine_of(topology, k)
    return bool(machine >= 0 and topology.grid[machine, dimension] == k)


@compiled
def knows_periods(books: Books, table: JobTable, row: int, report: Report) -> bool:
    """Whether the report can be settled on this row with the periods that are at hand."""
    if row < 0 or table.jobs[row].time == NO_TIME:
        return True
    held = 0
    for amount in report.used:
        found = False
        for load in table.loads[loads_at(table, row)]:
            found |= 0 <= load.resource == report.meanings[amount.name].resource
        held += found
    for calendar in range(books.spans.shape[1] if held < len(report.used) else 0):
        if row_of(books, calendar, table.jobs[row].time) < 0:
            return False
    return True

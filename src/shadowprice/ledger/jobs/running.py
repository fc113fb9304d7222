"""Starts jobs, and ends them when their time is up.

One event's time ends a job only for that event: the job lapses. It is over for good once the clock
has passed its deadline, which takes a second event.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.core.fields import Record
from shadowprice.core.jit import Array, compiled
from shadowprice.core.menu import NEVER, NO_TIME, Menu
from shadowprice.ledger import clock as clocks
from shadowprice.ledger.accounts.books import span_at
from shadowprice.ledger.jobs import table as tables
from shadowprice.ledger.jobs.loads import Loads, hold, let_go, shrink_head_starts, spend, sync
from shadowprice.ledger.jobs.memory import UNCONFIRMED, count_end, count_time
from shadowprice.ledger.jobs.table import DECLINED, ENDED, RUNNING, JobTable, loads_at

# In seconds. A job that lasts longer has no deadline.
_LONGEST = 1e12


class Running(NamedTuple):
    """All that kernels need to start and end one key's jobs."""

    loads: Loads
    table: JobTable
    memory: Array
    # The resources whose head starts are running out.
    ramps: Array
    # `completions.expire`, and whether a job that expires is charged what it held.
    expire: float
    charges: bool


@compiled
def deadline_of(now: int, agreed: int, seconds: float) -> int:
    """When a job ends. One that would be over before it was asked for runs from the clock."""
    if now == NO_TIME or seconds > _LONGEST:
        return NEVER
    length = int(np.rint(seconds * 1e6))
    return (now if now + length > agreed else agreed) + length


@compiled
def add(running: Running, menu: Menu, r: int, duration: float, job_id: Array, digest: int) -> int:
    """The row of request r's job, as it was decided. `duration` may be NaN."""
    table, books = running.table, running.loads.books
    clock, expires = books.clock[0], not duration <= running.expire
    row = tables.add_row(table, running.memory[0], clock.now, job_id, digest)
    job = table.jobs[row]
    job.deadline = deadline_of(clock.now, clock.agreed, running.expire if expires else duration)
    job.state = DECLINED
    for place, option in enumerate(menu.options[menu.requests[r].first : menu.requests[r].end]):
        if option.share > 0:
            job.state = ENDED
            job.value += option.share * option.value
            for offered in menu.loads[option.first : option.end]:
                # The cost's first terms are the resources. The rest are sums of those.
                k = int(np.int64(offered.term))
                if k < running.loads.costs.resources:
                    load = tables.add_load(table, row, k, span_at(books, k, clock.now))
                    load.amount, load.share = option.share * offered.amount, option.share
                    load.option = option.label if option.label >= 0 else -1 - place
                    load.used = load.amount if expires and running.charges else 0.0
    return row


@compiled
def start(running: Running, row: int, holds: bool) -> None:
    """Put on the load of a job that was just added. One that `holds` none is over at once."""
    table, memory, clock = running.table, running.memory[0], running.loads.books.clock[0]
    job, own = table.jobs[row], table.loads[loads_at(table, row)]
    if holds:
        tables.set_running(table, row)
        hold(running.loads, own, 1.0)
        ahead = job.time != NO_TIME and job.time - clocks.SKEW > clock.agreed
        if ahead and memory.unconfirmed_count < UNCONFIRMED:
            memory.unconfirmed[memory.unconfirmed_count] = job.number
            memory.due[memory.unconfirmed_count] = NO_TIME
            memory.unconfirmed_count += 1
    else:
        spend(running.loads, own, job.serial, 1.0)
        tables.close(table, memory, row, job.state, clock.now)
    sync(running.loads, own)
    memory.serial += 1
    if len(running.ramps):
        shrink_head_starts(running.loads, running.ramps)


@compiled
def end(running: Running, row: int, time: int, released: bool) -> None:
    """End a running job for good."""
    memory = running.memory[0]
    if not running.table.jobs[row].lapsed:
        let_go(running.loads, running.table, row, 1.0)
    tables.close(running.table, memory, row, ENDED, time)
    count_end(memory)
    memory.released += released
    memory.expired += not released


@compiled
def turn_to_present(loads: Loads, table: JobTable) -> None:
    """Have just those jobs hold load whose time is not up for the event in hand."""
    present = clocks.present(loads.books.clock[0])
    while True:
        row, sign = tables.revive_next(table, present), -1.0
        if row < 0:
            row, sign = tables.lapse_next(table, present), 1.0
        if row < 0:
            return
        let_go(loads, table, row, sign)


@compiled
def follow_clock(running: Running, time: int) -> None:
    """End the jobs that the clock has passed, now that it has had an event with this `time`."""
    table, memory, agreed = running.table, running.memory[0], running.loads.books.clock[0].agreed
    memory.times += time != NO_TIME
    while True:
        row = tables.take_lapsed(table, agreed)
        if row < 0:
            break
        count_time(memory, max(table.jobs[row].deadline, int(memory.counted_to * 1e6)))
        memory.running = max(memory.running - 1, 0)
        end(running, row, table.jobs[row].deadline, False)
    count_time(memory, agreed)
    if time != NO_TIME and memory.unconfirmed_count:
        _review_unconfirmed(running, time, agreed)
    memory.running = table.used[0].running


@compiled
def _review_unconfirmed(running: Running, time: int, agreed: int) -> None:
    """A job whose time no other event comes near was dated wrongly. It runs for its duration."""
    memory, kept = running.memory[0], 0
    for i in range(memory.unconfirmed_count):
        row = tables.find_number(running.table, memory, memory.unconfirmed[i])
        if row < 0 or running.table.jobs[row].state != RUNNING:
            continue
        job, due = running.table.jobs[row], memory.due[i]
        if job.time - clocks.SKEW <= max(agreed, time if time <= job.deadline else agreed):
            continue
        if due == NO_TIME:
            length = math.inf if job.deadline == NEVER else (job.deadline - job.time) / 1e6
            due = deadline_of(max(time, agreed), agreed, length)
        elif due <= agreed:
            end(running, row, due, False)
            continue
        memory.unconfirmed[kept], memory.due[kept] = job.number, due
        kept += 1
    memory.unconfirmed_count = kept


@compiled
def is_unconfirmed(memory: Record, number: int) -> bool:
    found = False
    for i in range(memory.unconfirmed_count):
        found |= memory.unconfirmed[i] == number
    return found

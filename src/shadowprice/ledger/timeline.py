"""The compiled loop for keys whose events have times that matter: with periods or `[completions]`.

For each event in turn it moves the clock, ends the jobs that are due, and then releases a job or
has the policy decide a request. It stops before any event that is not ordinary. The ledger vets
that one, moves the clock for it, and starts the loop there again.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.core.fields import Record
from shadowprice.core.intrinsics import call_kernel
from shadowprice.core.jit import Array, compiled, kernel, long_kernel
from shadowprice.core.menu import NO_PHASE, USUAL_DURATION, Menu
from shadowprice.ledger.clock import STEP
from shadowprice.ledger.jobs import recent
from shadowprice.ledger.jobs import running as jobs
from shadowprice.ledger.jobs import table as tables
from shadowprice.ledger.jobs.running import EARLY, RELEASED, Running, Used
from shadowprice.records.block import NO_TIME, RELEASE

COURSE = np.dtype(
    [
        # The address of the policy's kernel, and `completions.expire` or 0.
        ("decide", "i8"),
        ("expire", "f8"),
        # The open period, if the key has one; and whether every time must be vetted.
        ("periodic", "i8"),
        ("period_start", "i8"),
        ("period_end", "i8"),
        ("watchful", "i8"),
        # Whether any early release has said what was used.
        ("usage_waits", "i8"),
        # These go in, and come out changed: the clock, and how many more requests may be decided.
        ("clock", "i8"),
        ("allowed", "i8"),
        # These come out: counts, and the digest of an id that the last event leaves to the ledger.
        ("times", "i8"),
        ("released", "i8"),
        ("expired", "i8"),
        ("unknown", "i8"),
        ("left_over", "i8"),
    ]
)


class Events(NamedTuple):
    """A block's tables, with what its names mean."""

    events: Array
    offers: Array
    amounts: Array
    text: Array
    meanings: Array


@long_kernel
def follow(
    running: Running, block: Events, menu: Menu, courses: Array, first: int, end: int, r: int
) -> int:
    """Act on valid requests and releases from `first` on, and return the row after the last.

    The first has been vetted, and the clock moved for it. `r` is the next request in the menu.
    """
    course = courses[0]
    for row in range(first, end):
        event = block.events[row]
        is_request = event.form != RELEASE
        job_id = block.text[event.id_at : event.id_at + max(event.id_size, 0)]
        digest = tables.digest_of(job_id) if course.expire and event.id_size >= 0 else 0
        if row > first:
            if not _is_ordinary_time(course, event.time):
                return row
            now = max(course.clock, event.time)
            if is_request and not _can_start(running, course, event, menu, r, now, job_id, digest):
                return row
            course.times += event.time != NO_TIME
            course.clock = now
        if course.expire:
            course.expired += jobs.end_due(running, course.clock)
            _expect(running, block, block.events[min(row + 1, end - 1)])
        if is_request:
            _decide(running, course, event, menu, r, job_id, digest)
            r += 1
            course.allowed -= 1
        else:
            _release(running, course, event, block)
        if course.left_over or (is_request and course.allowed == 0):
            return row + 1
    return end


@compiled
def _expect(running: Running, block: Events, event: Record) -> None:
    """With many jobs, the next event would otherwise wait for memory."""
    job_id = block.text[event.id_at : event.id_at + max(event.id_size, 0)]
    tables.expect(running.table, tables.digest_of(job_id))


@compiled
def _is_ordinary_time(course: Record, time: int) -> bool:
    if time == NO_TIME:
        return True
    if course.watchful or course.clock == NO_TIME or time - course.clock > STEP:
        return False
    return bool(not course.periodic or time < course.period_end)


@compiled
def _can_start(
    running: Running,
    course: Record,
    event: Record,
    menu: Menu,
    r: int,
    now: int,
    job_id: Array,
    digest: int,
) -> bool:
    if course.allowed == 0:
        return False
    if now == NO_TIME and (course.periodic or not math.isnan(event.duration)):
        return False
    if not course.expire:
        return True
    if digest:
        row = tables.find(running.table, job_id, digest)
        if row >= 0 and running.table.jobs[row].deadline > now:
            return False
    loads = menu.requests[r].end_load - menu.requests[r].first_load
    return tables.has_room(running.table, len(job_id), loads)


@compiled
def _decide(
    running: Running, course: Record, event: Record, menu: Menu, r: int, job_id: Array, digest: int
) -> None:
    clock, memory = course.clock, running.memory[0]
    if course.expire:
        recent.count_time(memory, clock, running.table.used[0].running)
    _describe(running, course, event.duration, menu, r)
    call_kernel(course.decide, running.costs, running.state, menu, r, r + 1)
    if not course.expire:
        return
    deadline = jobs.deadline_of(clock, event.duration, course.expire)
    row = jobs.start(running, menu, r, clock, deadline, job_id, digest)
    waits = digest and memory.early_first < memory.early_count
    if waits and recent.take_early(memory, digest, clock) and row >= 0:
        if course.usage_waits:
            course.left_over = digest
        else:
            jobs.end(running, row, clock, False)
            course.released += 1


@compiled
def _describe(running: Running, course: Record, duration: float, menu: Menu, r: int) -> None:
    """Tell the policy when request r comes, and how long its job will run."""
    request = menu.requests[r]
    request.phase = NO_PHASE
    if course.periodic and course.period_end != NO_TIME:
        length = course.period_end - course.period_start
        request.phase = (course.clock - course.period_start) / length
    if course.expire:
        request.time = recent.seconds(running.memory[0], course.clock)
        request.duration = duration if math.isnan(duration) else min(duration, course.expire)
        running.state.counts[USUAL_DURATION] = recent.usual_duration(running.memory[0])


@kernel
def describe_quote(running: Running, courses: Array, duration: float, menu: Menu, r: int) -> None:
    _describe(running, courses[0], duration, menu, r)


@compiled
def _release(running: Running, course: Record, event: Record, block: Events) -> None:
    job_id = block.text[event.spec_at : event.spec_at + event.spec_size]
    first = end = 0
    if event.end > event.first:
        first, end = int(np.int64(block.offers[event.first].first)), block.offers[event.first].end
    outcome = jobs.release(
        running, job_id, course.clock, Used(block.amounts[first:end], block.meanings)
    )
    if outcome == RELEASED:
        course.released += 1
    else:
        course.unknown += 1
    if outcome == EARLY and end > first:
        course.left_over = tables.digest_of(job_id)


@kernel
def expire(running: Running, clock: int) -> int:
    """End the jobs that are due, and return how many they were."""
    return jobs.end_due(running, clock)


@kernel
def find_job(running: Running, job_id: Array) -> int:
    return tables.find(running.table, job_id, tables.digest_of(job_id))


@kernel
def release_now(running: Running, job_id: Array, clock: int, used: Used) -> None:
    jobs.release(running, job_id, clock, used)

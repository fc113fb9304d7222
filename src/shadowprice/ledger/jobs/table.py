"""A key's jobs as arrays, which kernels can search by id and by deadline.

Rows are only ever added, and a job that ends is only marked. When an array is full, the jobs that
are running or still remembered are copied to a new table. So no step takes longer with more jobs.

A job whose time is up for one event has only *lapsed*: it holds no load, but it does again if the
next event is earlier.
"""

from typing import Any, NamedTuple

import numpy as np

from shadowprice.core.fields import Record
from shadowprice.core.intrinsics import prefetch
from shadowprice.core.jit import Array, compiled, kernel, typed_once
from shadowprice.core.menu import NEVER

# What a row is. EARLY stands for a release that found no job, and may have come before its request.
RUNNING, ENDED, DECLINED, EARLY, GONE = range(5)
# How many of the latest ended or declined ids are remembered, and how many early releases.
REMEMBERED = 1024
# `number` counts the key's rows, and `serial` its requests. `time` is the request's own, and
# `ended` that of the job's end, which came before the request with the serial `ended_before`.
# `rank` counts the rows that closed, or those that are early. `value` is what the job counts as
# having earned. `previous` is the number of the last row with its id, or -1. `digest` is 0 if it
# has no id, and `id_size` is -1 if the id's text is not kept. `reported` says that an event has
# told what it used. `answers` fills in what it `asked` for and the rest of its answer.
STORED_JOB = np.dtype(
    [(name, "<i8") for name in ("number", "serial", "time", "deadline", "ended", "rank")]
    + [("ended_before", "<i8"), ("previous", "<i8"), ("digest", "<i8"), ("value", "<f8")]
    + [("asked", "<i8"), ("price", "<f8"), ("runner_up", "<i8"), ("runner_up_price", "<f8")]
    + [("id_size", "<i4"), ("load_count", "<i4"), ("state", "<i2"), ("reported", "<i2")]
)
# A job holds `amount` while it runs, and has `used` so much once it is over. Both belong to the
# span `start:end` of the resource's account. An early release's dimension d is the resource -1 - d.
# It comes with this `share` of an `option`: a digest of its label, or with none -1 less its place.
JOB_LOAD = np.dtype(
    [(name, "<f8") for name in ("amount", "used")]
    + [(name, "<i8") for name in ("start", "end", "option")]
    + [("share", "<f8"), ("resource", "<i4")]
)
_JOB = np.dtype(
    [*STORED_JOB.descr, ("lapsed", "i2"), ("changed", "i2"), ("id_at", "i8"), ("loads_at", "i8")]
)
_STORED_BYTES, _JOB_BYTES = STORED_JOB.itemsize, _JOB.itemsize
_DUE = np.dtype([("deadline", "i8"), ("job", "i8")])
# Of a node of the heap. Siblings lie side by side, so a wide heap misses the cache less often.
_BRANCHES = 4
# How much of each array is filled; how many jobs are running, and how many of those have lapsed;
# and the most loads that a row has.
_USED = np.dtype(
    [(name, "i8") for name in ("jobs", "ids", "loads", "heap", "changed", "first_lapsed")]
    + [(name, "i8") for name in ("end_lapsed", "running", "lapsed", "widest")]
)


class JobTable(NamedTuple):
    jobs: Array
    # The bytes of the jobs' ids, and their loads.
    ids: Array
    loads: Array
    # A hash table with linear probing. A slot holds 1 + a job's row, or 0 if it is empty.
    slots: Array
    # A heap of deadlines, from which that of a released job goes only when it comes up.
    heap: Array
    # The rows that have come off the heap, in order of deadline.
    lapsed: Array
    # The rows that the journal lacks as they are now.
    changed: Array
    used: Array


class Packed(NamedTuple):
    """Jobs as they are stored. Their ids and loads lie end to end, in the jobs' order."""

    jobs: Array
    ids: Array
    loads: Array

    @property
    def owners(self) -> Array:
        """For each load, its job's row."""
        return np.repeat(np.arange(len(self.jobs)), self.jobs["load_count"])

    def take(self, rows: Array) -> "Packed":
        sizes, counts = np.maximum(self.jobs["id_size"], 0), self.jobs["load_count"]
        id_at, loads_at = np.cumsum(sizes) - sizes, np.cumsum(counts) - counts
        ids = self.ids.take(_spans(id_at[rows], sizes[rows]))
        return Packed(
            self.jobs.take(rows), ids, self.loads.take(_spans(loads_at[rows], counts[rows]))
        )

    def only(self, kept: Array) -> "Packed":
        """The jobs that are marked in `kept`."""
        return self.take(np.flatnonzero(kept))


NO_JOBS = Packed(np.zeros(0, STORED_JOB), np.zeros(0, np.uint8), np.zeros(0, JOB_LOAD))


def _spans(firsts: Array, counts: Array) -> Array:
    found: Array = np.repeat(firsts - (np.cumsum(counts) - counts), counts)
    return found + np.arange(len(found))


def pack(table: JobTable, rows: Array) -> Packed:
    id_bytes, loads = typed_once(_measure)(table, rows)
    packed = Packed(
        np.empty(len(rows), STORED_JOB), np.empty(id_bytes, np.uint8), np.empty(loads, JOB_LOAD)
    )
    typed_once(_pack)(table, rows, table.jobs.view(np.uint8), packed, packed.jobs.view(np.uint8))
    return packed


@kernel
def _measure(table: JobTable, rows: Array) -> tuple[int, int]:
    id_bytes = loads = 0
    for row in rows:
        id_bytes += max(table.jobs[row].id_size, 0)
        loads += table.jobs[row].load_count
    return id_bytes, loads


@kernel
def _pack(
    table: JobTable, rows: Array, job_bytes: Array, packed: Packed, stored_bytes: Array
) -> None:
    id_at = load_at = 0
    for i in range(len(rows)):
        job = table.jobs[rows[i]]
        # A row starts with its stored fields.
        source, target = job_bytes[rows[i] * _JOB_BYTES :], stored_bytes[i * _STORED_BYTES :]
        for at in range(_STORED_BYTES):
            target[at] = source[at]
        for at in range(job.id_size):
            packed.ids[id_at], id_at = table.ids[job.id_at + at], id_at + 1
        for at in range(job.load_count):
            packed.loads[load_at], load_at = table.loads[job.loads_at + at], load_at + 1


@kernel
def take_changed(table: JobTable, first_unsaved: int) -> int:
    """Returns how many rows, now at the start of `changed`, the journal must get."""
    count = 0
    for row in table.changed[: table.used[0].changed]:
        job = table.jobs[row]
        job.changed = 0
        # A job that has come and gone since the last page need not be in any.
        if job.number < first_unsaved or job.state != GONE:
            table.changed[count], count = row, count + 1
    table.used[0].changed = 0
    return count


def unpack(
    packed: Packed, present: int, jobs: int = 0, id_bytes: int = 0, loads: int = 0
) -> JobTable:
    """A table of these jobs as of `present`, with room for as many again, and for so much more."""
    rows = 2 * len(packed.jobs) + jobs
    table = JobTable(
        jobs=np.empty(rows, _JOB),
        ids=np.empty(2 * len(packed.ids) + id_bytes, np.uint8),
        loads=np.empty(2 * len(packed.loads) + loads, JOB_LOAD),
        slots=np.zeros(2 << rows.bit_length(), np.int32),
        heap=np.empty(rows, _DUE),
        lapsed=np.empty(rows, np.int64),
        changed=np.empty(rows, np.int64),
        used=np.zeros(1, _USED),
    )
    if count := len(packed.jobs):
        as_bytes = table.jobs.view(np.uint8).reshape(rows, _JOB.itemsize)
        as_bytes[:count, : STORED_JOB.itemsize] = packed.jobs.view(np.uint8).reshape(count, -1)
        table.ids[: len(packed.ids)] = packed.ids
        table.loads.view(np.uint8)[: packed.loads.nbytes] = packed.loads.view(np.uint8)
        typed_once(_index)(table, count)
        typed_once(turn_to)(table, present)
    return table


@kernel
def _index(table: JobTable, count: int) -> None:
    for row in range(count):
        job = table.jobs[row]
        _place(table, row)
        table.used[0].loads += job.load_count
        table.used[0].widest = max(table.used[0].widest, job.load_count)
        if job.state == RUNNING:
            set_running(table, row)


@kernel
def turn_to(table: JobTable, present: int) -> None:
    """Mark the jobs that have lapsed by then, and no others. No load is touched."""
    while revive_next(table, present) >= 0:
        pass
    while lapse_next(table, present) >= 0:
        pass


@compiled
def is_remembered(job: Any, memory: Any) -> Any:
    """It takes one job in a kernel, or an array of them in Python."""
    state, rank = job["state"], job["rank"]
    closed = ((state == ENDED) | (state == DECLINED)) & (rank > memory["closed"] - REMEMBERED)
    return (state == RUNNING) | closed | ((state == EARLY) & (rank > memory["early"] - REMEMBERED))


@compiled
def has_room(table: JobTable, id_bytes: int, loads: int) -> bool:
    """For an event with so many loads, and for those of a job that it settles.

    It takes a table in a kernel, or in Python.
    """
    used = table.used[0]
    fits = used["loads"] + used["widest"] + loads <= len(table.loads)
    return bool(
        fits and used["ids"] + id_bytes <= len(table.ids) and used["jobs"] < len(table.jobs)
    )


@compiled
def expect(table: JobTable, digest: int) -> None:
    """Fetch what the next event will need: the slot for its id, and the jobs that are due soon."""
    prefetch(table.slots, digest & (len(table.slots) - 1))
    for due in table.heap[: min(table.used[0].heap, 1 + _BRANCHES)]:
        prefetch(table.jobs, due.job)
        prefetch(table.loads, table.jobs[due.job].loads_at)


@compiled
def find(table: JobTable, memory: Record, job_id: Array, digest: int) -> int:
    """The latest row that has this id, or -1 if none is remembered."""
    row: int = table.slots[_slot_of(table, job_id, digest)] - 1
    return row if row >= 0 and is_remembered(table.jobs[row], memory) else -1


@compiled
def find_number(table: JobTable, memory: Record, number: int) -> int:
    """The row that has this number, or -1 if it is not remembered."""
    low, high = 0, table.used[0].jobs if number >= 0 else 0
    while low < high:
        middle = (low + high) // 2
        if table.jobs[middle].number == number:
            return middle if is_remembered(table.jobs[middle], memory) else -1
        if table.jobs[middle].number < number:
            low = middle + 1
        else:
            high = middle
    return -1


@compiled
def _slot_of(table: JobTable, job_id: Array, digest: int) -> int:
    """The slot of the latest job that had this id, or else an empty one."""
    mask = len(table.slots) - 1
    slot = digest & mask
    while table.slots[slot]:
        job = table.jobs[table.slots[slot] - 1]
        if job.digest == digest and (job.id_size < 0 or job.id_size == len(job_id)):
            differ = 0
            for i in range(job.id_size):
                differ |= job_id[i] ^ table.ids[job.id_at + i]
            if not differ:
                break
        slot = (slot + 1) & mask
    return slot


@compiled
def add_row(table: JobTable, memory: Record, time: int, job_id: Array, digest: int) -> int:
    """A row with no loads, which is GONE until it is given another state."""
    row: int = table.used[0].jobs
    job = table.jobs[row]
    job.number, job.serial, job.time, job.ended = memory.rows, memory.serial, time, time
    job.deadline, job.rank, job.previous, job.value = NEVER, 0, -1, 0.0
    job.digest, job.id_size, job.load_count = digest, len(job_id) if digest else -1, 0
    job.state, job.reported, job.ended_before = GONE, 0, 0
    job.asked, job.price, job.runner_up, job.runner_up_price = 0, 0.0, 0, 0.0
    memory.rows += 1
    for i in range(len(job_id)):
        table.ids[table.used[0].ids + i] = job_id[i]
    _place(table, row)
    touch(table, row)
    return row


@compiled
def _place(table: JobTable, row: int) -> None:
    """Take in the next row, whose id is next in `ids`."""
    used, job = table.used[0], table.jobs[row]
    job.id_at, job.loads_at, job.lapsed, job.changed = used.ids, used.loads, 0, 0
    used.ids += max(job.id_size, 0)
    used.jobs += 1
    if job.digest:
        table.slots[_slot_of(table, table.ids[job.id_at : used.ids], job.digest)] = row + 1


@compiled
def touch(table: JobTable, row: int) -> None:
    if not table.jobs[row].changed:
        table.jobs[row].changed = 1
        table.changed[table.used[0].changed] = row
        table.used[0].changed += 1


@compiled
def loads_at(table: JobTable, row: int) -> slice:
    job = table.jobs[row]
    return slice(job.loads_at, job.loads_at + job.load_count)


@compiled
def add_load(table: JobTable, row: int, resource: int, span: tuple[int, int]) -> Record:
    """A new load of the row's, with no amounts. The others move if there is no room beside them."""
    used, job = table.used[0], table.jobs[row]
    if job.loads_at + job.load_count != used.loads:
        for i in range(job.load_count):
            table.loads[used.loads + i] = table.loads[job.loads_at + i]
        job.loads_at = used.loads
        used.loads += job.load_count
    load = table.loads[used.loads]
    load.resource, load.amount, load.used = resource, 0.0, 0.0
    load.start, load.end = span
    load.option, load.share = -1, 0.0
    used.loads += 1
    job.load_count += 1
    used.widest = max(used.widest, job.load_count)
    return load


@compiled
def set_running(table: JobTable, row: int) -> None:
    table.jobs[row].state = RUNNING
    table.used[0].running += 1
    if table.jobs[row].deadline < NEVER:
        _push(table, row)


@compiled
def close(table: JobTable, memory: Record, row: int, state: int, time: int) -> None:
    """The job has ENDED, or was DECLINED. It is remembered only if a release can name it."""
    used, job = table.used[0], table.jobs[row]
    used.running -= job.state == RUNNING
    used.lapsed -= job.lapsed
    memory.closed += job.digest != 0
    job.state, job.lapsed = state if job.digest else GONE, 0
    job.ended, job.ended_before, job.rank = time, memory.serial, memory.closed
    touch(table, row)


@compiled
def lapse_next(table: JobTable, present: int) -> int:
    """Mark the first running job that is due by `present`. Returns its row, or -1."""
    row = _pop_due(table, present)
    if row >= 0:
        used = table.used[0]
        table.jobs[row].lapsed, table.lapsed[used.end_lapsed] = 1, row
        used.end_lapsed += 1
        used.lapsed += 1
    return row


@compiled
def revive_next(table: JobTable, present: int) -> int:
    """The reverse of `lapse_next`, for a job that is not due by `present` after all."""
    used = table.used[0]
    while used.first_lapsed < used.end_lapsed:
        row: int = table.lapsed[used.end_lapsed - 1]
        if table.jobs[row].deadline <= present:
            break
        used.end_lapsed -= 1
        if table.jobs[row].lapsed:
            table.jobs[row].lapsed = 0
            used.lapsed -= 1
            _push(table, row)
            return row
    return -1


@compiled
def take_lapsed(table: JobTable, agreed: int) -> int:
    """The row of the first lapsed job, if it was due by `agreed`; else -1. It must be closed."""
    used = table.used[0]
    while used.first_lapsed < used.end_lapsed:
        row: int = table.lapsed[used.first_lapsed]
        if table.jobs[row].deadline > agreed:
            break
        used.first_lapsed += 1
        if table.jobs[row].lapsed:
            return row
    return -1


@compiled
def _push(table: JobTable, row: int) -> None:
    heap, place, deadline = table.heap, table.used[0].heap, table.jobs[row].deadline
    while place:
        parent = (place - 1) // _BRANCHES
        if (heap[parent].deadline, heap[parent].job) < (deadline, row):
            break
        _move(heap, parent, place)
        place = parent
    heap[place].deadline, heap[place].job = deadline, row
    table.used[0].heap += 1


@compiled
def _pop_due(table: JobTable, now: int) -> int:
    """The row of the running job that is due first, if one is due by `now`; else -1."""
    heap, used = table.heap, table.used[0]
    while used.heap and heap[0].deadline <= now:
        row: int = heap[0].job
        used.heap -= 1
        last, place = used.heap, 0
        while _BRANCHES * place + 1 < last:
            child = first = _BRANCHES * place + 1
            # The children's children are fetched while the children are compared.
            for other in range(first, first + _BRANCHES + 1):
                prefetch(heap, _BRANCHES * other + 1)
            for other in range(first + 1, min(first + _BRANCHES, last)):
                child = other if _is_before(heap, other, child) else child
            if not _is_before(heap, child, last):
                break
            _move(heap, child, place)
            place = child
        _move(heap, last, place)
        if table.jobs[row].state == RUNNING:
            return row
    return -1


@compiled
def _is_before(heap: Array, one: int, other: int) -> bool:
    """Ties go to the earlier job, so the order does not depend on when the table was made."""
    first, second = heap[np.uint64(one)], heap[np.uint64(other)]
    # With no branch, since none could be predicted.
    tied = first.deadline == second.deadline
    return bool((first.deadline < second.deadline) | (tied & (first.job < second.job)))


@compiled
def _move(heap: Array, source: int, target: int) -> None:
    heap[target].deadline, heap[target].job = heap[source].deadline, heap[source].job

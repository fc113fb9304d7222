"""A key's jobs as arrays, which kernels can search by id and by deadline.

Rows are only ever added, in the order of the requests, and a job that ends is only marked. When an
array is full, the running jobs are copied to a new table. So no step takes longer with more jobs.
"""

from typing import NamedTuple

import numpy as np

from shadowprice.core.intrinsics import prefetch
from shadowprice.core.jit import Array, compiled, kernel, typed_once

NEVER = 2**63 - 1
# `serial` counts the key's requests. `start` and `deadline` are in microseconds of its clock.
# `id_size` is -1 if it has no id. Saved state holds jobs, and their loads, in these layouts.
STORED_JOB = np.dtype(
    [(name, "<i8") for name in ("serial", "start", "deadline")]
    + [("id_size", "<i4"), ("load_count", "<i4")]
)
JOB_LOAD = np.dtype([("resource", "<u4"), ("amount", "<f8")])
# `end` is when it ended, and NEVER while it runs.
_JOB = np.dtype(
    [*STORED_JOB.descr, *((name, "i8") for name in ("end", "digest", "id_at", "loads_at"))]
)
_DUE = np.dtype([("deadline", "i8"), ("job", "i8")])
# Of a node of the heap. Siblings lie side by side, so a wide heap misses the cache less often.
_BRANCHES = 4
# How much of each array is filled, and how many jobs are running.
_USED = np.dtype([(name, "i8") for name in ("jobs", "ids", "loads", "heap", "ended", "running")])


class Table(NamedTuple):
    jobs: Array
    # The bytes of the jobs' ids, and their loads by resource. The last load is scratch space.
    ids: Array
    loads: Array
    # A hash table with linear probing. A slot holds 1 + a job's row, or 0 if it is empty.
    slots: Array
    # A heap of deadlines, from which that of a released job goes only when it comes up.
    heap: Array
    # The serials of the jobs that have ended, in turn.
    ended: Array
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

    def only(self, kept: Array) -> "Packed":
        """The jobs that are marked in `kept`."""
        ids = self.ids[np.repeat(kept, np.maximum(self.jobs["id_size"], 0))]
        # Indexing with an array would copy the records field by field.
        loads = self.loads.compress(np.repeat(kept, self.jobs["load_count"]))
        return Packed(self.jobs.compress(kept), ids, loads)


NO_JOBS = Packed(np.zeros(0, STORED_JOB), np.zeros(0, np.uint8), np.zeros(0, JOB_LOAD))


def unpack(packed: Packed, jobs: int = 0, id_bytes: int = 0, loads: int = 0) -> Table:
    """A table of these jobs, with room for as many again, and for so much more."""
    rows = 2 * len(packed.jobs) + jobs
    table = Table(
        jobs=np.empty(rows, _JOB),
        ids=np.empty(2 * len(packed.ids) + id_bytes, np.uint8),
        loads=np.empty(2 * len(packed.loads) + loads + 1, JOB_LOAD),
        slots=np.zeros(2 << rows.bit_length(), np.int32),
        heap=np.empty(rows, _DUE),
        ended=np.empty(rows, np.int64),
        used=np.zeros(1, _USED),
    )
    if len(packed.jobs):
        # Arrays that were read from bytes cannot be written, and a kernel is compiled for one kind.
        typed_once(_fill)(table, Packed(*(array.copy() for array in packed)))
    return table


@kernel
def _fill(table: Table, packed: Packed) -> None:
    id_at = loads_at = 0
    for stored in packed.jobs:
        for load in packed.loads[loads_at : loads_at + stored.load_count]:
            add_load(table, load.resource, load.amount)
        job_id = packed.ids[id_at : id_at + max(stored.id_size, 0)]
        digest = digest_of(job_id) if stored.id_size >= 0 else 0
        add_job(table, stored.serial, stored.start, stored.deadline, job_id, digest)
        id_at += len(job_id)
        loads_at += stored.load_count


def pack(table: Table, first: int = 0, *, ended_too: bool = False) -> tuple[Packed, Array]:
    """The running jobs from row `first` on, and when each ended."""
    used = table.used[0]
    jobs = table.jobs[first : used["jobs"]]
    if not len(jobs):
        return NO_JOBS, np.zeros(0, np.int64)
    stored = np.empty(len(jobs), STORED_JOB)
    for name in STORED_JOB.names or ():
        stored[name] = jobs[name]
    ids = table.ids[jobs["id_at"][0] : used["ids"]]
    packed = Packed(stored, ids, table.loads[jobs["loads_at"][0] : used["loads"]])
    kept = (jobs["end"] == NEVER) | ended_too
    return packed.only(kept), jobs["end"][kept]


@compiled
def has_room(table: Table, id_bytes: int, loads: int) -> bool:
    """For one more job. It takes a table in a kernel, or in Python."""
    used = table.used[0]
    fits = used["ids"] + id_bytes <= len(table.ids) and used["loads"] + loads < len(table.loads)
    return bool(fits and used["jobs"] < len(table.jobs))


@compiled
def digest_of(job_id: Array) -> int:
    """FNV-1a, with its high bits folded in. It is above 0, which stands for no id."""
    digest = np.uint64(0xCBF29CE484222325)
    for byte in job_id:
        digest = (digest ^ np.uint64(byte)) * np.uint64(0x100000001B3)
    return int(np.int64((digest ^ (digest >> np.uint64(32))) >> np.uint64(2))) + 1


@compiled
def expect(table: Table, digest: int) -> None:
    """Fetch what the next event will need: the slot for its id, and the jobs that are due soon."""
    prefetch(table.slots, digest & (len(table.slots) - 1))
    for due in table.heap[: min(table.used[0].heap, 1 + _BRANCHES)]:
        prefetch(table.jobs, due.job)
        prefetch(table.loads, table.jobs[due.job].loads_at)


@compiled
def find(table: Table, job_id: Array, digest: int) -> int:
    """The row of the running job that has this id, or -1."""
    row: int = table.slots[_slot_of(table, job_id, digest)] - 1
    return row if row >= 0 and table.jobs[row].end == NEVER else -1


@compiled
def _slot_of(table: Table, job_id: Array, digest: int) -> int:
    """The slot of the latest job that had this id, or else an empty one."""
    mask = len(table.slots) - 1
    slot = digest & mask
    while table.slots[slot]:
        job = table.jobs[table.slots[slot] - 1]
        if job.digest == digest and job.id_size == len(job_id):
            differ = 0
            for i in range(len(job_id)):
                differ |= job_id[i] ^ table.ids[job.id_at + i]
            if not differ:
                break
        slot = (slot + 1) & mask
    return slot


@compiled
def add_load(table: Table, resource: int, amount: float) -> None:
    """Add to the loads of the job that `add_job` will add next."""
    used = table.used[0]
    table.loads[used.loads].resource, table.loads[used.loads].amount = resource, amount
    used.loads += 1


@compiled
def next_loads_at(table: Table) -> int:
    """Where the loads of the job that is to be added next begin."""
    count = table.used[0].jobs
    return int(table.jobs[count - 1].loads_at + table.jobs[count - 1].load_count) if count else 0


@compiled
def add_job(
    table: Table, serial: int, start: int, deadline: int, job_id: Array, digest: int
) -> int:
    """Returns its row. `digest` is 0 if it has no id."""
    used = table.used[0]
    row: int = used.jobs
    job = table.jobs[row]
    job.serial, job.start, job.deadline, job.end = serial, start, deadline, NEVER
    job.loads_at = next_loads_at(table)
    job.load_count = used.loads - job.loads_at
    job.digest, job.id_at, job.id_size = digest, used.ids, len(job_id) if digest else -1
    for i in range(len(job_id)):
        table.ids[used.ids + i] = job_id[i]
    if digest:
        table.slots[_slot_of(table, job_id, digest)] = row + 1
    used.ids += len(job_id)
    used.jobs += 1
    used.running += 1
    if deadline < NEVER:
        heap, place = table.heap, used.heap
        while place and heap[(place - 1) // _BRANCHES].deadline > deadline:
            _move(heap, (place - 1) // _BRANCHES, place)
            place = (place - 1) // _BRANCHES
        heap[place].deadline, heap[place].job = deadline, row
        used.heap += 1
    return row


@compiled
def mark_ended(table: Table, row: int, time: int) -> None:
    used = table.used[0]
    table.jobs[row].end = time
    table.ended[used.ended] = table.jobs[row].serial
    used.ended += 1
    used.running -= 1


@compiled
def pop_due(table: Table, now: int) -> int:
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
        if table.jobs[row].end == NEVER:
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

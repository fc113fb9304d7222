"""What each running job asked for and was told, for a caller that lost its answer."""

import functools
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shadowprice.core.feasible import RELEASE, Catalog
from shadowprice.core.fields import Record
from shadowprice.core.hashing import digest_of, mixed
from shadowprice.core.jit import Array, compiled, kernel, typed_once
from shadowprice.core.menu import GANG, NO_TIME
from shadowprice.core.outcomes import OUTCOME
from shadowprice.ledger.jobs.store import Jobs
from shadowprice.ledger.jobs.table import RUNNING, JobTable, loads_at
from shadowprice.records.block import Block
from shadowprice.records.decisions import Shares

# A block's events, offers, amounts and text.
_Tables = tuple[Array, Array, Array, Array]


class Answer(NamedTuple):
    """One outcome, the labels that it names, and the share of each option that was taken."""

    outcome: Array
    labels: list[str | None]
    shares: Shares


def digests_of(block: Block, catalog: Catalog) -> Array:
    """For each label of the block's options. Names last, where indexes would change."""
    return np.concatenate([_of_names(tuple(block.names)), _of_machines(catalog)])


def digests_of_names(names: Sequence[str]) -> Array:
    texts = (name.encode(errors="surrogatepass") for name in names)
    joined = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    return np.asarray(np.frombuffer(joined, "<u8") >> np.uint64(2), np.int64) + 1


_of_names = functools.lru_cache(maxsize=64)(digests_of_names)


@functools.lru_cache(maxsize=64)
def _of_machines(catalog: Catalog) -> Array:
    return digests_of_names(list(catalog.machines))


def note_answers(
    jobs: Jobs, tables: _Tables, first: int, end: int, digests: Array, outcomes: Array
) -> None:
    """The requests among the events `first:end` have just been decided. The rest are releases."""
    typed_once(_note_answers)(jobs.table, jobs.memory, tables, first, end, digests, outcomes)


def first_answer(table: JobTable, row: int, request: Block, catalog: Catalog) -> Answer | None:
    """That of the job in this row. None if `request` asks for something else."""
    job, digests = table.jobs[row], digests_of(request, catalog)
    text = np.frombuffer(request.text, np.uint8)
    tables = request.events, request.offers, request.amounts, text
    if job["asked"] != typed_once(_asked_of)(tables, digests):
        return None
    names = dict(zip(digests.tolist(), [*request.names, *catalog.machines], strict=True))
    loads = table.loads[job["loads_at"] : job["loads_at"] + job["load_count"]]
    taken = dict(loads[loads["share"] > 0][["option", "share"]].tolist())
    lead = max(taken, key=taken.__getitem__, default=0)
    outcome = np.zeros(1, OUTCOME)
    outcome[["runner_up", "binding", "retry_at"]] = 1, -1, NO_TIME
    is_gang = request.events["whole"][0] == GANG
    is_part = catalog.topology.welfare and not is_gang
    outcome["fraction"] = min(sum(taken.values()), 1.0) if is_part else 1.0
    outcome[["price", "runner_up_price"]] = job["price"], job["runner_up_price"]
    shares = {names.get(one, f"#{-1 - one}"): share for one, share in taken.items()}
    labels = [names.get(lead), names.get(job["runner_up"]), None]
    return Answer(outcome, labels, list(shares) if is_gang else shares)


@kernel
def _note_answers(
    table: JobTable,
    memory: Array,
    tables: _Tables,
    first: int,
    end: int,
    digests: Array,
    outcomes: Array,
) -> None:
    # The rows and the events are both walked from their ends. Event `at` is request `found`.
    at, found = end, len(outcomes)
    for row in range(table.used[0].jobs - 1, -1, -1):
        job = table.jobs[row]
        r = job.serial - (memory[0].serial - len(outcomes))
        if r < 0:
            break
        if job.digest and job.state == RUNNING:
            while found > r and at > first:
                at -= 1
                found -= tables[0][at].form != RELEASE
            outcome, job.asked = outcomes[r], _asked(tables[0][at], tables, digests)
            job.price, job.runner_up_price = outcome.price, outcome.runner_up_price
            job.runner_up = digests[outcome.runner_up] if outcome.runner_up >= 0 else 0
            for load in table.loads[loads_at(table, row)]:
                load.option = digests[load.option] if load.option >= 0 else load.option


@kernel
def _asked_of(tables: _Tables, digests: Array) -> int:
    return _asked(tables[0][0], tables, digests)


@compiled
def _asked(event: Record, tables: _Tables, digests: Array) -> int:
    """A hash of a request's load or options, and of what it allows and excludes."""
    _, offers, amounts, text = tables
    if event.spec_size:
        return digest_of(text[event.spec_at : event.spec_at + event.spec_size])
    # What it says that it has used is no part of that.
    has_report = event.excluded > 0 and offers[event.end - 1].label < 0
    digest = mixed(event.form, event.excluded - has_report)
    if event.whole == GANG:
        digest = mixed(digest, round(1 / event.max_share))
    for offer in offers[event.first : event.end - has_report]:
        loads = digests[offer.label] if offer.label >= 0 else 0
        for amount in amounts[offer.first : offer.end]:
            bits = np.float64(amount.amount).view(np.int64)
            loads = (loads + mixed(digests[amount.name], bits)) % (1 << 62)
        digest = mixed(digest, loads)
    return digest

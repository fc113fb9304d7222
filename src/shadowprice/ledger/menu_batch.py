"""Consecutive events, with one menu for all the requests among them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from shadowprice.core.feasible import FINE, ORACLE, VOID, Catalog, Offers
from shadowprice.core.jit import Array
from shadowprice.core.outcomes import OUTCOME
from shadowprice.ledger.jobs.answers import digests_of, note_answers
from shadowprice.ledger.jobs.store import Jobs
from shadowprice.records.block import Block
from shadowprice.records.decisions import Decisions, split_shares

# A menu holds about this many loads at most: a demand grows with the number of machines.
_MENU_LOADS = 1 << 18
# Gives `fields_of` some requests, and those that name their counts.
Identify = Callable[[Block], dict[str, Any]]


class MenuBatch:
    """It holds the kernel's answers to its requests until they are emitted as decisions."""

    def __init__(self, catalog: Catalog, block: Block, meanings: Array, findings: Array) -> None:
        self.block = block
        self.meanings = meanings
        self.findings = findings
        # The menu has the valid requests, other than those that need an oracle.
        in_menu = (findings["fault"] == FINE) & (block.events["form"] < ORACLE)
        # For each event, how many before it are in the menu. That is its own row there, if any.
        self.menu_rows = in_menu.cumsum() - in_menu
        requests = block
        if not in_menu.all():
            requests, findings = block[in_menu], findings[in_menu]
        self._requests = requests
        offers = Offers(requests.events, block.offers, block.amounts, meanings)
        self.menu = catalog.menu(offers, findings)
        self.outcomes = np.empty(len(requests), OUTCOME)
        self._skipped = np.zeros(len(requests), np.int64)
        self.labels: list[str | None] = [*block.names, *catalog.machines, None]
        self._catalog = catalog
        self._digests: Array | None = None
        # The rows of the menu that are answered, and not yet emitted.
        self._first = self._end = 0

    def answered(self, first: int, skipped: Array) -> None:
        """Note that the requests from `first` on have outcomes. `skipped` has a count for each."""
        if self._first == self._end:
            self._first = first
        self._end = first + len(skipped)
        self._skipped[first : self._end] = skipped

    def keep_answers(self, jobs: Jobs, row: int, end: int, outcomes: Array) -> None:
        """Have the jobs of the requests among `row:end`, just decided, remember their answers."""
        block = self.block
        if self._digests is None:
            self._digests = digests_of(block, self._catalog)
        tables = block.events, block.offers, block.amounts, np.frombuffer(block.text, np.uint8)
        note_answers(jobs, tables, row, end, self._digests, outcomes)

    def emit(
        self, epoch: int, owners: str | dict[str, int], identify: Identify
    ) -> Iterator[Decisions]:
        """The decisions that were not yet emitted.

        `owners` is their key, or how many of them each of several keys has, in turn.
        """
        first, end = self._first, self._end
        if first < end:
            self._first = end
            requests, outcomes = self._requests[first:end], self.outcomes[first:end]
            yield Decisions(
                keys={owners: end - first} if isinstance(owners, str) else owners,
                epoch=epoch,
                skipped=self._skipped[first:end],
                outcomes=outcomes,
                labels=self.labels,
                shares=split_shares(self.menu, first, outcomes, self.labels),
                resources=self._catalog.resource_labels,
                **identify(requests),
            )


def fields_of(requests: Block) -> dict[str, Any]:
    """Those of `Decisions` that come from the requests alone."""
    seqs, quotes = requests.events["seq"].copy(), requests.events["quote"] > 0
    return {
        "seqs": seqs,
        "quotes": quotes,
        "ids": requests.ids(),
        "positions": requests.positions(),
        "kept": requests.kept(),
    }


def validate(catalog: Catalog, block: Block) -> tuple[Array, Array]:
    """What the block's names mean, and a finding on each event."""
    meanings = catalog.meanings(block.names)
    return meanings, catalog.validate(Offers(block.events, block.offers, block.amounts, meanings))


def valid_events(catalog: Catalog, block: Block) -> Array:
    """Which events are well formed and fit the config."""
    valid: Array = (validate(catalog, block)[1]["fault"] == FINE) & (block.events["form"] != VOID)
    return valid


def menu_batches(catalog: Catalog, block: Block) -> Iterator[MenuBatch]:
    """The block, cut into parts whose menus have a bounded size."""
    meanings, findings = validate(catalog, block)
    sizes = findings["loads"].cumsum()
    first = 0
    while first < len(block):
        end = int(sizes.searchsorted(sizes[first] + _MENU_LOADS))
        yield MenuBatch(catalog, block[first:end], meanings, findings[first:end])
        first = end

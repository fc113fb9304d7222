"""A run of decisions, kept as columns until something needs them as records."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shadowprice.core.jit import Array
from shadowprice.core.menu import GANG, Menu
from shadowprice.core.outcomes import NEVER_FITS, REASONS
from shadowprice.records.block import Ids
from shadowprice.records.outputs import VERSION, Decision, iso

# The share on each option, or the machines of a gang.
Shares = dict[str, float] | list[str]


@dataclass(frozen=True, slots=True)
class Decisions:
    """Consecutive decisions of one epoch. The arrays and `ids` have a row for each."""

    # How many of the decisions each key has, in turn.
    keys: dict[str, int]
    epoch: int
    seqs: Array
    quotes: Array
    skipped: Array
    ids: Ids
    outcomes: Array
    # Option ids by label. The last is None, for the label -1.
    labels: list[str | None]
    # By row, for the requests that took several options.
    shares: dict[int, Shares]
    # The resources' names, which `binding` is an index in. The last is None.
    resources: Sequence[str | None]
    # Where each request lies in its log (see `Block.positions`).
    positions: Array
    generation: int = 0
    origin: str | None = None
    # Each one's generation and origin, if those are not the same for all.
    own_counts: list[tuple[int, str | None]] | None = None
    unordered: bool = False
    out_of_order: bool = False
    repeat: bool = False
    # What `output.keep` keeps of each request, if of any.
    kept: list[dict[str, Any] | None] | None = None

    def never_fits(self) -> Array:
        marked: Array = self.outcomes["reason"] == NEVER_FITS
        return marked

    def retry_times(self) -> tuple[list[str | None], Array]:
        """Each `retry_at` that occurs, and every decision's index in those."""
        times = self.outcomes["retry_at"]
        if not len(times) or times.min() == times.max():
            return [iso(time) for time in times[:1].tolist()], np.zeros(len(times), np.int64)
        distinct, places = np.unique(times, return_inverse=True)
        return list(map(iso, distinct.tolist())), places

    def generations(self) -> list[int]:
        return [one for one, _ in self.own_counts or ()] or [self.generation] * len(self)

    def origins(self) -> list[str | None]:
        return [one for _, one in self.own_counts or ()] or [self.origin] * len(self)

    def shares_of_kind(self, kind: type) -> Iterator[Any]:
        """For each row: its shares, if they are of that type, or None."""
        found = {row: own for row, own in self.shares.items() if isinstance(own, kind)}
        return map(found.get, range(len(self)))

    def __len__(self) -> int:
        return len(self.seqs)

    def records(self) -> list[Decision]:
        outcomes, label = self.outcomes, self.labels.__getitem__
        retry_times, retry_places = self.retry_times()
        return list(
            map(
                Decision,
                itertools.repeat(VERSION),
                itertools.chain(*map(itertools.repeat, self.keys, self.keys.values())),
                self.seqs.tolist(),
                itertools.repeat(self.epoch),
                map(label, outcomes["option"].tolist()),
                outcomes["fraction"].tolist(),
                finite(outcomes["price"]),
                map(label, outcomes["runner_up"].tolist()),
                finite(outcomes["runner_up_price"]),
                self.ids.tolist(),
                map(REASONS.__getitem__, outcomes["reason"].tolist()),
                self.shares_of_kind(dict),
                self.skipped.tolist(),
                self.quotes.tolist(),
                self.generations(),
                self.origins(),
                itertools.repeat(self.unordered),
                itertools.repeat(False),  # truncated
                self.never_fits().tolist(),
                map(self.resources.__getitem__, outcomes["binding"].tolist()),
                map(retry_times.__getitem__, retry_places.tolist()),
                itertools.repeat(self.out_of_order),
                itertools.repeat(self.repeat),
                self.shares_of_kind(list),
                self.kept or itertools.repeat(None),
            )
        )


def finite(numbers: Array) -> list[float | None]:
    """The numbers, with None for those that JSON cannot hold."""
    listed: list[float | None] = numbers.tolist()
    # One sum is a quick test of them all.
    if not math.isfinite(sum(listed)):  # type: ignore[arg-type]
        for row in np.flatnonzero(~np.isfinite(numbers)).tolist():
            listed[row] = None
    return listed


def split_shares(
    menu: Menu, first: int, outcomes: Array, labels: list[str | None]
) -> dict[int, Shares]:
    """The shares of each split request, by option id; "#2" is a third option that has no id."""
    found: dict[int, Shares] = {}
    for row in (outcomes["taken"] > 1).nonzero()[0].tolist():
        request = menu.requests[first + row]
        options = menu.options[request["first"] : request["end"]]
        shares: dict[str, float] = {}
        for place in np.flatnonzero(options["share"]).tolist():
            name = labels[options["label"][place]] or f"#{place}"
            shares[name] = shares.get(name, 0.0) + float(options["share"][place])
        found[row] = list(shares) if request["whole"] == GANG else shares
    return found

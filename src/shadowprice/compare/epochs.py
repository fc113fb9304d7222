"""Gathers the requests that a ledger decided in each epoch, as hindsight needs them."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from shadowprice.compare.choices import Choices
from shadowprice.compare.clocks import acted_on, own_times
from shadowprice.compare.optimum.problem import Requests
from shadowprice.compare.runs import Run, Score
from shadowprice.core.engine import Engine
from shadowprice.core.feasible import CHANGE, ORACLE, Offers
from shadowprice.core.menu import NO_TIME, Menu
from shadowprice.core.respond import SHARE_TOLERANCE
from shadowprice.ledger.menu_batch import validate
from shadowprice.records.block import Block

# The most options and loads of one epoch. Each takes about 60 bytes while it is solved.
LARGEST = 50_000_000
# About the most loads in one menu.
_MENU_LOADS = 1 << 20


@dataclass
class Epoch:
    """One epoch's requests, and the outcome of the choices recorded for them."""

    number: int
    # What the recorded choices came to: the load by resource, the value, and the jobs not placed.
    load: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    value: float = 0.0
    unplaced: int = 0
    tally: Counter[str] = field(default_factory=Counter)
    parts: list[Requests] = field(default_factory=list)
    # For each part: its requests' times, and how much the recorded choices put on each load.
    times: list[np.ndarray] = field(default_factory=list)
    placed: list[np.ndarray] = field(default_factory=list)
    # The jobs that have too few options to be placed, and are left out of `parts`.
    unplaceable: int = 0
    # Its options and loads, counted.
    size: int = 0
    # Why `parts` is not the whole epoch.
    why_incomplete: str = ""

    def load_on(self, engine: Engine) -> np.ndarray:
        return np.array([self.load.get(name, 0.0) for name in engine.model.resources])

    def recorded(self, engine: Engine) -> Score:
        """The score of the recorded choices."""
        cost = engine.cost.value(self.load_on(engine))
        return Score(self.value - cost) if engine.welfare else Score(cost, self.unplaced)


def gather(engine: Engine, blocks: Iterable[Block], run: Run, choices: Choices) -> Iterator[Epoch]:
    """A key's epochs. `blocks` are its events in order, and `run` says which were decided when."""
    # An epoch that was opened too soon has some requests before the last of the one before.
    left: Counter[int] = Counter()
    for number, positions in run.spans:
        left[number] += len(positions)
    epochs: dict[int, Epoch] = {}
    engines, passed = [engine, *run.engines], 0
    for number, changes, block in _decided(blocks, run):
        for later, epoch in itertools.product(engines[passed + 1 : changes + 1], epochs.values()):
            for removed in epoch.load.keys() - later.model.resources.keys():
                del epoch.load[removed]
        epoch, passed = epochs.setdefault(number, Epoch(number)), changes
        listed = block.events["form"] != ORACLE
        if not listed.all():
            epoch.why_incomplete = "an oracle's options cannot be listed"
            epoch.tally["oracle"] += 1
        _add(epoch, engines[changes], block[listed], choices)
        left[number] -= len(block)
        if not left[number]:
            yield epochs.pop(number)


def _decided(blocks: Iterable[Block], run: Run) -> Iterator[tuple[int, int, Block]]:
    """The events that the run decided, in blocks, each with its epoch and the changes before it.

    Each has the time as of which it was judged.
    """
    positions, epoch_of = run.decided()
    latest, done, changed, refused = NO_TIME, 0, 0, run.refused
    for block in (acted_on(one, refused) for one in blocks):
        times = block.events["time"]
        if len(times) and (latest != NO_TIME or (times != NO_TIME).any()):
            times = own_times(times, latest)
            block, latest = block.with_field("time", times), int(times[-1])
        rows = np.flatnonzero(np.isin(block.positions(), positions[done : done + len(block)]))
        epochs, done = epoch_of[done : done + len(rows)], done + len(rows)
        is_change = block.events["form"] == CHANGE
        changes, changed = changed + is_change.cumsum()[rows], changed + int(is_change.sum())
        for first, end in _equal_spans(epochs * (changed + 1) + changes):
            yield int(epochs[first]), int(changes[first]), block[rows[first:end]]


def _equal_spans(numbers: np.ndarray) -> Iterator[tuple[int, int]]:
    """The start and end of each span of equal numbers, none of which is negative."""
    starts = np.flatnonzero(np.diff(numbers, prepend=-1)).tolist()
    return itertools.pairwise([*starts, len(numbers)])


def menus(engine: Engine, block: Block) -> Iterator[tuple[slice, Menu]]:
    """The menu of valid requests. A demand grows with the number of machines, so it is in parts."""
    catalog = engine.catalog
    offers = Offers(block.events, block.offers, block.amounts, catalog.meanings(block.names))
    findings = catalog.validate(offers)
    for first, end in _equal_spans(np.cumsum(findings["loads"]) // _MENU_LOADS):
        part = slice(first, end)
        yield part, catalog.menu(offers._replace(requests=block.events[part]), findings[part])


def size_of(engine: Engine, blocks: Iterable[Block]) -> int:
    """How many options and loads the requests have."""
    findings = (validate(engine.catalog, block)[1] for block in blocks)
    return sum(int(own["options"].sum() + own["loads"].sum()) for own in findings)


def _add(epoch: Epoch, engine: Engine, block: Block, choices: Choices) -> None:
    """Add a block's requests, and the choices recorded for them, to the epoch."""
    if not engine.welfare:
        options, caps = validate(engine.catalog, block)[1]["options"], block.events["max_share"]
        placeable = options * np.where(caps > 0, caps, 1.0) >= 1 - SHARE_TOLERANCE
        left_out, block = int(np.count_nonzero(~placeable)), block[placeable]
        epoch.unplaceable, epoch.unplaced = epoch.unplaceable + left_out, epoch.unplaced + left_out
    for part, menu in menus(engine, block):
        epoch.size += len(menu.loads) + len(menu.options)
        if epoch.size > LARGEST:
            epoch.why_incomplete = "an epoch has too many options to hold in memory"
            epoch.parts.clear()
        if not epoch.why_incomplete:
            epoch.parts.append(Requests.of_menu(menu, engine.welfare))
            epoch.times.append(block.events["time"][part].copy())
        if choices:
            labels = [*block.names, *engine.catalog.machines]
            shares = choices.shares(block[part], menu, labels, engine.welfare, epoch.tally)
            # Without welfare's option of declining, the options line up with the shares.
            flat = Requests.of_menu(menu, welfare=False)
            placed = flat.amounts * np.repeat(shares, flat.load_counts)
            epoch.placed += [placed] if engine.model.has_limits else []
            loads = np.bincount(flat.terms, placed, engine.cost.resources).tolist()
            for name, load in zip(engine.model.resources, loads, strict=False):
                epoch.load[name] += load
            epoch.value += float(shares @ menu.options["value"])
            owners = np.repeat(np.arange(len(menu.requests)), flat.option_counts)
            epoch.unplaced += len(menu.requests) - len(np.unique(owners[shares > 0]))

"""What a key's requests asked for, and what the log says that they got."""

import math
from collections import Counter

import numpy as np

from shadowprice.compare.choices import Choices
from shadowprice.compare.epochs import LARGEST, menus
from shadowprice.compare.lives import Placed
from shadowprice.compare.optimum.problem import Requests
from shadowprice.compare.running.holdings import Resources
from shadowprice.compare.running.schedule import Schedule
from shadowprice.core.engine import Engine
from shadowprice.core.feasible import ORACLE
from shadowprice.core.menu import Menu
from shadowprice.records.block import Block


class Offered:
    """Arrays have a row for each event of the schedule."""

    def __init__(self, schedule: Schedule, resources: Resources, choices: Choices) -> None:
        self._resources, self._choices, self._earned = resources, choices, schedule.pairs.earned
        # A job's highest load over capacity, in the option where that is least.
        self.sizes = np.zeros(len(schedule.starts))
        # The requests with their rows, for the bound; or why they are not all there.
        self.parts: list[tuple[np.ndarray, Requests]] = []
        self.why_incomplete = "resources change" if len(schedule.stages) > 1 else ""
        if schedule.has_charges:
            self.why_incomplete = "load is charged"
        self._held = 0
        # What the recorded choices came to.
        self.placed: list[Placed] = []
        self.declined = np.zeros(len(self.sizes), bool)
        self.value = 0.0
        self.tally: Counter[str] = Counter()
        base = 0
        for block in schedule.blocks:
            if (block.events["form"] == ORACLE).any():
                self.why_incomplete = "an oracle's options cannot be listed"
                self.tally["oracle"] += 1
            listed = base + np.flatnonzero(block.events["form"] < ORACLE)
            for first, end, engine in schedule.stages:
                rows = listed[np.searchsorted(listed, first) : np.searchsorted(listed, end)]
                if len(rows):
                    own = block[rows - base]
                    for part, menu in menus(engine, own):
                        self._add(engine, rows[part], own[part], menu)
            base += len(block)

    def _add(self, engine: Engine, rows: np.ndarray, block: Block, menu: Menu) -> None:
        earned = np.repeat(self._earned[rows], menu.requests["end"] - menu.requests["first"])
        menu.options["value"] = np.where(np.isnan(earned), menu.options["value"], earned)
        self._held += len(menu.options) + len(menu.loads)
        if self._held > LARGEST:
            self.why_incomplete = "a key has too many options to hold in memory"
            self.parts.clear()
        if not self.why_incomplete:
            self.parts.append((rows, Requests.of_menu(menu, engine.welfare)))
        flat = Requests.of_menu(menu, welfare=False)
        jobs = np.repeat(rows, flat.option_counts)
        own = flat.terms < engine.cost.resources
        options = np.repeat(np.arange(len(jobs)), flat.load_counts)[own]
        terms, amounts = flat.terms[own], flat.amounts[own]
        highest = np.zeros(len(jobs))
        np.maximum.at(highest, options, amounts / engine.cost.terms["capacity"][terms])
        self.sizes[jobs] = math.inf
        np.minimum.at(self.sizes, jobs, highest)
        if self._choices:
            labels = [*block.names, *engine.catalog.machines]
            shares = self._choices.shares(block, menu, labels, engine.welfare, self.tally)
            taken = shares[options] > 0
            numbers = self._resources.numbers(list(engine.model.resources))
            loads = (jobs[options], numbers[terms], amounts * shares[options])
            self.placed.append(Placed(*(column[taken] for column in loads)))
            self.declined[rows] = ~np.isin(rows, jobs[shares > 0])
            self.value += float(shares @ menu.options["value"])

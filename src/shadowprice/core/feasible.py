"""Feasible sets: turns each form of request into listed options over the cost's terms.

Requests come as three tables, whose names are indexes into a list that the caller holds. A request
spans offers, and an offer spans named amounts. What the offers mean depends on the request's form:

    LISTED   each is an option
    DEMAND   the first is the demand, by dimension. Then may come one with no label, whose load goes
             with every machine; some with the value IS_LABEL, which name the labels wanted; and
             some that name the machines allowed
    ORACLE   there are none: a user's oracle will supply them

After those come `excluded` more, whose labels name the options or machines that it must not get.
The last of them may instead have no label, and hold what the request's job turns out to have used.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from shadowprice.config.settings import Model
from shadowprice.core.cost_table import CostTable
from shadowprice.core.costs import Cost
from shadowprice.core.jit import Array, compiled, long_kernel, typed_once
from shadowprice.core.menu import GANG, LOAD, OPTION, REQUEST, Menu
from shadowprice.core.respond import SHARE_TOLERANCE

LISTED, DEMAND, ORACLE = range(3)
# The forms of the other events. A bad record was rejected when it was read, and only gives up its
# place in the order. So does a row that was filtered out, which is marked as a `quote`. A release
# ends the job whose id is its spec. It may have an offer with what was used, and an `excluded` one
# whose value is what was earned. A change's spec is its JSON, and a charge has one offer.
VOID, RELEASE, CHANGE, CHARGE = range(3, 7)
# `label` is -1 for an option without an id, and `value` is NaN if there is none.
OFFER = np.dtype([("first", "u4"), ("end", "i4"), ("label", "i4"), ("value", "f8")])
IS_LABEL = math.inf
AMOUNT = np.dtype([("name", "u4"), ("amount", "f8")])

# What is wrong with a request, the name at fault, and otherwise its size in a menu.
FINDING = np.dtype([(name, "i8") for name in ("fault", "culprit", "options", "loads")])
(
    FINE,
    UNKNOWN_RESOURCE,
    UNKNOWN_DIMENSION,
    UNKNOWN_MACHINE,
    NO_MACHINE,
    NO_VALUE,
    TOO_FEW_OPTIONS,
    SPLIT_WHOLE,
    NEVER_ENDS,
    NO_LABEL,
) = range(10)
_RETIRED = -2
# A name's index among resources, dimensions, machines and labels: -1 if it is not one, and _RETIRED
# if it has been removed.
_KINDS = ("resource", "dimension", "machine", "label")
_MEANING = np.dtype([(name, "i8") for name in _KINDS])
# In place of an option's size: its machine lacks what is demanded, or it is drained or removed.
_UNFIT, _CLOSED = -1, -2


class Topology(NamedTuple):
    # The resource of each machine and dimension, or -1.
    grid: Array
    # The machine of each resource, or -1.
    machines: Array
    links: Array
    # Resource k's links are `first_link[k]:first_link[k + 1]`.
    first_link: Array
    # Likewise, the labels of each machine.
    labels: Array
    first_label: Array
    # By resource: whether it takes no more load.
    drained: Array
    welfare: bool
    whole: bool
    # Whether a job would hold a limited resource for good, though it says for how long it needs it.
    refuses_durations: bool


class Offers(NamedTuple):
    """Requests as they were sent. They are events (see `records.block`)."""

    requests: Array
    offers: Array
    amounts: Array
    meanings: Array


class Catalog:
    """What the names in requests mean to one model."""

    def __init__(self, model: Model, cost: Cost) -> None:
        self.resources = {name: i for i, name in enumerate(model.resources)}
        # For a resource's index, or -1.
        self.resource_labels = (*model.resources, None)
        self.machines = {name: i for i, name in enumerate(model.machines)}
        dimensions = dict.fromkeys(name for own in model.machines.values() for name in own)
        dimensions |= dict.fromkeys(model.lacking)
        self.dimensions = {name: i for i, name in enumerate(dimensions)}
        grid = np.full((len(self.machines), len(dimensions)), -1)
        owners = np.full(cost.resources, -1)
        for machine, own in model.machines.items():
            for name in own:
                resource = self.resources[f"{machine}.{name}"]
                grid[self.machines[machine], self.dimensions[name]] = resource
                owners[resource] = self.machines[machine]
        first_link = np.searchsorted(cost.links["resource"], np.arange(cost.resources + 1))
        drained = np.array([resource.drained for resource in model.resources.values()])
        welfare = model.problem == "welfare"
        refuses = not (model.expire or model.ignores_durations) and model.has_limits
        had = [model.labels.get(machine, ()) for machine in model.machines]
        self.labels = {name: i for i, name in enumerate(dict.fromkeys(itertools.chain(*had)))}
        labels = np.array([self.labels[name] for own in had for name in own], np.int64)
        lists = cost.links, first_link, labels, np.cumsum([0, *map(len, had)])
        self.topology = Topology(grid, owners, *lists, drained, welfare, model.whole, refuses)
        retired = dict.fromkeys(model.retired, _RETIRED)
        known = dict.fromkeys(itertools.chain(*model.labels.values()), _RETIRED) | self.labels
        self._names = retired | self.resources, self.dimensions, retired | self.machines, known
        self._cost_table = cost.cost_table()
        self._last: tuple[list[str] | None, Array] = None, np.zeros(0, _MEANING)

    def meanings(self, names: list[str]) -> Array:
        # The keys of one batch share their names.
        last_names, meanings = self._last
        if names is last_names:
            return meanings
        meanings = np.full(len(_KINDS) * len(names), -1).view(_MEANING)
        for field, known in zip(_KINDS, self._names, strict=True):
            if known:
                found = map(known.get, names, itertools.repeat(-1))
                meanings[field] = np.fromiter(found, np.int64, len(names))
        self._last = names, meanings
        return meanings

    def validate(self, offers: Offers) -> Array:
        findings = np.zeros(len(offers.requests), FINDING)
        typed_once(validate_each)(self._cost_table, self.topology, offers, findings)
        return findings

    def menu(self, offers: Offers, findings: Array) -> Menu:
        """The menu of requests that are all FINE. Machine i has the label `len(names) + i`."""
        menu = Menu(
            np.empty(len(findings), REQUEST),
            np.zeros(findings["options"].sum(), OPTION),
            np.empty(findings["loads"].sum(), LOAD),
        )
        slots = np.empty(len(self._cost_table.terms), np.int64)
        typed_once(fill_menu)(self._cost_table, self.topology, offers, menu, slots)
        return menu


@compiled
def _parts(offers: Offers, r: int) -> tuple[int, int, int]:
    """A demand's offer with a load beside it, or -1; its first label; and its first machine."""
    request = offers.requests[r]
    o, end, beside = int(np.int64(request.first)) + 1, request.end - request.excluded, -1
    if request.form != DEMAND:
        return -1, o, o
    if o < end and offers.offers[o].label < 0:
        beside, o = o, o + 1
    first_label = o
    while o < end and offers.offers[o].value == IS_LABEL:
        o += 1
    return beside, first_label, o


@compiled
def _has_label(topology: Topology, offers: Offers, first: int, end: int, machine: int) -> bool:
    """Whether the machine has one of those in the offers `first:end`, if there are any."""
    if first == end or machine < 0:
        return True
    for o in range(first, end):
        for i in range(topology.first_label[machine], topology.first_label[machine + 1]):
            if topology.labels[i] == offers.meanings[offers.offers[o].label].label:
                return True
    return False


@compiled
def _candidate_count(topology: Topology, offers: Offers, r: int, first_machine: int) -> int:
    """How many options request r may have. A demand that names no machine may use any."""
    request = offers.requests[r]
    end: int = request.end - request.excluded
    if request.form != DEMAND:
        return end - int(np.int64(request.first))
    return end - first_machine if end > first_machine else len(topology.grid)


@compiled
def _candidate(offers: Offers, r: int, i: int, first_machine: int) -> tuple[int, int]:
    """Request r's i-th option: the offer that holds its amounts, and its machine or -1."""
    request = offers.requests[r]
    first: Any = np.int64(request.first)
    if request.form != DEMAND:
        return first + i, -1
    if request.end - request.excluded == first_machine:
        return first, i
    return first, offers.meanings[offers.offers[first_machine + i].label].machine


@compiled
def _is_excluded(offers: Offers, r: int, o: int, machine: int) -> bool:
    request = offers.requests[r]
    for other in offers.offers[request.end - request.excluded : request.end]:
        if other.label < 0:
            continue
        if machine < 0 and other.label == offers.offers[o].label:
            return True
        if machine >= 0 and offers.meanings[other.label].machine == machine:
            return True
    return False


@compiled
def _resource(topology: Topology, offers: Offers, a: int, machine: int) -> int:
    """The resource that amount a falls on: the one it names, or that dimension of a machine."""
    meaning = offers.meanings[offers.amounts[a].name]
    return meaning.resource if machine < 0 else topology.grid[machine, meaning.dimension]  # type: ignore[no-any-return]


@compiled
def _size(topology: Topology, offers: Offers, o: int, machine: int) -> int:
    """The most loads that offer o lifts to on a machine; or _UNFIT, or _CLOSED."""
    if machine == _RETIRED:
        return _CLOSED
    size, closed = 0, False
    for a in range(offers.offers[o].first, offers.offers[o].end):
        k = _resource(topology, offers, a, machine)
        if k >= 0:
            size += 1 + topology.first_link[k + 1] - topology.first_link[k]
            closed |= topology.drained[k] and (machine >= 0 or offers.amounts[a].amount > 0)
        elif offers.amounts[a].amount > 0:
            return _CLOSED if k == _RETIRED else _UNFIT
    return _CLOSED if closed else size


@compiled
def _first_fault(topology: Topology, offers: Offers, r: int) -> tuple[int, Any]:
    """Request r's first unknown name or missing value: the fault, and the name or -1."""
    request = offers.requests[r]
    if topology.refuses_durations and not math.isnan(request.duration):
        return NEVER_ENDS, -1
    first_machine = _parts(offers, r)[2]
    for o in range(request.first, request.end - request.excluded):
        offer, demand = offers.offers[o], request.form == DEMAND and o == request.first
        if request.form == DEMAND and not demand:
            if o >= first_machine and offers.meanings[offer.label].machine == -1:
                return UNKNOWN_MACHINE, np.int64(offer.label)
        elif topology.welfare and math.isnan(offer.value):
            return NO_VALUE, -1
        for a in range(offer.first, offer.end):
            name = np.int64(offers.amounts[a].name)
            if demand and offers.meanings[name].dimension < 0:
                return UNKNOWN_DIMENSION, name
            if not demand and offers.meanings[name].resource == -1:
                return UNKNOWN_RESOURCE, name
    return _fault_in_reported(offers, r, request.end - request.excluded)


@compiled
def _fault_in_reported(offers: Offers, r: int, first: int) -> tuple[int, Any]:
    """In the offers from `first` on. A charge names resources, and `used` may name dimensions."""
    for offer in offers.offers[first : offers.requests[r].end]:
        for amount in offers.amounts[offer.first : offer.end]:
            meaning = offers.meanings[amount.name]
            by_dimension = meaning.dimension >= 0 and offers.requests[r].form != CHARGE
            if meaning.resource == -1 and not by_dimension:
                return UNKNOWN_RESOURCE, np.int64(amount.name)
    return FINE, -1


@long_kernel
def validate_each(costs: CostTable, topology: Topology, offers: Offers, findings: Array) -> None:
    for r in range(len(findings)):
        request, finding = offers.requests[r], findings[r]
        if request.form > ORACLE:
            finding.fault, finding.culprit = _fault_in_reported(
                offers, r, int(np.int64(request.first))
            )
            continue
        finding.fault, finding.culprit = _first_fault(topology, offers, r)
        if finding.fault != FINE:
            continue
        finding.loads = len(costs.terms) if costs.callback else 0
        beside, first_label, first_machine = _parts(offers, r)
        size_beside = _size(topology, offers, beside, -1) if beside >= 0 else 0
        offered = labelled = 0
        for label in offers.offers[first_label:first_machine]:
            offered += offers.meanings[label.label].label == _RETIRED
        for i in range(_candidate_count(topology, offers, r, first_machine)):
            o, machine = _candidate(offers, r, i, first_machine)
            if not _has_label(topology, offers, first_label, first_machine, machine):
                continue
            labelled += 1
            size = _size(topology, offers, o, machine)
            if size != _UNFIT:
                offered += 1
            is_open = size >= 0 and size_beside >= 0
            if is_open and not (request.excluded and _is_excluded(offers, r, o, machine)):
                finding.options += 1
                finding.loads += size + size_beside
        if request.form == DEMAND and offered == 0:
            finding.fault = NO_MACHINE if labelled else NO_LABEL
        elif request.whole == GANG:
            continue
        elif not topology.welfare and 0 < request.max_share * offered < 1 - SHARE_TOLERANCE:
            finding.fault = TOO_FEW_OPTIONS
        elif request.max_share > 0 and _is_whole(topology, request.whole):
            finding.fault = SPLIT_WHOLE


@compiled
def _is_whole(topology: Topology, requested: int) -> bool:
    """A request's own `whole` is above 0 for yes, below for no, and 0 to follow the config."""
    return topology.welfare and (requested > 0 or (requested == 0 and topology.whole))


@long_kernel
def fill_menu(
    costs: CostTable, topology: Topology, offers: Offers, menu: Menu, slots: Array
) -> None:
    j = e = 0
    for r in range(len(menu.requests)):
        request = menu.requests[r]
        request.first, request.first_load = j, e
        request.max_share = offers.requests[r].max_share
        whole = offers.requests[r].whole
        request.whole = GANG if whole == GANG else _is_whole(topology, whole)
        request.days = 0.0
        copies = round(1 / request.max_share) if whole == GANG else 1
        beside, first_label, first_machine = _parts(offers, r)
        is_closed = beside >= 0 and _size(topology, offers, beside, -1) < 0
        for i in range(0 if is_closed else _candidate_count(topology, offers, r, first_machine)):
            o, machine = _candidate(offers, r, i, first_machine)
            if not _has_label(topology, offers, first_label, first_machine, machine):
                continue
            excluded = offers.requests[r].excluded and _is_excluded(offers, r, o, machine)
            if excluded or _size(topology, offers, o, machine) < 0:
                continue
            option, offer = menu.options[j], offers.offers[o]
            option.label = offer.label if machine < 0 else len(offers.meanings) + machine
            option.value = 0.0 if math.isnan(offer.value) else offer.value
            option.first = e
            for a in range(offer.first, offer.end):
                k = _resource(topology, offers, a, machine)
                if k >= 0:
                    menu.loads[e].term, menu.loads[e].amount = k, copies * offers.amounts[a].amount
                    e += 1
            if beside >= 0:
                e = _add_beside(offers, beside, menu.loads, int(np.int64(option.first)), e)
            e = _lift(topology, menu.loads, option.first, e, slots)
            option.end = e
            j += 1
        # A custom cost couples everything, so its requests name every term, outside any option.
        if costs.callback:
            for k in range(len(costs.terms)):
                menu.loads[e].term, menu.loads[e].amount = k, 0.0
                e += 1
        request.end, request.end_load = j, e


@compiled
def _add_beside(offers: Offers, o: int, loads: Array, first: int, end: int) -> int:
    """Add offer o's amounts to the loads `first:end`, and return their new end."""
    last = end
    for amount in offers.amounts[offers.offers[o].first : offers.offers[o].end]:
        k, slot = offers.meanings[amount.name].resource, last
        for e in range(first, end):
            slot = e if loads[e].term == k else slot
        if k >= 0 and slot == last:
            loads[slot].term, loads[slot].amount = k, amount.amount
            last += 1
        elif k >= 0:
            loads[slot].amount += amount.amount
    return last


@compiled
def _lift(topology: Topology, loads: Array, first: int, end: int, slots: Array) -> int:
    """Append what the loads `first:end` put on coupled terms, and return the new end.

    `slots` remembers where each term went. It is never cleared, so a slot is checked before use.
    """
    last = end
    for e in range(first, end):
        k = loads[e].term
        for link in topology.links[topology.first_link[k] : topology.first_link[k + 1]]:
            slot = slots[link.term]
            if not (end <= slot < last and loads[slot].term == link.term):
                slot = slots[link.term] = last
                loads[slot].term, loads[slot].amount = link.term, 0.0
                last += 1
            loads[slot].amount += link.coefficient * loads[e].amount
    return last

"""Adds a request to the demand curves: to each term, the price at which it would just be taken.

That depends on the request's other options, and on the option's other terms. Before `note` is
called, an option has its full price in `price`, and in `share` what it could pay for its markets.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.core.cost_table import CostTable, raised
from shadowprice.core.fields import Record
from shadowprice.core.jit import Array, compiled
from shadowprice.core.menu import ROOM, Menu, State
from shadowprice.core.policies.adaptive import market as markets
from shadowprice.core.policies.adaptive import series
from shadowprice.core.policies.adaptive.state import demand_of, market_of
from shadowprice.core.respond import fitting_share

# Options are tied if they differ by less than this share. Where resources take turns no pool lasts,
# and only equal ones are.
_TIED = 0.15
# An option's surplus is parted among its terms by what it pays each, so that one which is not
# scarce gets little. Each also has this much, or a term whose price is 0 would never see that it is
# scarce.
_LEAST_PART = 0.3
# Each gets this power of its part. With parts that add up to 1, prices would be slow to leave their
# first values. With all of the surplus for each, they would swing.
_OVERLAP = 2 / 3


class Scale(NamedTuple):
    """A curve holds a value v as `factor * v^power`, and a load as `stay` times as much."""

    factor: float
    power: float
    stay: float


class Offer(NamedTuple):
    """This `portion` of an option would pay up to `worth` for its markets."""

    worth: float
    portion: float


class Surpluses(NamedTuple):
    """What a request's options are measured against."""

    # The surplus of the best option that fits, the least that is tied with it, and that of none.
    best: float
    tied: float
    declining: float


@compiled
def tie_width(costs: CostTable, state: State, menu: Menu, j: int) -> float:
    for load in menu.loads[menu.options[j].first : menu.options[j].end]:
        if costs.terms[load.term].has_market and series.takes_turns(costs, state, load.term):
            return 0.0
    return _TIED


@compiled
def best_option(state: State, menu: Menu, r: int) -> int:
    """Of request r's options that fit, the one with the most surplus; or -1."""
    best, most = -1, -math.inf
    for j in range(menu.requests[r].first, menu.requests[r].end):
        if surplus_of(state, menu, j) > most and _fits(state, menu, r, j):
            best, most = j, surplus_of(state, menu, j)
    return best


@compiled
def surplus_of(state: State, menu: Menu, j: int) -> float:
    return float((menu.options[j].value if state.welfare else 0.0) - menu.options[j].price)


@compiled
def _fits(state: State, menu: Menu, r: int, j: int) -> bool:
    request = menu.requests[r]
    divisible = request.max_share > 0 or (state.welfare and not request.whole)
    wanted = request.max_share or 1.0
    return bool(fitting_share(state.work, menu, j, wanted) >= (wanted / 2 if divisible else wanted))


@compiled
def note(
    costs: CostTable,
    state: State,
    menu: Menu,
    r: int,
    surpluses: Surpluses,
    prices: Array,
    scale: Scale,
) -> None:
    """An option would pay its worth, less the surplus of its best rival.

    Options that are tied are no rivals, or each would only ever be worth the others' price. They
    share the request by their room, as one pool would, and their rival is the best of the rest.
    A term that they all name, such as a quota, is wanted only once, and has no rival.
    """
    request = menu.requests[r]
    outside, all_room, lead = surpluses.declining, 0.0, int(np.int64(request.first))
    for j in range(request.first, request.end):
        lead = j if _is_better(state, menu, r, j, lead) else lead
        room = _pooled_room(costs, state, menu, r, j, surpluses)
        all_room += room
        if not room and _fits(state, menu, r, j):
            outside = max(outside, surplus_of(state, menu, j))
    for j in range(request.first, request.end):
        rival, portion, room = max(surpluses.best, surpluses.declining), 1.0, 0.0
        if all_room:
            room = _pooled_room(costs, state, menu, r, j, surpluses)
            rival, portion = (outside, room / all_room) if room else (rival, portion)
        if state.steady and not (all_room and room):
            # A job that will run elsewhere is not lost when this machine fills.
            portion = 0.0 if all_room else 1 / (request.end - request.first)
        worth = menu.options[j].share
        own, common = (
            Offer(worth - rival, portion),
            Offer(worth - surpluses.declining, 1.0 * (j == lead)),
        )
        _share_out(costs, state, menu, r, j, own, common, prices, scale)


@compiled
def _is_better(state: State, menu: Menu, r: int, j: int, other: int) -> bool:
    if j == other:
        return False
    fits, other_fits = _fits(state, menu, r, j), _fits(state, menu, r, other)
    if fits != other_fits:
        return fits
    return surplus_of(state, menu, j) > surplus_of(state, menu, other)


@compiled
def _is_common(menu: Menu, r: int, k: int) -> bool:
    """Whether request r has several options, and each has load on term k."""
    request = menu.requests[r]
    for option in menu.options[request.first : request.end]:
        is_named = False
        for load in menu.loads[option.first : option.end]:
            is_named |= load.term == k and load.amount > 0
        if not is_named:
            return False
    return bool(request.end - request.first > 1)


@compiled
def _pooled_room(
    costs: CostTable, state: State, menu: Menu, r: int, j: int, surpluses: Surpluses
) -> float:
    """How many times option j fits, if it is tied and has a market; else 0.

    A term that has a cost and no limit counts by the load that it will have.
    """
    if not (surplus_of(state, menu, j) >= surpluses.tied and _fits(state, menu, r, j)):
        return 0.0
    times = math.inf
    for load in menu.loads[menu.options[j].first : menu.options[j].end]:
        term = costs.terms[load.term]
        if term.has_market and load.amount > 0:
            room = state.work[ROOM, load.term]
            if term.limit == math.inf:
                room = market_of(state, load.term).final + load.amount
            times = min(times, room / load.amount)
    return times if times < 1e300 else 0.0


@compiled
def _share_out(
    costs: CostTable,
    state: State,
    menu: Menu,
    r: int,
    j: int,
    own: Offer,
    common: Offer,
    prices: Array,
    scale: Scale,
) -> None:
    """Add option j to its markets' curves. `common` is for a term that every option names.

    Each term gets its own price and a part of the surplus. So the offer lies above the price on
    every curve if it is worth taking, and below on every curve if it is not.
    """
    loads = menu.loads[menu.options[j].first : menu.options[j].end]
    paid = usual = parts = 0.0
    for load in loads:
        if _is_offer(costs, state, load.term, load.amount):
            paid += load.amount * prices[load.term]
            usual += _mean_load(state, load.term) * prices[load.term]
    for load in loads:
        if _is_offer(costs, state, load.term, load.amount):
            parts += _part(state, load, prices[load.term], usual)
    for load in loads:
        k = load.term
        if _is_offer(costs, state, k, load.amount):
            price, (worth, portion) = prices[k], common if _is_common(menu, r, k) else own
            part = _part(state, load, price, usual) / parts if parts > 0 else 1.0
            surplus = (worth - paid) * (part**_OVERLAP if part < 1 else 1.0)
            value = scale.factor * raised(max(price + surplus / load.amount, 0.0), scale.power)
            counted = markets.counted_load(costs, state, k, load.amount) * scale.stay
            markets.add_offer(costs, state, k, value, counted, portion)


@compiled
def _part(state: State, load: Record, price: float, usual: float) -> float:
    """`usual` is what a mean load on each of the option's terms would pay in all."""
    mean = _mean_load(state, load.term)
    scarcity = mean * price / usual if usual > 0 else 0.0
    return float(load.amount / mean * (_LEAST_PART + scarcity))


@compiled
def _mean_load(state: State, k: int) -> float:
    return float(demand_of(state, k).timing.mass / demand_of(state, k).timing.count)


@compiled
def _is_offer(costs: CostTable, state: State, k: int, amount: float) -> bool:
    return bool(costs.terms[k].has_market and amount > 0 and demand_of(state, k).timing.count > 0)

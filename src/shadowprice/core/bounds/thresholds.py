"""For balance: prices that are chosen after the fact, with what the jobs must pay at them.

Each job is given a *threshold*, between its best price and its second best at the reference prices.
At any prices y, its cheapest option costs at least the threshold, less what each option's price
falls short of the threshold. That shortfall is split among the option's terms, and each term keeps
its parts as load by unit threshold, on an even grid from 0 to twice its reference price.

So the sum of `min <y, option>` has a lower bound at every y, even one that no policy ever had. A
limit raises it: no more load than the limit can fall short on that term.
"""

import math
from typing import NamedTuple

import numpy as np

from shadowprice.core.cost_table import CostTable, raised, term_price
from shadowprice.core.fields import NamedCounts, NamedRows
from shadowprice.core.jit import Array, compiled
from shadowprice.core.menu import LOAD_ROW, PROOF, PROOF_COUNTS, Menu, State
from shadowprice.core.respond import LIMIT_TOLERANCE

# The rows of `State.proof` before these hold so many frozen price vectors.
VECTORS = PROOF_COUNTS - 1
# Grid point g is the unit threshold `g / _PER_PRICE` times the reference price.
_PER_PRICE, _TOP = 8, 16
_BISECTIONS = 24


class Thresholds(NamedTuple):
    reference: Array
    # The load at each grid point.
    loads: Array


thresholds_of = NamedRows(Thresholds, array="proof", first=VECTORS, heights={"loads": _TOP + 1})
totals_of = NamedCounts(np.dtype([("thresholds", "f8")]), first=PROOF + VECTORS)


@compiled
def note(state: State, menu: Menu, r: int) -> None:
    """Take in job r, which was placed."""
    request, thresholds = menu.requests[r], thresholds_of(state)
    options = menu.options[request.first : request.end]
    least = second = math.inf
    for option in options:
        price = 0.0
        for e in range(option.first, option.end):
            price += thresholds.reference[menu.loads[e].term] * menu.loads[e].amount
        option.blend = price
        second = min(second, max(least, price))
        least = min(least, price)
    if not 0 < least < 1e300:
        return
    threshold = (least + min(second, 3 * least)) / 2
    totals_of(state).thresholds += threshold
    for option in options:
        place = _PER_PRICE * (threshold / option.blend)
        for e in range(option.first, option.end):
            amount = (request.max_share or 1.0) * menu.loads[e].amount
            _add(thresholds.loads, menu.loads[e].term, place, amount)


@compiled
def _add(loads: Array, k: int, place: float, amount: float) -> None:
    """Share a load between the grid points on either side of its place, which keeps its mean."""
    below = min(int(place), _TOP - 1)
    upper = amount * (place - below)
    loads[below, k] += amount - upper
    loads[below + 1, k] += upper


@compiled
def rebase(state: State, prices: Array) -> None:
    """Make `prices` the reference. The thresholds so far are scaled to be like those to come."""
    thresholds, totals = thresholds_of(state), totals_of(state)
    before = after = 0.0
    for k in range(len(prices)):
        before += thresholds.reference[k] * state.rows[LOAD_ROW, k]
        after += prices[k] * state.rows[LOAD_ROW, k]
    scale = after / before if before > 0 and after / before < math.inf else 0.0
    totals.thresholds *= scale
    for k in range(len(prices)):
        totals.thresholds -= _regrid(
            thresholds.loads, k, scale * thresholds.reference[k], prices[k]
        )
        thresholds.reference[k] = prices[k]
    if not 0 < totals.thresholds < math.inf:
        totals.thresholds = 0.0
        for g in range(_TOP + 1):
            for k in range(len(prices)):
                thresholds.loads[g, k] = 0.0


@compiled
def _regrid(loads: Array, k: int, old: float, new: float) -> float:
    """Move term k's loads to the grid of a new price. Returns the threshold that lies above it."""
    lost = 0.0
    for step in range(1, _TOP + 1):
        # Loads move away from those that have yet to be moved.
        g = step if old <= new else _TOP + 1 - step
        amount = loads[g, k]
        loads[g, k] = 0.0
        lost += amount * max(g * old - _TOP * new, 0.0) / _PER_PRICE
        if new > 0:
            _add(loads, k, min(g * old / new, _TOP), amount)
    return lost


@compiled
def stand_in(costs: CostTable, state: State) -> tuple[CostTable, float]:
    """A cost with a gradient, and what to divide loads by. For a norm it is a sum of powers."""
    if not costs.norm:
        return costs, 1.0
    height = 0.0
    for k in range(costs.resources):
        height = max(height, state.rows[LOAD_ROW, k] / costs.terms[k].capacity)
    power = min(max(costs.growth, 1.1), 64.0)
    return CostTable(costs.terms, costs.resources, power, True, 0), height


@compiled
def best_prices(costs: CostTable, state: State, prices: Array) -> float:
    """Set prices that give about the best bound. Returns the least that any plan pays at them.

    Each term takes its load from the top threshold down, until its marginal cost or its limit stops
    it. The thresholds' scale is bisected until the terms take as much threshold as the jobs have.
    """
    thresholds, total = thresholds_of(state), totals_of(state).thresholds
    marginal, height = stand_in(costs, state)
    at_cost = at_reference = 0.0
    for k in range(len(prices)):
        load = state.rows[LOAD_ROW, k]
        at_cost += load * term_price(marginal, k, load / height)
        at_reference += load * thresholds.reference[k]
    scale = at_cost / at_reference
    if not (total > 0 and 0 < scale < math.inf):
        return 0.0
    step = math.exp(2 + marginal.growth / 2)
    for _ in range(_BISECTIONS):
        taken = _take(marginal, state, height, scale, prices)
        scale = scale * step if taken < total else scale / step
        step = math.sqrt(step)
    _take(marginal, state, height, scale, prices)
    return float(scale * total - _shortfall(costs, state, scale, prices))


@compiled
def _take(costs: CostTable, state: State, height: float, scale: float, prices: Array) -> float:
    """Set each term's marginal cost at the load that it takes, and return the threshold taken."""
    thresholds = thresholds_of(state)
    total = 0.0
    for k in range(len(prices)):
        term, served = costs.terms[k], 0.0
        for g in range(_TOP, 0, -1):
            threshold = thresholds.reference[k] * g / _PER_PRICE
            most = wanted = min(served + thresholds.loads[g, k], term.limit)
            if term_price(costs, k, wanted / height) > scale * threshold:
                wanted = max(height * _load_at(costs, k, scale * threshold), served)
            total += threshold * (wanted - served)
            served = wanted
            if wanted < most:
                break
        prices[k] = term_price(costs, k, served / height)
    return total


@compiled
def _load_at(costs: CostTable, k: int, price: float) -> float:
    """The load at which term k has this marginal cost; 0 if it is dearer from the start."""
    term = costs.terms[k]
    if term.unit == 0 or price <= term.linear:
        return 0.0
    power = costs.growth if costs.norm else term.power
    return float(term.unit * raised((price - term.linear) * term.unit / power, 1 / (power - 1)))


@compiled
def _shortfall(costs: CostTable, state: State, scale: float, prices: Array) -> float:
    """The most by which loads within the limits can pay less than their thresholds."""
    thresholds = thresholds_of(state)
    total = 0.0
    for k in range(len(prices)):
        room = costs.terms[k].limit * (1 + 2 * LIMIT_TOLERANCE)
        for g in range(_TOP, 0, -1):
            amount = min(thresholds.loads[g, k], room)
            room -= amount
            total += amount * max(scale * thresholds.reference[k] * g / _PER_PRICE - prices[k], 0.0)
    return total

"""An upper bound on the profit from an epoch's bids.

A bid's value is split among its terms, and each part may then be served on its own. That can only
raise the optimum, and leaves a problem of one dimension for each term. It raises it little, since
the split follows the prices: the parts of one bid are all worth serving, or none is.

A term keeps its parts as load at up to 16 unit values, its *knots*. A part between two knots is
shared between them, with its load and its value kept. That too can only raise the optimum.
"""

import math

import numpy as np

from shadowprice.core.cost_table import CostTable, raised
from shadowprice.core.fields import NamedCounts, NamedRecords, Record
from shadowprice.core.jit import compiled, kernel
from shadowprice.core.menu import LOAD_ROW, PREMIUM, PROOF, Menu, State
from shadowprice.core.respond import LIMIT_TOLERANCE

_KNOTS = 16
# The n-th price has this over n as its weight in the mean.
_RECENCY = 3.0
# The knots are in falling order of value. `debt` is the harm that sharing has done since a knot
# was last moved, and `price_of_moving` the least harm that giving up a knot would then have done.
# `price` is a mean of the policy's `count` prices, without the fixed part of the cost.
# `gross` and `richest` are the sum and the highest unit value of parts with no threshold taken off.
_HISTOGRAM = np.dtype(
    [
        ("size", "f8"),
        ("debt", "f8"),
        ("price_of_moving", "f8"),
        ("count", "f8"),
        ("price", "f8"),
        ("gross", "f8"),
        ("richest", "f8"),
        ("values", "f8", _KNOTS + 2),
        ("loads", "f8", _KNOTS + 2),
    ]
)
histogram_of = NamedRecords(_HISTOGRAM, array="proof", first=0)
# Profit that is granted to the optimum whatever the prices; the value of all bids together; and
# the value that is in no term's `gross`.
_TOTALS = np.dtype([("granted", "f8"), ("all_value", "f8"), ("unsplit", "f8")])
totals_of = NamedCounts(_TOTALS, first=PROOF)


@compiled
def note(costs: CostTable, state: State, menu: Menu, r: int) -> None:
    """Add bid r to the histograms.

    Its options exclude each other, but are added as if all could be served. So each gives up a
    threshold, which is granted once. Nothing is lost if the threshold lies between the two best
    surpluses at the prices that prove right.
    """
    request, totals = menu.requests[r], totals_of(state)
    highest_value = 0.0
    best = second = -math.inf
    for option in menu.options[request.first : request.end]:
        highest_value = max(highest_value, option.value)
        surplus = option.value
        for load in menu.loads[option.first : option.end]:
            if load.amount > 0 and not costs.callback:
                surplus -= load.amount * _note_price(costs, state, load.term, load.amount)
        second = max(second, min(best, surplus))
        best = max(best, surplus)
    totals.all_value += highest_value
    if costs.callback:
        return
    threshold = (best + second) / 2 if best + second > 0 else 0.0
    totals.granted += threshold
    for j in range(request.first, request.end):
        _split(costs, state, menu, j, threshold, request.max_share or 1.0)


@compiled
def _note_price(costs: CostTable, state: State, k: int, amount: float) -> float:
    """Add the policy's price to term k's mean. Returns that, with the fixed part of its cost."""
    term, histogram = costs.terms[k], histogram_of(state, k)
    price = max(state.work[PREMIUM, k], 0.0)
    if term.unit > 0:
        use = (state.rows[LOAD_ROW, k] + amount) / term.unit
        price += term.power * raised(use, term.power - 1) / term.unit
    if price < math.inf:
        histogram.count += 1
        histogram.price += (price - histogram.price) * min(_RECENCY / histogram.count, 1.0)
    return float(histogram.price + _fixed_price(term)) if term.limit > 0 else math.inf


@compiled
def _fixed_price(term: Record) -> float:
    return float(term.linear + (term.weight / term.capacity if term.power == 1 else 0.0))


@compiled
def _split(
    costs: CostTable, state: State, menu: Menu, j: int, threshold: float, cap: float
) -> None:
    """Split option j's value by its terms' prices, or by their sizes while they have none."""
    totals, value = totals_of(state), menu.options[j].value
    loads = menu.loads[menu.options[j].first : menu.options[j].end]
    paid = size = 0.0
    for load in loads:
        term = costs.terms[load.term]
        value -= load.amount * _fixed_price(term)
        if load.amount > 0 and term.limit == 0:
            return
        if load.amount > 0 and term.size > 0:
            paid += load.amount * _price(costs, state, load.term, 0.0)
            size += load.amount / term.size
    if not value > 0:
        return
    net = max(value - threshold, 0.0)
    # Prices are lowered evenly toward a value that does not cover them. So the smallest, which may
    # well prove to be 0, get none of it.
    cut = 0.0
    if len(loads) > 1 and 0 < net < paid < math.inf:
        cut, paid = (paid - net) / size, 0.0
        for load in loads:
            if load.amount > 0 and costs.terms[load.term].size > 0:
                paid += load.amount * _price(costs, state, load.term, cut)
    by_price = 0 < paid < math.inf
    if not (by_price or 0 < size < math.inf):
        totals.granted += cap * net
        totals.unsplit += cap * value
        return
    for load in loads:
        k = load.term
        if load.amount > 0 and costs.terms[k].size > 0:
            part = 1 / (costs.terms[k].size * size)
            if by_price:
                part = _price(costs, state, k, cut) / paid
            if value * part == math.inf:
                # So small a load has no unit value that can be written.
                totals.granted += cap * net
                totals.unsplit += cap * value
                continue
            histogram = histogram_of(state, k)
            histogram.gross += cap * load.amount * value * part
            histogram.richest = max(histogram.richest, value * part)
            if net * part > 0:
                _add(histogram, cap * load.amount, net * part)


@compiled
def _price(costs: CostTable, state: State, k: int, cut: float) -> float:
    """Term k's mean price, less `cut` over its size."""
    price: float = histogram_of(state, k).price
    return max(price - cut / costs.terms[k].size, 0.0) if cut else price


@compiled
def _add(histogram: Record, load: float, value: float) -> None:
    """Share a part between two knots, until that has done more harm than moving one would."""
    size, values, loads = int(histogram.size), histogram.values, histogram.loads
    place, value_above = 0, 0.0
    while place < size and values[place] > value:
        value_above += values[place] * loads[place]
        place += 1
    if place < size and values[place] == value:
        loads[place] += load
        return
    if size == _KNOTS and place > 0:
        # Past the last knot lies one of value 0.
        upper, lower = values[place - 1], values[place]
        histogram.debt += _harm(upper, value, lower, load, value_above)
        if not histogram.debt > histogram.price_of_moving:
            _share(histogram, place - 1, place, value, load)
            return
    _make_knot(histogram, place, value, load)


@compiled
def _harm(upper: float, value: float, lower: float, load: float, value_above: float) -> float:
    """The most that sharing a part can add to the bound, as a share of the bound at that price."""
    added = load * (upper - value) * ((value - lower) / (upper - lower))
    return added / (value_above + load * value)


@compiled
def _share(histogram: Record, upper: int, lower: int, value: float, load: float) -> None:
    values = histogram.values
    raised_load = load * ((value - values[lower]) / (values[upper] - values[lower]))
    histogram.loads[upper] += raised_load
    histogram.loads[lower] += load - raised_load


@compiled
def _make_knot(histogram: Record, place: int, value: float, load: float) -> None:
    """If that makes too many, share out the other one that does the least harm."""
    size, values, loads = int(histogram.size), histogram.values, histogram.loads
    for i in range(size, place, -1):
        values[i], loads[i] = values[i - 1], loads[i - 1]
    values[place], loads[place] = value, load
    if size < _KNOTS:
        histogram.size += 1
        return
    gone, least, value_above = _KNOTS, math.inf, values[0] * loads[0]
    for i in range(1, _KNOTS + 1):
        harm = _harm(values[i - 1], values[i], values[i + 1], loads[i], value_above)
        value_above += values[i] * loads[i]
        if i != place and harm < least:
            gone, least = i, harm
    _share(histogram, gone - 1, gone + 1, values[gone], loads[gone])
    for i in range(gone, _KNOTS + 1):
        values[i], loads[i] = values[i + 1], loads[i + 1]
    histogram.debt, histogram.price_of_moving = 0.0, least


@kernel
def bound(costs: CostTable, state: State) -> float:
    """Each term serves its knots from the top, until its price meets their value or it is full.

    Thresholds taken at prices that prove too low are lost. So where budgets are all spent, a
    simpler bound is better: each term earns no more than its limit at its richest unit value.
    """
    if costs.callback:
        return math.nan
    totals = totals_of(state)
    found: float = totals.granted
    simple: float = totals.unsplit
    for k in range(len(costs.terms)):
        term, histogram = costs.terms[k], histogram_of(state, k)
        limit, served = term.limit * (1 + 2 * LIMIT_TOLERANCE), 0.0
        if histogram.gross:
            simple += min(histogram.gross, limit * histogram.richest)
        for i in range(int(histogram.size)):
            value, wanted = histogram.values[i], limit
            if term.unit > 0:
                at_cost = term.unit * (value * term.unit / term.power) ** (1 / (term.power - 1))
                wanted = min(wanted, at_cost)
            if wanted <= served:
                break
            amount = min(wanted - served, histogram.loads[i])
            found += value * amount
            served += amount
        if term.unit > 0:
            found -= raised(served / term.unit, term.power)
    least: float = totals.all_value
    for other in (found, simple):
        least = other if other < least else least
    return least

"""Welfare: a bid pays the markets' prices, and tells the markets what it would have paid.

The price point is the real load. Whatever a market's price lies above the marginal cost there is a
premium: what the load would be worth to later bids.
"""

import math

from shadowprice.core.cost_table import CostTable, term_price
from shadowprice.core.jit import compiled, kernel
from shadowprice.core.menu import (
    CLOSED,
    GRADIENT,
    LOAD_ROW,
    POINT,
    PREMIUM,
    RISE,
    SLOPE,
    SPARE,
    Menu,
    State,
)
from shadowprice.core.policies.adaptive import market as markets
from shadowprice.core.policies.adaptive import offers
from shadowprice.core.policies.adaptive.offers import Scale, Surpluses
from shadowprice.core.policies.adaptive.state import levels_of, market_of
from shadowprice.core.pricing import gradient


@compiled
def set_price_point(costs: CostTable, state: State, menu: Menu, r: int) -> None:
    """Price request r as its markets do, but never below the marginal cost."""
    work, load = state.work, state.rows[LOAD_ROW]
    markets.note_largest_loads(state, menu, r)
    gradient(costs, load, menu, r, work[GRADIENT])
    for e in range(menu.requests[r].first_load, menu.requests[r].end_load):
        k = menu.loads[e].term
        market, largest = market_of(state, k), work[SPARE, k]
        work[POINT, k], work[SLOPE, k] = load[k], 1.0
        work[PREMIUM, k] = work[RISE, k] = 0.0
        if costs.terms[k].has_market and largest > 0:
            # A custom cost's own rise is not known without asking it again, and is not taken off.
            cost = work[GRADIENT, k]
            cost_after = cost if costs.callback else term_price(costs, k, load[k] + largest)
            premium = _above(market.price, cost)
            premium_after = _above(market.price + market.slope * largest, cost_after)
            work[PREMIUM, k], work[RISE, k] = premium, (premium_after - premium) / largest


@compiled
def _above(price: float, cost: float) -> float:
    return price - cost if cost < price < math.inf else 0.0


@compiled
def bids_in(menu: Menu, r: int, parts: int) -> int:
    """Markets take a gang for a bid on each of its machines, as far as there are any."""
    return int(max(min(parts, menu.requests[r].end - menu.requests[r].first), 1))


@compiled
def note_bid(costs: CostTable, state: State, menu: Menu, r: int, stay: float) -> None:
    """Add bid r to the curves. It holds its load for `stay` times as long as is usual."""
    request, prices = menu.requests[r], state.work[SPARE]
    for option in menu.options[request.first : request.end]:
        fixed = paid = 0.0
        for load in menu.loads[option.first : option.end]:
            k, market = load.term, market_of(state, load.term)
            if not costs.terms[k].has_market:
                # A term with no market has a price that never moves.
                fixed += load.amount * term_price(costs, k, 0.0)
            elif load.amount > 0:
                prices[k] = market.price
                paid += load.amount * (market.price + market.slope * load.amount / 2)
        option.share, option.price = option.value - fixed, fixed + paid
    surpluses = Surpluses(0.0, math.inf, 0.0)
    best = offers.best_option(state, menu, r) if request.end - request.first > 1 else -1
    if best >= 0:
        surplus = offers.surplus_of(state, menu, best)
        tied = surplus - offers.tie_width(costs, state, menu, best) * abs(menu.options[best].value)
        surpluses = Surpluses(surplus, tied, 0.0)
    scale = Scale(1 / (levels_of(state).money or 1.0), 1.0, stay)
    offers.note(costs, state, menu, r, surpluses, prices, scale)


@kernel
def quote_prices(costs: CostTable, state: State, menu: Menu, r: int) -> CostTable:
    """The price point for summaries and oracles, solved afresh. The markets stay as they are."""
    lift = markets.look_ahead(costs, state)
    closed = menu.requests[r].days == CLOSED
    for k in range(len(costs.terms)):
        state.work[PREMIUM, k] = markets.price_now(costs, state, k, lift, closed)
    premiums_from_prices(costs, state, menu, r)
    return costs


@compiled
def premiums_from_prices(costs: CostTable, state: State, menu: Menu, r: int) -> None:
    """Make a price point of the markets' whole prices, in PREMIUM. Request r names them all."""
    work, load = state.work, state.rows[LOAD_ROW]
    gradient(costs, load, menu, r, work[GRADIENT])
    for k in range(len(costs.terms)):
        work[POINT, k], work[SLOPE, k] = load[k], 1.0
        work[PREMIUM, k], work[RISE, k] = _above(work[PREMIUM, k], work[GRADIENT, k]), 0.0

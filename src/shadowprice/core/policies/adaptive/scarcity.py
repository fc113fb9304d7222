"""Balance under limits: a scarce resource gets a premium, which keeps it for the jobs that need it.

A job would pay up to what its next best option costs more. One that has no other option would pay
far more than any that has. These offers make the markets' curves, and a limit's price is the least
that keeps the demand to come within it.

Prices under a steep cost span many orders of magnitude, and a norm's are rescaled for each request.
So the curves hold their roots, which are in units of load.
"""

import math

from shadowprice.core.cost_table import CostTable, raised
from shadowprice.core.jit import compiled
from shadowprice.core.menu import PREMIUM, RISE, Menu, State
from shadowprice.core.policies.adaptive import market as markets
from shadowprice.core.policies.adaptive import offers
from shadowprice.core.policies.adaptive.offers import Scale, Surpluses
from shadowprice.core.policies.adaptive.state import market_of, tally_of
from shadowprice.core.pricing import payment, premium

# The root of what a declined job costs, as a multiple of that of the dearest option so far.
_DECLINING = 100.0
# The worth of placing a job that costs nothing anywhere, and the highest premium.
_LEAST_WORTH, _MOST_PREMIUM = 1e-100, 1e200


@compiled
def scale_of(costs: CostTable, unit: float) -> Scale:
    """From a price to its root. `unit` is that by which a norm's price point was rescaled."""
    degree = max(costs.growth - 1, 1.0)
    return Scale(raised(unit, (costs.growth - 1) / degree), 1 / degree, 1.0)


@compiled
def _premium(root: float, scale: Scale) -> float:
    return min(raised(root / scale.factor, 1 / scale.power), _MOST_PREMIUM) if root > 0 else 0.0


@compiled
def set_premiums(costs: CostTable, state: State, menu: Menu, r: int, scale: Scale) -> bool:
    """Returns whether any of request r's terms has one."""
    any_premium = False
    for load in menu.loads[menu.requests[r].first_load : menu.requests[r].end_load]:
        k = load.term
        market = market_of(state, k)
        root = market.price + market.slope * load.amount / 2 if costs.terms[k].has_market else 0.0
        if load.amount > 0:
            state.work[PREMIUM, k], state.work[RISE, k] = _premium(root, scale), 0.0
            any_premium |= root > 0
    return any_premium


@compiled
def quote_premiums(costs: CostTable, state: State, scale: Scale, closed: bool) -> None:
    """Every term's premium, solved afresh. The markets stay as they are."""
    lift = markets.look_ahead(costs, state)
    for k in range(len(costs.terms)):
        state.work[PREMIUM, k] = _premium(markets.price_now(costs, state, k, lift, closed), scale)


@compiled
def note_job(costs: CostTable, state: State, menu: Menu, r: int, scale: Scale) -> None:
    """Add job r to the curves."""
    stats, dearest = tally_of(state), _LEAST_WORTH
    for j in range(menu.requests[r].first, menu.requests[r].end):
        paid = payment(costs, state.work, menu, j, 1.0)
        dearest = max(dearest, paid)
        menu.options[j].share = -paid
        menu.options[j].price = paid + premium(state.work, menu, j, 0.0)
    if dearest < math.inf:
        stats.dearest = max(stats.dearest, scale.factor * raised(dearest, scale.power))
    declining = -_premium(_DECLINING * stats.dearest, scale)
    surpluses = Surpluses(declining, math.inf, declining)
    best = offers.best_option(state, menu, r)
    if best >= 0:
        surplus = offers.surplus_of(state, menu, best)
        tied = surplus * raised(1 + offers.tie_width(costs, state, menu, best), 1 / scale.power)
        surpluses = Surpluses(surplus, tied, declining)
    offers.note(costs, state, menu, r, surpluses, state.work[PREMIUM], scale)

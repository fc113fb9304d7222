"""A lower bound on the cost of placing an epoch's jobs.

For any fixed prices y, `optimum >= sum of min <y, option> - conjugate(y)`. A few price vectors are
frozen, each with its running sum. At 32, 64, 128... requests the oldest gives way to the policy's
own. New prices that are at least c times older ones inherit c times their sum. One more vector is
chosen only when the bound is asked for (see `thresholds`).
"""

import math

import numpy as np

from shadowprice.core.bounds import thresholds
from shadowprice.core.bounds.thresholds import VECTORS, thresholds_of
from shadowprice.core.cost_table import CostTable, conjugate, dual, norm, term_price
from shadowprice.core.costs import Cost, NormCost
from shadowprice.core.fields import NamedCounts
from shadowprice.core.jit import Array, compiled, kernel
from shadowprice.core.menu import GRADIENT, LOAD_ROW, PROBE, PROOF, REQUESTS, Menu, State
from shadowprice.core.respond import LIMIT_TOLERANCE

# The first rows of `State.proof` are frozen price vectors. The first holds the prices at no load,
# the second those at an even load, and the rest are replaced in rotation.
_IDLE, _EVEN, _FIRST_ROTATING = range(3)
_ROTATING = VECTORS - _FIRST_ROTATING
# For each vector y, the sum of `min <y, option>` over the jobs placed.
sums_of = NamedCounts(np.dtype([("least_paid", "f8", VECTORS)]), first=PROOF)

_FIRST_FREEZE = 32
_ABOUT_FULL = 0.9
# The multiples of the estimated best scale at which a vector is tried.
_SCALES = np.exp(np.linspace(-1, 1, 17))


@compiled
def note(state: State, menu: Menu, r: int) -> None:
    """If job r was placed, add the least that it could pay at each frozen vector."""
    request = menu.requests[r]
    options = menu.options[request.first : request.end]
    placed = False
    for option in options:
        placed |= option.share > 0
    if not placed:
        return
    least_paid = sums_of(state).least_paid
    for row in range(VECTORS):
        prices = state.proof[row]
        least = math.inf
        for j in range(request.first, request.end):
            option = menu.options[j]
            price = 0.0
            for e in range(option.first, option.end):
                price += prices[menu.loads[e].term] * menu.loads[e].amount
            option.blend = price
            least = min(least, price)
        if request.max_share > 0:
            least = _cheapest_split(options, request.max_share)
        least_paid[row] += least
    thresholds.note(state, menu, r)


@compiled
def _cheapest_split(options: Array, cap: float) -> float:
    """The least that a split job can pay. The options' prices are in `blend`, and are lost."""
    total, left = 0.0, 1.0
    for _ in range(len(options)):
        best = 0
        for j in range(1, len(options)):
            if options[j].blend < options[best].blend:
                best = j
        total += min(cap, left) * options[best].blend
        options[best].blend = math.inf
        left -= cap
        if left <= 0:
            break
    return total


def first_prices(cost: Cost) -> Array:
    """`State.proof` at the start of an epoch."""
    proof, units = np.zeros((thresholds_of.end, len(cost.terms))), cost.terms["unit"]
    if isinstance(cost, NormCost):
        proof[_EVEN] = 1 / cost.terms["capacity"]
    else:
        proof[_IDLE], proof[_EVEN] = cost.term_prices(0 * units), cost.term_prices(units)
    proof[thresholds_of.row("reference")] = proof[_EVEN]
    return proof


def next_freeze(requests: int) -> int:
    """The first count above `requests` at which prices are to be frozen."""
    return max(_FIRST_FREEZE, 1 << requests.bit_length())


@kernel
def freeze(state: State, prices: Array) -> None:
    """Replace the oldest rotating vector by `prices`, unless they have overflowed."""
    for price in prices:
        if not math.isfinite(price):
            return
    least_paid = sums_of(state).least_paid
    inherited = 0.0
    for row in range(VECTORS):
        ratio = math.inf
        for k in range(len(prices)):
            if state.proof[row, k] > 0:
                ratio = min(ratio, prices[k] / state.proof[row, k])
        if math.isfinite(ratio):
            inherited = max(inherited, ratio * least_paid[row])
    doublings = math.frexp(state.counts[REQUESTS])[1]
    row = _FIRST_ROTATING + doublings % _ROTATING
    least_paid[row] = inherited
    for k in range(len(prices)):
        state.proof[row, k] = prices[k]
    thresholds.rebase(state, prices)


@kernel
def bound(costs: CostTable, state: State, homogeneous: bool) -> float:
    """The best bound that any vector gives. NaN for a custom cost that has no conjugate."""
    if costs.callback and math.isnan(conjugate(costs, state.proof[_IDLE])):
        return math.nan
    least_paid = sums_of(state).least_paid
    found: float = least_paid[_IDLE]
    prices = state.work[GRADIENT]
    any_full = False
    for k in range(len(prices)):
        any_full |= state.rows[LOAD_ROW, k] >= _ABOUT_FULL * costs.terms[k].limit
    for row in range(_IDLE + 1, VECTORS):
        found = _higher(found, _at(costs, state, state.proof[row], least_paid[row], homogeneous))
        if any_full and not costs.callback:
            paid = least_paid[row] - _take_off_rent(costs, state, state.proof[row], prices)
            found = _higher(found, _at(costs, state, prices, paid, homogeneous))
    if state.counts[REQUESTS] >= _FIRST_FREEZE and not costs.callback:
        paid = thresholds.best_prices(costs, state, prices)
        found = _higher(found, _at(costs, state, prices, paid, homogeneous))
    return found


@compiled
def _take_off_rent(costs: CostTable, state: State, frozen: Array, prices: Array) -> float:
    """Set `prices` to the frozen ones, less the premiums of the terms that are about full.

    Returns the most that loads within the limits can pay in those premiums.
    """
    marginal, height = thresholds.stand_in(costs, state)
    at_frozen = at_cost = 0.0
    for k in range(len(prices)):
        load = state.rows[LOAD_ROW, k]
        prices[k] = term_price(marginal, k, load / height)
        if load < _ABOUT_FULL * costs.terms[k].limit:
            at_frozen += load * frozen[k]
            at_cost += load * prices[k]
    rent = 0.0
    for k in range(len(prices)):
        limit, without_premium = costs.terms[k].limit, prices[k] * (at_frozen / at_cost)
        prices[k] = frozen[k]
        if state.rows[LOAD_ROW, k] >= _ABOUT_FULL * limit and without_premium < frozen[k]:
            rent += (frozen[k] - without_premium) * limit * (1 + 2 * LIMIT_TOLERANCE)
            prices[k] = without_premium
    return rent


@compiled
def _at(costs: CostTable, state: State, prices: Array, paid: float, homogeneous: bool) -> float:
    """The bound from prices at which the jobs pay at least `paid`. They may be scaled."""
    if not 0 < paid < math.inf:
        return 0.0
    if costs.norm:
        # Scaled until its dual norm is 1, a vector's conjugate is 0.
        scaled = state.work[PROBE]
        for k in range(len(scaled)):
            scaled[k] = prices[k] * costs.terms[k].capacity if prices[k] > 0 else 0.0
        return paid / norm(scaled, dual(costs.growth))
    # For a single power the best scale has a closed form.
    unscaled, idle_paid = conjugate(costs, prices), sums_of(state).least_paid[_IDLE]
    best: float = ((paid - idle_paid) / unscaled * (1 - 1 / costs.growth)) ** (costs.growth - 1)
    if homogeneous:
        return best * paid / costs.growth
    found = _higher(0.0, paid - unscaled)
    if 0 < best < math.inf:
        for factor in _SCALES:
            found = _higher(found, _scaled(costs, state, prices, paid, best * factor))
    return found


@compiled
def _scaled(costs: CostTable, state: State, prices: Array, paid: float, scale: float) -> float:
    """The bound at `scale` times the prices. Below 1, the idle prices make up the rest."""
    mixed, rest = state.work[PROBE], max(1 - scale, 0.0)
    for k in range(len(mixed)):
        mixed[k] = scale * prices[k] + rest * state.proof[_IDLE, k]
    return float(scale * paid + rest * sums_of(state).least_paid[_IDLE] - conjugate(costs, mixed))


@compiled
def _higher(found: float, other: float) -> float:
    """The higher of the two, unless `other` is not finite."""
    return other if found < other < math.inf else found

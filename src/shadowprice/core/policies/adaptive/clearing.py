"""The price at which the demand to come meets a term's cost and its limit.

In hindsight, one more unit under a limit is worth the least value that is served. So its price is
the integral, over values, of the chance that the demand above that value will not fit. Where
scarcity is out of the question that is 0, and it is never above the best bid.
"""

import math
from typing import NamedTuple

from shadowprice.core.cost_table import raised
from shadowprice.core.fields import Record
from shadowprice.core.jit import Array, compiled
from shadowprice.core.menu import MIX, SPANS
from shadowprice.core.policies.adaptive import curve as curves

# What a span's own mix of values needs of offers, to count as much as that of all spans.
_PRIOR_OFFERS = 10.0
# A cost is met in two futures, which lie so many standard deviations from the mean.
_DEVIATION = 1.0
# Demand has Epanechnikov's bell, which ends so many standard deviations from its mean.
_WIDTH = math.sqrt(5)


class Demand(NamedTuple):
    """The demand that is to come for term `k`. MIX says how much of each span of its curve."""

    k: int
    # The variance of a load x of it is `x * (lumpiness + x * doubt^2)`.
    lumpiness: float
    doubt: float
    # Values will be so many times the curve's.
    lift: float


class Cost(NamedTuple):
    """A term's marginal cost at the load z is `flat + steep * (z / scale)^power`."""

    flat: float
    steep: float
    scale: float
    power: float


@compiled
def marginal_cost(cost: Cost, load: float) -> float:
    if cost.steep == 0:
        return cost.flat
    return cost.flat + cost.steep * raised(load / cost.scale, cost.power)


@compiled
def weigh_spans(curve: Record, work: Array, k: int, offers: float, factor: float) -> None:
    """Turn the load to come in MIX, times `factor`, into multiples of the curve's masses."""
    whole, borrowed = curves.whole_of(curve), 0.0
    if not whole > 0:
        return
    prior = _PRIOR_OFFERS * whole / max(offers, 1.0)
    for span in range(SPANS):
        work[MIX + span, k] *= factor / (curve.wholes[span] + prior)
        borrowed += work[MIX + span, k] * prior / whole
    for span in range(SPANS):
        work[MIX + span, k] += borrowed


@compiled
def _point(
    curve: Record, work: Array, demand: Demand, i: int, ceiling: float
) -> tuple[float, float, float]:
    """The highest and the lowest value of point i's offers to come, and their load."""
    load = 0.0
    for span in range(SPANS):
        load += work[MIX + span, demand.k] * curve.by_span[i, span]
    value, reach = curve.values[i], curves.reach_of(curve, i)
    below = reach
    if i + 1 < curve.size and reach:
        # Neighbours that would overlap share the gap between them.
        gap = value - curve.values[i + 1]
        below *= min(gap / (reach + curves.reach_of(curve, i + 1)), 1.0)
    high = min(min(value + reach, curve.top) * demand.lift, ceiling)
    return high, min((value - below) * demand.lift, high), load


@compiled
def meet_cost(
    curve: Record, work: Array, demand: Demand, cost: Cost, load: float
) -> tuple[float, float]:
    """The marginal cost if all that is worth it is served from this load on, and the final load.

    They are means over two futures: one with more demand than expected, and one with less.
    """
    if not cost.steep:
        return cost.flat, load
    low, low_final = _crossing(curve, work, demand, cost, load, -_DEVIATION)
    high, high_final = _crossing(curve, work, demand, cost, load, _DEVIATION)
    return (low + high) / 2, (low_final + high_final) / 2


@compiled
def _crossing(
    curve: Record, work: Array, demand: Demand, cost: Cost, load: float, deviation: float
) -> tuple[float, float]:
    price, final, above, low = marginal_cost(cost, load), load, 0.0, math.inf
    for i in range(int(curve.size)):
        high, low, more = _point(curve, work, demand, i, low)
        if price >= high:
            break
        above += more
        next_final = max(load + _deviated(demand, above, deviation), final)
        after = marginal_cost(cost, next_final)
        if after > low:
            way = (high - price) / (high - price + after - low)
            return high + way * (low - high), final + way * (next_final - final)
        price, final = after, next_final
    return price, final


@compiled
def _deviated(demand: Demand, mean: float, deviation: float) -> float:
    """So many standard deviations from this mean, about as for a log-normal."""
    if not mean > 0:
        return 0.0
    variance = min(demand.lumpiness / mean + demand.doubt * demand.doubt, 1e6)
    half = deviation * math.sqrt(variance) / 2
    root = math.sqrt(1 + half * half) + half
    return mean * root * root / (1 + variance)


@compiled
def scarcity(curve: Record, work: Array, demand: Demand, room: float, floor: float) -> float:
    """What one more unit of room is worth, beyond the `floor` at which its cost clears."""
    worth = above = chance = 0.0
    last = math.inf
    for i in range(int(curve.size)):
        high, low, more = _point(curve, work, demand, i, last)
        if chance:
            worth += chance * (last - max(high, floor))
        if high <= floor:
            return worth
        if low < floor:
            low, more = floor, more * (high - floor) / (high - low)
        before = (above - room) / _spread(demand, above + more / 4)
        above += more
        after = (above - room) / _spread(demand, above)
        worth += (high - low) * _mean_chance(before, after)
        last, chance = low, _chance(after)
    return worth + chance * (last - floor) if chance else worth


@compiled
def _spread(demand: Demand, load: float) -> float:
    variance = load * (demand.lumpiness + load * demand.doubt * demand.doubt)
    return _WIDTH * math.sqrt(variance) + 1e-100


@compiled
def _chance(excess: float) -> float:
    """That demand passes the room, if its mean does so by this share of its spread."""
    u = min(max(excess, -1.0), 1.0)
    return 0.5 + u * (0.75 - 0.25 * u * u)


@compiled
def _mean_chance(low: float, high: float) -> float:
    if abs(high - low) < 1e-6 or min(low, high) >= 1 or max(low, high) <= -1:
        return _chance(low)
    return min(max((_chance_integral(high) - _chance_integral(low)) / (high - low), 0.0), 1.0)


@compiled
def _chance_integral(excess: float) -> float:
    u = min(max(excess, -1.0), 1.0)
    return 3 / 16 + u * (0.5 + u * (0.375 - u * u / 16)) + max(excess - 1, 0.0)


@compiled
def blocking(
    curve: Record, work: Array, demand: Demand, limit: float, room: float, floor: float
) -> float:
    """`scarcity` where jobs finish. The demand is what would be running if all were served.

    The chance is that a job of the size `lumpiness` will be turned away for want of this room.
    """
    worth = above = chance = 0.0
    last, size = math.inf, demand.lumpiness
    for i in range(int(curve.size)):
        high, low, more = _point(curve, work, demand, i, last)
        if chance:
            worth += chance * (last - max(high, floor))
        if high <= floor:
            return worth
        last, above = max(low, floor), above + more
        after = overflow(above / size, limit / size, room / size)
        worth += (high - last) * (chance + after) / 2
        chance = after
    return worth + chance * (last - floor) if chance else worth


@compiled
def overflow(offered: float, servers: float, free: float) -> float:
    """How many more calls an Erlang loss system loses, if one more of its servers is taken now.

    With Erlang's B, that is `B(servers) / B(busy)`. Each free server multiplies it by a ratio,
    `B(n) / B(n - 1)`. That is taken halfway, with a smooth estimate of what n - 1 servers lose.
    """
    if not (offered > 0 and free > 0):
        return 1.0 if offered > 0 else 0.0
    middle = max(servers - (free - 1) / 2, 1.0)
    excess = offered - (middle - 1)
    lost = (excess + math.sqrt(excess * excess + 8 / math.pi * min(offered, middle - 1))) / 2
    return float((offered / (middle + lost)) ** free)

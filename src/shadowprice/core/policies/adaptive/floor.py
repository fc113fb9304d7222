"""Welfare's guard: it keeps the profit above a share of a running proof of the optimum.

A shadow runs `posted` on a load w that is never below the real one. With `K(w) = psi(r w) / r -
psi(w)`, its surplus and K(w) bound the optimum. The guard keeps

    slack = profit - the sum of the requests' charges - f K(w)

at or above 0, where f rises with `robustness`. The shadow's own play always does. If the learned
answer would not, it is moved toward the shadow's. `docs/policies.md` has the proof.
"""

from shadowprice.core.cost_table import ASK_VALUE, CostTable, raised, term_value
from shadowprice.core.intrinsics import call_address
from shadowprice.core.jit import Array, compiled, kernel
from shadowprice.core.menu import (
    GUARDED,
    LOAD_ROW,
    POINT,
    PREMIUM,
    PROBE,
    RISE,
    SLOPE,
    SPARE,
    Menu,
    State,
    add_load,
)
from shadowprice.core.policies import posted
from shadowprice.core.policies.adaptive.state import market_of, tally_of, welfare_loads_of
from shadowprice.core.pricing import asking_price, premium
from shadowprice.core.respond import serve, set_headroom


@compiled
def strength(costs: CostTable, state: State) -> float:
    """f, the share of `posted`'s guarantee that is kept. A cost with no curve needs no guard."""
    return float(state.robustness ** (1 / 3)) if costs.growth > 1 else 0.0


@compiled
def share_of_optimum(costs: CostTable, f: float) -> float:
    """The floor itself."""
    return float(f * costs.growth ** (-costs.growth / (costs.growth - 1))) if f else 0.0


@kernel
def set_price_point(costs: CostTable, state: State, menu: Menu, r: int) -> CostTable:
    """The shadow's prices, for an oracle."""
    posted_load = welfare_loads_of(state).posted
    for k in range(len(costs.terms)):
        state.work[SLOPE, k] = costs.terms[k].stretch
        state.work[POINT, k] = costs.terms[k].stretch * max(posted_load[k], state.rows[LOAD_ROW, k])
    return costs


@compiled
def run_shadow(costs: CostTable, state: State, menu: Menu, r: int, f: float, floor: float) -> None:
    """Leave the shadow's play in `blend`, and charge the slack for it."""
    request, work = menu.requests[r], state.work
    w = welfare_loads_of(state).posted
    for e in range(request.first_load, request.end_load):
        k = menu.loads[e].term
        # The slack paid for this when the real load passed w.
        w[k] = max(w[k], state.rows[LOAD_ROW, k])
        # The shadow pays for limits too.
        work[PREMIUM, k], work[RISE, k] = market_of(state, k).premium, 0.0
    posted.set_price_point_at(costs, work, menu, r, w)
    set_headroom(costs, state, menu, r, True)
    serve(costs, work, menu, r)

    value = left = 0.0
    for j in range(request.first, request.end):
        option = menu.options[j]
        option.blend = option.share
        if option.share > 0:
            value += option.share * (option.value - premium(work, menu, j, 0.0))
    if value > 0:
        # The surplus that any option has left, at the prices after the play.
        for j in range(request.first, request.end):
            left = max(left, menu.options[j].value - asking_price(costs, work, menu, j, 0.0))
        cost, potential = _rises(costs, state, menu, r, w, w, 1.0)
        surplus = max(value - cost - potential, 0.0)
        charge = min(floor * left * (request.max_share or 1.0), surplus)
        tally_of(state).slack -= charge + f * potential
        add_load(menu, r, w, 1.0)


@compiled
def hold(costs: CostTable, state: State, menu: Menu, r: int, f: float) -> None:
    """Move request r's shares toward the shadow's, just far enough to keep the slack."""
    stats = tally_of(state)
    slack = stats.slack + _earned(costs, state, menu, r, f, 0.0)
    if not slack >= 0:
        slack = _overrule(costs, state, menu, r, f, slack)
    stats.slack = slack if slack > 0 else 0.0


@compiled
def _overrule(
    costs: CostTable, state: State, menu: Menu, r: int, f: float, learned: float
) -> float:
    """`learned` is the slack after the learned answer. Returns that after the new one."""
    before = tally_of(state).slack
    slack: float = before + _earned(costs, state, menu, r, f, 1.0)
    if slack <= learned:
        return learned
    way = 1.0
    if _may_mix(menu, r) and slack > 0:
        # The slack is concave along the way, so it is not negative where its chord is 0.
        chord = min(learned / (learned - slack) * (1 + 1e-9), 1.0)
        between = before + _earned(costs, state, menu, r, f, chord)
        if between >= 0:
            way, slack = chord, between
    state.counts[GUARDED] += 1
    for option in menu.options[menu.requests[r].first : menu.requests[r].end]:
        option.share = _mixed(option.share, option.blend, way)
    return slack


@compiled
def _may_mix(menu: Menu, r: int) -> bool:
    """Whether every mixture of the two answers is an answer that request r allows."""
    request = menu.requests[r]
    taken = 0
    for option in menu.options[request.first : request.end]:
        if option.share > 0 or option.blend > 0:
            taken += 1
    return not request.whole and (taken <= 1 or request.max_share > 0)


@compiled
def _mixed(learned: float, shadow: float, way: float) -> float:
    return shadow if way == 1 else learned + way * (shadow - learned)


@compiled
def _earned(costs: CostTable, state: State, menu: Menu, r: int, f: float, way: float) -> float:
    """What a mixture adds to the slack: its profit, less f times any rise in K that it forces."""
    value, served = 0.0, False
    for option in menu.options[menu.requests[r].first : menu.requests[r].end]:
        share = _mixed(option.share, option.blend, way)
        value += share * option.value
        served |= share > 0
    if not served:
        return 0.0
    load = state.rows[LOAD_ROW]
    cost, potential = _rises(costs, state, menu, r, load, welfare_loads_of(state).posted, way)
    return value - cost - f * potential


@compiled
def _rises(
    costs: CostTable, state: State, menu: Menu, r: int, load: Array, w: Array, way: float
) -> tuple[float, float]:
    """Add a mixture to `load`. Returns the rise in its cost, and in K if w is raised to it."""
    request, after = menu.requests[r], state.work[SPARE]
    for e in range(request.first_load, request.end_load):
        after[menu.loads[e].term] = load[menu.loads[e].term]
    for option in menu.options[request.first : request.end]:
        share = _mixed(option.share, option.blend, way)
        for e in range(option.first, option.end):
            after[menu.loads[e].term] += share * menu.loads[e].amount
    if costs.callback:
        return _custom_rises(costs, state.work, load, w)
    cost = potential = 0.0
    for e in range(request.first_load, request.end_load):
        k = menu.loads[e].term
        if after[k] > load[k]:
            cost += term_value(costs, k, after[k]) - term_value(costs, k, load[k])
            if after[k] > w[k]:
                potential += _potential(costs, k, after[k]) - _potential(costs, k, w[k])
            # Several options may name the term.
            after[k] = load[k]
    return cost, potential


@compiled
def _potential(costs: CostTable, k: int, z: float) -> float:
    """Term k's part of K. Its linear part cancels."""
    term = costs.terms[k]
    return float((term.power - 1) * raised(z / term.unit, term.power)) if term.unit > 0 else 0.0


@compiled
def _custom_rises(costs: CostTable, work: Array, load: Array, w: Array) -> tuple[float, float]:
    after = work[SPARE]
    cost = _custom_cost(costs, work, after, 1.0) - _custom_cost(costs, work, load, 1.0)
    for k in range(len(after)):
        after[k] = max(after[k], w[k])
    r = costs.terms[0].stretch
    posted_rise = _custom_cost(costs, work, after, r) - _custom_cost(costs, work, w, r)
    true_rise = _custom_cost(costs, work, after, 1.0) - _custom_cost(costs, work, w, 1.0)
    return cost, posted_rise / r - true_rise


@compiled
def _custom_cost(costs: CostTable, work: Array, load: Array, scale: float) -> float:
    for k in range(len(load)):
        work[PROBE, k] = scale * load[k]
    return call_address(costs.callback, work[PROBE].ctypes.data, ASK_VALUE)

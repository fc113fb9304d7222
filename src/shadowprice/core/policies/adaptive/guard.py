"""Balance's guard: it keeps the cost within a constant of that of `ssftrl`, which runs as a shadow.

The learned answer stands if the guard's inequality still holds after it; if not, the shadow's
answer is used. `docs/policies.md` has the inequality and its proof.
"""

import math

from shadowprice.core.cost_table import CostTable
from shadowprice.core.jit import Array, compiled
from shadowprice.core.menu import GUARDED, POINT, SLOPE, Menu, State, add_load
from shadowprice.core.policies import ssftrl
from shadowprice.core.policies.adaptive.state import balance_loads_of, tally_of
from shadowprice.core.pricing import payment
from shadowprice.core.respond import fitting_share, set_headroom, take


@compiled
def _guarded_costs(costs: CostTable) -> CostTable:
    """The cost in the balance inequality: the paper's, but no steeper than the user's."""
    paper = ssftrl.paper_costs(costs)
    return CostTable(
        paper.terms, paper.resources, min(paper.growth, costs.growth), paper.norm, paper.callback
    )


@compiled
def _rise(costs: CostTable, work: Array, menu: Menu, r: int, load: Array) -> float:
    """What request r's shares add to the cost of `load`."""
    request = menu.requests[r]
    for e in range(request.first_load, request.end_load):
        k = menu.loads[e].term
        work[POINT, k], work[SLOPE, k] = load[k], 1.0
    total = 0.0
    for j in range(request.first, request.end):
        option = menu.options[j]
        if option.share > 0:
            total += payment(costs, work, menu, j, option.share)
            for e in range(option.first, option.end):
                work[POINT, menu.loads[e].term] += option.share * menu.loads[e].amount
    return total


@compiled
def run_shadow(costs: CostTable, state: State, menu: Menu, r: int) -> float:
    """Leave the shadow's play in `blend`, and return its cost."""
    ssftrl.algorithm_1(costs, state, menu, r, False)
    load = balance_loads_of(state).shadow
    cost = _rise(_guarded_costs(costs), state.work, menu, r, load)
    add_load(menu, r, load, 1.0)
    for option in menu.options[menu.requests[r].first : menu.requests[r].end]:
        option.blend = option.share
    return cost


@compiled
def discount(costs: CostTable, state: State) -> float:
    """`1 / k^p`, with `k = 1 / sqrt(robustness)`."""
    return float(math.sqrt(state.robustness) ** _guarded_costs(costs).growth)


@compiled
def hold(
    costs: CostTable, state: State, menu: Menu, r: int, shadow_cost: float, discount: float
) -> None:
    """Hold `discount * cost(own) <= cost(shadow)`."""
    if state.robustness == 0:
        return
    guarded = _guarded_costs(costs)
    own = balance_loads_of(state).own
    stats = tally_of(state)
    # The slack is kept in the shadow's terms, where it cannot overflow.
    stats.slack += shadow_cost
    spent = _rise(guarded, state.work, menu, r, own) * discount
    if spent > stats.slack and _shadow_fits(costs, state, menu, r):
        state.counts[GUARDED] += 1
        for option in menu.options[menu.requests[r].first : menu.requests[r].end]:
            option.share = option.blend
    else:
        stats.slack -= spent
        add_load(menu, r, own, 1.0)


@compiled
def _shadow_fits(costs: CostTable, state: State, menu: Menu, r: int) -> bool:
    """Whether the play in `blend` is within the hard limits. The shares stay as they are."""
    set_headroom(costs, state, menu, r, True)
    for j in range(menu.requests[r].first, menu.requests[r].end):
        option = menu.options[j]
        if fitting_share(state.work, menu, j, option.blend) < option.blend:
            return False
        share = option.share
        take(state.work, menu, j, option.blend)
        option.share = share
    return True

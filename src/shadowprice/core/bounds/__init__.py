"""The live bound: a proven limit on the best objective in hindsight, in constant memory.

The bounds for balance and for welfare both rest on weak duality, and hold whatever the policy
did. `docs/policies.md` has the proofs.
"""

import math

import numpy as np

from shadowprice.core.bounds import balance, welfare
from shadowprice.core.cost_table import CostTable
from shadowprice.core.costs import Cost
from shadowprice.core.jit import Array, compiled, typed_once
from shadowprice.core.menu import UNPROVEN, Menu, State

# Rounding in a long sum is far less than this share of it.
_MARGIN = 1e-9


def first_proof(cost: Cost, is_welfare: bool, steady: bool) -> Array:
    """`State.proof` at the start of an epoch. Where jobs finish there is no bound."""
    if steady:
        return np.zeros((0, 0))
    if not is_welfare:
        return balance.first_prices(cost)
    return np.zeros((len(cost.terms), welfare.histogram_of.width))


@compiled
def note(costs: CostTable, state: State, menu: Menu, r: int) -> None:
    """Take in request r, once its shares are set and before its load is added."""
    if state.steady:
        return
    if state.welfare:
        welfare.note(costs, state, menu, r)
    else:
        balance.note(state, menu, r)


def bound(cost: Cost, costs: CostTable, state: State) -> float | None:
    if state.counts[UNPROVEN] or state.steady:
        return None
    if state.welfare:
        found = typed_once(welfare.bound)(costs, state)
    else:
        found = typed_once(balance.bound)(costs, state, cost.homogeneous)
    cost.raise_failure()
    if not math.isfinite(found):
        return None
    return found * (1 + _MARGIN if state.welfare else 1 - _MARGIN)

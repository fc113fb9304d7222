"""Prices from a forecast of the rest of the epoch, under a guard that has a worst-case guarantee.

For welfare each term solves its own dual, which prices its cost and its limit alike (`market`,
`bids`), and the profit is kept above a share of the optimum (`floor`). For balance, prices are
ss-FTRL's with the shift and scale learned (`forecast`), plus those of the limits (`scarcity`), and
the cost is kept within a constant of the paper's (`guard`). Jobs that finish have their own rules
(`steady`).

Bids of 20 and 100 come in turn. With the cost u^2, the best plan serves just the 50 high ones, for
a profit of 2500. `greedy` sells to the early low ones too:

>>> from shadowprice import Allocator, load_config
>>> config = {"problem": "welfare", "policy": "adaptive", "horizon": 100,
...           "cost": {"kind": "power", "p": 2}, "resources": {"cpu": {"max_load": 1}}}
>>> for policy in ("adaptive", "greedy", "ssftrl"):
...     allocator = Allocator(load_config(config, policy=policy))
...     for value in [20, 100] * 50:
...         _ = allocator.decide({"value": value, "load": {"cpu": 1}})
...     print(policy, round(allocator.summary().objective))
adaptive 2420
greedy 2100
ssftrl 85

Source: our own, on top of `ssftrl` and `posted`. `docs/policies.md` has the guarantees and proofs.

Weakness: the guarantee is only a share of its shadow's, so a stream that is built against the
forecast can hold it well below `posted`.
"""

from shadowprice.core import bounds
from shadowprice.core.cost_table import CostTable
from shadowprice.core.jit import compiled, kernel, long_kernel
from shadowprice.core.menu import CLOSED, Menu, State, show_one_part, show_whole
from shadowprice.core.outcomes import add_answer
from shadowprice.core.policies import greedy, ssftrl
from shadowprice.core.policies.adaptive import (
    bids,
    floor,
    forecast,
    guard,
    levels,
    market,
    memory,
    scarcity,
)
from shadowprice.core.policies.adaptive.state import (
    MARKET_WIDTH,
    balance_loads_of,
    levels_of,
    placed_of,
    welfare_loads_of,
)
from shadowprice.core.policies.base import Policy
from shadowprice.core.respond import serve, set_headroom


@long_kernel
def _welfare(costs: CostTable, state: State, menu: Menu, first: int, end: int) -> None:
    strength = floor.strength(costs, state)
    share = floor.share_of_optimum(costs, strength)
    for r in range(first, end):
        memory.note_request(state, menu, r)
        levels.note_bid(costs, state, menu, r)
        parts = show_one_part(menu, r)
        for _ in range(bids.bids_in(menu, r, parts)):
            market.update_prices(costs, state, menu, r)
        if strength:
            show_whole(menu, r, parts)
            floor.run_shadow(costs, state, menu, r, strength, share)
            show_one_part(menu, r)
        set_headroom(costs, state, menu, r, True)
        for _ in range(bids.bids_in(menu, r, parts)):
            bids.note_bid(costs, state, menu, r, 1.0)
        bids.set_price_point(costs, state, menu, r)
        show_whole(menu, r, parts)
        serve(costs, state.work, menu, r)
        if strength:
            floor.hold(costs, state, menu, r, strength)
        bounds.welfare.note(costs, state, menu, r)
        add_answer(costs, state, menu, r)


@long_kernel
def _balance(costs: CostTable, state: State, menu: Menu, first: int, end: int) -> None:
    learned = forecast.learned_costs(costs, state)
    discount = guard.discount(costs, state)
    for r in range(first, end):
        memory.note_request(state, menu, r)
        shadow_cost = guard.run_shadow(costs, state, menu, r)
        forecast.set_price_point(learned, state, menu, r)
        set_headroom(costs, state, menu, r, True)
        greedy.place_by_rise(learned, state.work, menu, r)
        guard.hold(costs, state, menu, r, shadow_cost, discount)
        bounds.balance.note(state, menu, r)
        add_answer(costs, state, menu, r)
        forecast.note_answer(costs, state, menu, r)


@long_kernel
def _limited_balance(costs: CostTable, state: State, menu: Menu, first: int, end: int) -> None:
    learned = forecast.learned_costs(costs, state)
    discount = guard.discount(costs, state)
    for r in range(first, end):
        memory.note_request(state, menu, r)
        shadow_cost = guard.run_shadow(costs, state, menu, r)
        market.update_prices(costs, state, menu, r)
        unit = _set_forecast(learned, state, menu, r)
        scale = scarcity.scale_of(learned, unit)
        scarce = scarcity.set_premiums(learned, state, menu, r, scale)
        set_headroom(costs, state, menu, r, True)
        scarcity.note_job(learned, state, menu, r, scale)
        greedy.place_rescaled(learned, state.work, menu, r, unit)
        # The shadow knows no limits, so it has no say where one has a price.
        if not scarce:
            guard.hold(costs, state, menu, r, shadow_cost, discount)
        bounds.balance.note(state, menu, r)
        add_answer(costs, state, menu, r)
        forecast.note_answer(costs, state, menu, r)


@compiled
def _set_forecast(learned: CostTable, state: State, menu: Menu, r: int) -> float:
    """Returns the unit by which a norm's price point is rescaled."""
    forecast.set_price_point(learned, state, menu, r)
    return greedy.rescale_price_point(learned, state.work, menu, r) if learned.norm else 1.0


@kernel
def _balance_prices(costs: CostTable, state: State, menu: Menu, r: int) -> CostTable:
    learned = forecast.learned_costs(costs, state)
    _set_forecast(learned, state, menu, r)
    return learned


@kernel
def _limited_balance_prices(costs: CostTable, state: State, menu: Menu, r: int) -> CostTable:
    learned = forecast.learned_costs(costs, state)
    unit = _set_forecast(learned, state, menu, r)
    closed = menu.requests[r].days == CLOSED
    scarcity.quote_premiums(learned, state, scarcity.scale_of(learned, unit), closed)
    return learned


WELFARE = Policy(
    decide=_welfare,
    price_points=(bids.quote_prices, floor.set_price_point),
    rows=welfare_loads_of.end,
    counts=levels_of.end,
    learned=MARKET_WIDTH,
    learn=(memory.learn,),
    shadows=(welfare_loads_of.row("posted"),),
    recount=(memory.resume,),
)
BALANCE = Policy(
    decide=_balance,
    price_points=(_balance_prices, ssftrl.set_price_point),
    rows=balance_loads_of.end,
    counts=levels_of.end,
    learned=placed_of.width,
    learn=(memory.learn,),
    shadows=ssftrl.POLICY.shadows,
    recount=(forecast.recount, memory.resume),
)
LIMITED_BALANCE = BALANCE._replace(
    decide=_limited_balance,
    price_points=(_limited_balance_prices, ssftrl.set_price_point),
    learned=MARKET_WIDTH + placed_of.width,
)

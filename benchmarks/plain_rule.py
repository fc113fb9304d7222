"""The paper's rule in straightforward Python, for the peers. It validates nothing."""

P = 3


def decide(state: dict, request: dict, horizon: int) -> dict:
    """`state` starts as `{"t": 0, "load": {}}`, and is updated in place."""
    state["t"] += 1
    load = state["load"]
    scale = 4 * (1 + state["t"] / horizon)
    best, best_price = None, float("inf")
    for option in request["options"]:
        price = sum(
            amount * P * ((4 * P + load.get(name, 0.0)) / scale) ** (P - 1)
            for name, amount in option["load"].items()
        )
        if price < best_price:
            best, best_price = option, price
    for name, amount in best["load"].items():
        load[name] = load.get(name, 0.0) + amount
    return {
        "key": request["key"],
        "seq": request["seq"] or 0,
        "epoch": 0,
        "option": best["id"],
        "fraction": 1.0,
        "price": best_price,
    }

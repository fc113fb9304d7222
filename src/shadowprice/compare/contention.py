"""Whether a model leaves the policies anything to decide."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from shadowprice.compare.runs import Run, run_policy, with_policy
from shadowprice.config.settings import NO_COST, Model
from shadowprice.core.feasible import FINE, ORACLE
from shadowprice.ledger.menu_batch import validate
from shadowprice.ledger.rules import Rules
from shadowprice.records.block import Block


@dataclass(frozen=True)
class Contention:
    """Of one key, or summed over several."""

    requests: int = 0
    # The fewest that any policy declined.
    declined: int = 0
    # The keys at which a policy can do better or worse: in balance since a job has several
    # options, and in welfare since load has a cost or meets a limit.
    open_keys: int = 0

    def __add__(self, other: "Contention") -> "Contention":
        return Contention(
            self.requests + other.requests,
            self.declined + other.declined,
            self.open_keys + other.open_keys,
        )


def contention_of(
    key: str, rules: Rules, blocks: list[bytes], runs: Mapping[str, Run]
) -> Contention:
    run = min(runs.values(), key=lambda run: run.result.declined)
    if run.engines:
        # Its events change the resources, and may bring both options and limits.
        is_open = True
    elif rules.engine.welfare:
        is_open = has_cost(rules.settings.model) or _meets_a_limit(key, rules, blocks, runs)
    else:
        is_open = any(_offers_a_choice(rules, Block.from_bytes(data)) for data in blocks)
    return Contention(run.result.decided, run.result.declined, int(is_open))


def has_cost(model: Model) -> bool:
    if model.cost.kind == "power":
        return any(resource.weight or resource.linear for resource in model.resources.values())
    return model.cost.kind != NO_COST


def _offers_a_choice(rules: Rules, block: Block) -> bool:
    forms, (_, findings) = block.events["form"], validate(rules.engine.catalog, block)
    several = (forms < ORACLE) & (findings["fault"] == FINE) & (findings["options"] > 1)
    return bool((several | (forms == ORACLE)).any())


def _meets_a_limit(key: str, rules: Rules, blocks: list[bytes], runs: Mapping[str, Run]) -> bool:
    """With no cost, `greedy` serves all that it can. Does it earn more without the limits?"""
    settings, model = rules.settings, rules.settings.model
    greedy = runs.get("greedy") or run_policy(key, with_policy(settings, "greedy"), blocks)
    unlimited = {name: replace(own, limit=math.inf) for name, own in model.resources.items()}
    settings = replace(settings, model=replace(model, resources=unlimited))
    free = run_policy(key, with_policy(settings, "greedy"), blocks)
    return not math.isclose(_profit(greedy), _profit(free))


def _profit(run: Run) -> float:
    return sum(score.objective for score in run.scores.values())

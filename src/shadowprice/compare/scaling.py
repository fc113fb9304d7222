"""A config and a log as they would be with every limit and capacity multiplied by one factor."""

import copy
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from shadowprice.compare.logs import Log
from shadowprice.config.checked import Config
from shadowprice.config.settings import Settings
from shadowprice.core.feasible import CHANGE
from shadowprice.formats.request import Change
from shadowprice.records.block import Block


def scaled_config(config: Config, factor: float) -> Config:
    keys = {key: _settings(own, factor) for key, own in config.keys.items()}
    return replace(config, default=config.default and _settings(config.default, factor), keys=keys)


def scaled_log(log: Log, factor: float) -> Log:
    """Its change events are scaled too."""
    scaled = copy.copy(log)
    scaled.config, scaled.blocks = scaled_config(log.config, factor), log.blocks.copy()
    for key, blocks in log.blocks.items():
        scaled.blocks[key] = [
            with_changes(data, lambda one: _sized(one, factor)) for data in blocks
        ]
    return scaled


def _settings(settings: Settings, factor: float) -> Settings:
    model = settings.model
    resources = {name: _sized(own, factor) for name, own in model.resources.items()}
    cost = replace(model.cost, terms=tuple(_sized(term, factor) for term in model.cost.terms))
    return replace(settings, model=replace(model, resources=resources, cost=cost))


def with_changes(data: bytes, edit: Callable[[Change], Change]) -> bytes:
    """A block, with each of its change events edited."""
    block = Block.from_bytes(data)
    events, text = block.events, bytearray(block.text)
    rows = np.flatnonzero(events["form"] == CHANGE).tolist()
    for row in rows:
        change = msgspec.json.decode(block.spec(row), type=Change)
        spec = msgspec.json.encode(edit(change))
        events["spec_at"][row], events["spec_size"][row] = len(text), len(spec)
        text += spec
    return (
        Block(events, block.offers, block.amounts, bytes(text), block.names).to_bytes()
        if rows
        else data
    )


def _sized(item: Any, factor: float) -> Any:
    """A resource, a term of a cost, or a change."""

    def times(size: Any) -> Any:
        if isinstance(size, dict):
            return {dimension: times(own) for dimension, own in size.items()}
        # As it would be typed: 1.1 times 100 is 110, and 0.7 times 90 holds 63.
        return size and float(f"{size * factor:.15g}")

    names = (name for name in ("capacity", "limit") if hasattr(item, name))
    return replace(item, **{name: times(getattr(item, name)) for name in names})

"""Profit over the optimum under limits, on the streams of `tests/support/markets.py`."""

import msgspec
import numpy as np

from benchmarks.experiment import table
from shadowprice.compare.comparison import compare
from shadowprice.compare.logs import Log
from shadowprice.config.load import read_config
from shadowprice.formats.packing import Batch
from tests.support.markets import FAMILIES

POLICIES = ("adaptive", "pid", "dual-descent", "msvv", "greedy")
SEEDS = range(3)


def ratios(config: dict, log: list[dict]) -> list[float]:
    texts = list(map(msgspec.json.encode, log))
    found = compare(
        Log(read_config(config), [Batch("log", range(len(log)), texts, texts)]), POLICIES
    )
    return [found.policies[name] / found.optimum for name in POLICIES]


def main() -> None:
    rows = [
        [family.__name__, *np.mean([ratios(*family(seed)) for seed in SEEDS], axis=0)]
        for family in FAMILIES
    ]
    table(["Stream", *(f"`{name}`" for name in POLICIES)], rows)


if __name__ == "__main__":
    main()

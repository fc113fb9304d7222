"""The paper's claim as an experiment: every policy, as more and more of a stream turns hostile.

It draws `docs/sweep.png`, and prints the tables of `docs/results.md`.
"""

import argparse
import itertools
import json
import tomllib
from pathlib import Path

import matplotlib
import msgspec
import numpy as np

from shadowprice.compare.comparison import compare
from shadowprice.compare.logs import Log
from shadowprice.config.load import read_config
from shadowprice.config.settings import FOR_LIMITS, POLICIES
from shadowprice.formats.logs import read_log
from shadowprice.formats.packing import Batch, pack
from shadowprice.ledger.ledger import Ledger
from shadowprice.ledger.ordering.waiting import ListBag
from shadowprice.ledger.rules import Rules
from shadowprice.records.outputs import Summary
from shadowprice.simulate import Scenario

CASES = Path("../shared/cases")
PROBLEMS, PLACEMENTS = ("balance", "welfare"), ("first", "last", "scattered")
SHARES = (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1)


def fitting(problem: str) -> list[str]:
    return [
        name
        for name, problems in POLICIES.items()
        if problem in problems and name not in FOR_LIMITS
    ]


def table(header: list[str], rows: list[list]) -> None:
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else cell for cell in row)
        print("| " + " | ".join(cells) + " |")


def sweep(problem: str, requests: int, seeds: int) -> np.ndarray:
    """Objective over optimum, by placement, share, seed and policy."""
    ratios = []
    for placement, share, seed in itertools.product(PLACEMENTS, SHARES, range(seeds)):
        scenario = Scenario(problem, requests, adversarial=share, placement=placement, seed=seed)
        texts = [msgspec.json.encode(request) for request in scenario.stream()]
        config = read_config(tomllib.loads(scenario.config()) | {"seed": seed})
        found = compare(Log(config, [Batch("simulated", range(len(texts)), texts, texts)]))
        ratios.append([found.policies[name] / found.optimum for name in fitting(problem)])
    return np.reshape(ratios, (len(PLACEMENTS), len(SHARES), seeds, -1))


def draw(sweeps: dict[str, np.ndarray], path: Path) -> None:
    matplotlib.use("Agg")
    from matplotlib import pyplot

    figure, grid = pyplot.subplots(
        2, 3, figsize=(12, 7), sharex=True, sharey="row", layout="constrained"
    )
    colours = dict(zip(POLICIES, ["black", *pyplot.cm.tab10.colors], strict=False))
    percents = np.multiply(SHARES, 100)
    for row, (problem, ratios) in zip(grid, sweeps.items(), strict=True):
        for axes, placement, runs in zip(row, PLACEMENTS, ratios, strict=True):
            for name, own in zip(fitting(problem), runs.transpose(2, 0, 1), strict=True):
                ours = name == "adaptive"
                style = {"color": colours[name], "zorder": 2 + ours}
                axes.plot(
                    percents, own.mean(axis=1), label=name, linewidth=1.2 + 1.6 * ours, **style
                )
                axes.fill_between(
                    percents, own.min(axis=1), own.max(axis=1), alpha=0.1, lw=0, **style
                )
            axes.set_title(f"{problem}: hostile requests {placement}")
            axes.grid(alpha=0.3)
        balance = problem == "balance"
        row[0].set_ylabel("cost / optimum (lower is better)" if balance else "profit / optimum")
        row[0].set_ylim((0.98, None) if balance else (-0.02, 1.02))
        row[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for axes in grid[-1]:
        axes.set_xlabel("hostile share of the stream, %")
    figure.savefig(path, dpi=90)


def closed(case: Path, history: Path | None = None, **changes) -> list[Summary]:
    config = read_config(tomllib.loads((case / "config.toml").read_text()) | changes)

    def blocks(path: Path) -> list[bytes]:
        with path.open("rb") as file:
            return [b.to_bytes() for batch in read_log("log", file, config) for _, b in pack(batch)]

    ledger = Ledger("k", Rules(config.default), ListBag())
    if history:
        ledger.on_history(blocks(history))
    outputs = [*ledger.on_log(blocks(case / "requests.jsonl.gz")), *ledger.on_end()]
    return [output for output in outputs if isinstance(output, Summary) and output.closed]


def over_the_whole_log(case: Path, summaries: list[Summary]) -> float:
    """The objective if all epochs' loads are charged together."""
    cost = Rules(read_config(case / "config.toml").default).engine.cost
    total = cost.value(np.sum([list(summary.load.values()) for summary in summaries], axis=0))
    value = sum(summary.value for summary in summaries)
    return value - total if summaries[0].problem == "welfare" else total


def shared_cases() -> None:
    rows, horizons, robustness = {problem: [] for problem in PROBLEMS}, [], []
    for case in sorted(CASES.iterdir()):
        optimum = json.loads((case / "expected.json").read_text())["optimum"]
        [usual] = closed(case)
        others = [closed(case, policy=name)[0].objective for name in fitting(usual.problem)]
        rows[usual.problem].append([case.name, *(x / optimum for x in (*others, usual.bound))])
        wrong = [closed(case, horizon=round(usual.horizon * k)) for k in (0.1, 0.5, 1, 2, 10)]
        horizons.append([case.name, *(over_the_whole_log(case, run) / optimum for run in wrong)])
        guarded = [closed(case, robustness=r)[0].objective for r in (0, 0.25, 0.5, 0.9)]
        robustness.append([case.name, *(x / optimum for x in guarded)])
        for history in case.glob("history.*"):
            [taught] = closed(case, history)
            print(f"\n{case.name} with its history: {taught.objective / optimum:.3f}")
    for problem in PROBLEMS:
        table([problem, *(f"`{name}`" for name in fitting(problem)), "bound"], rows[problem])
    table(["Horizon", "÷10", "÷2", "right", "x2", "x10"], horizons)
    table(["Robustness", "0", "0.25", "0.5", "0.9"], robustness)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=6)
    args = parser.parse_args()
    sweeps = {problem: sweep(problem, args.requests, args.seeds) for problem in PROBLEMS}
    draw(sweeps, Path("docs/sweep.png"))
    for problem, ratios in sweeps.items():
        means = ratios.mean(axis=2)
        worst = means.max(axis=(0, 1)) if problem == "balance" else means.min(axis=(0, 1))
        rows = [["calm", *means[0, 0]], ["mean", *means.mean(axis=(0, 1))], ["worst", *worst]]
        table([problem, *(f"`{name}`" for name in fitting(problem))], rows)
    if CASES.is_dir():
        shared_cases()
    else:
        print(f"\nThe shared cases are left out: there is no {CASES}.")


if __name__ == "__main__":
    main()

"""Check a config, and a log if one is given, and say which guarantees apply."""

import argparse
from collections.abc import Iterable
from typing import TYPE_CHECKING

from shadowprice.cli import arguments
from shadowprice.cli.text import say

if TYPE_CHECKING:
    from shadowprice.config.checked import Config
    from shadowprice.configure.audit import Audit, Promise

_SHOWN = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="*", metavar="LOG", help="a file, folder or glob")
    arguments.add_config(parser)


def run(args: argparse.Namespace) -> int:
    from shadowprice.configure import remarks
    from shadowprice.configure.audit import promises
    from shadowprice.formats.lists import read_config

    config = read_config(args.config)
    promised = promises(config)
    found = _audit(args.inputs, config) if args.inputs else None
    say(f"{args.config} is valid.")
    for promise, keys in promised.items():
        _print_promise(promise, _whose(keys, alone=len(promised) == 1))
    if config.default is None:
        say("Any other key is rejected, since only these have resources.")
    _print_paragraph(remarks.on_guesses(config.provenance))
    if found is None:
        return 0
    _print_paragraph(remarks.on_reading(config, found))
    _print_paragraph(remarks.on_deciding(found))
    return 1 if found.result.lost or not found.result.decided else 0


def _audit(inputs: list[str], config: "Config") -> "Audit":
    from shadowprice.cli.progress import showing_progress
    from shadowprice.cli.reading import read_logs
    from shadowprice.configure.audit import audit
    from shadowprice.warming import compiling_policies

    with compiling_policies(config) as cold, showing_progress(cold) as progress:
        return audit(config, read_logs(inputs, config, progress), progress)


def _print_paragraph(lines: Iterable[str]) -> None:
    for place, line in enumerate(lines):
        if not place:
            say()
        say(line)


def _whose(keys: list[str | None], alone: bool) -> str:
    if None in keys:
        return "Every key" if alone else "Every key not named below"
    more = f" and {len(keys) - _SHOWN:,} more" if len(keys) > _SHOWN else ""
    return ("Key " if len(keys) == 1 else "Keys ") + ", ".join(map(repr, keys[:_SHOWN])) + more


def _print_promise(promise: "Promise", whose: str) -> None:
    say(f"{whose}: {promise.problem} with {promise.policy}.")
    if promise.guarantee is None:
        is_default = promise.policy == "adaptive"
        why = "it needs a cost that curves" if is_default else "this policy has none"
        say(f"  No guarantee: {why}.")
    elif not promise.losses:
        scope = {
            "adaptive": ", up to a constant",
            "ssftrl": ", for its stochastic half" if promise.problem == "welfare" else "",
            "hedge": ", in expectation",
        }.get(promise.policy, "")
        say(f"  Applies: {promise.guarantee}{scope}, while loads are within max_load.")
    for loss in promise.losses:
        say(f"  Lost: {loss}.")

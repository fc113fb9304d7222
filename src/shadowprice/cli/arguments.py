"""Arguments that several commands share."""

import argparse
import re
from collections.abc import Callable

from shadowprice.config.settings import POLICIES


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, metavar="FILE", help="the TOML config")


def add_policy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--policy", metavar="NAME", help=f"in place of the config's: {', '.join(POLICIES)}"
    )


def add_logs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a log file, a folder, a glob, or - for standard input",
    )


def add_initial_state(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--initial-state",
        action="append",
        default=[],
        metavar="DIR",
        help="start keys from a replay's --export-state; for a key in several, the last counts",
    )


def add_history(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--history",
        action="append",
        default=[],
        metavar="LOG",
        help="a past log, from which each key learns where and when its demand comes",
    )


def take_beam_flags(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(beam_flags=[])
    parser.epilog = "Any other option goes to Beam, such as --runner=FlinkRunner."


def within(kind: Callable[[str], float], least: float, most: float) -> Callable[[str], float]:
    """An argument type for a number in a range."""

    def number(text: str) -> float:
        value = kind(text)
        if not least <= value <= most:
            raise argparse.ArgumentTypeError(f"{text} is not from {least:,} to {most:,}")
        return value

    return number


def address(text: str) -> tuple[str, int]:
    """An argument type for where to listen, which by default is on loopback."""
    match = re.fullmatch(r"(?:\[(.+)\]:|([^:]+):)?([0-9]{1,5})", text)
    if not match or int(match[3]) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not PORT or HOST:PORT")
    return match[1] or match[2] or "127.0.0.1", int(match[3])

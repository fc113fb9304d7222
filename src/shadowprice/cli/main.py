"""The `shadowprice` command: parses arguments, keeps logs quiet, and sets the exit status."""

import argparse
import gc
import logging
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import metadata
from typing import Any

from shadowprice.cli import (
    change,
    check,
    compare,
    init,
    monitor,
    play,
    replay,
    serve,
    simulate,
    state,
    stream,
    warm,
)
from shadowprice.cli.text import complain
from shadowprice.config.notices import ConfigWarning
from shadowprice.config.table import suggest
from shadowprice.errors import GuaranteeWarning, InputWarning, ShadowpriceError, UsageError
from shadowprice.tuning import tune_memory, tune_threads

_COMMANDS = {
    "init": init,
    "check": check,
    "replay": replay,
    "stream": stream,
    "serve": serve,
    "monitor": monitor,
    "change": change,
    "state": state,
    "compare": compare,
    "simulate": simulate,
    "play": play,
    "warm": warm,
}
# The warnings that this command has shown. Each file of a folder may give the same one.
_SHOWN: set[str] = set()


def command() -> None:
    """The entry point."""
    tune_memory()
    tune_threads()
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parse(argv)
    _set_up_logs(args.verbose)
    _SHOWN.clear()
    try:
        status: int = _COMMANDS[args.command].run(args)
        if sys.stdout is not None:
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has what it wanted, as with `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        complain("interrupted")
        return 128 + signal.SIGINT
    except (ShadowpriceError, OSError) as error:
        if args.verbose:
            traceback.print_exc()
        complain(f"error: {error}")
        return 2 if isinstance(error, UsageError) else 1
    return status


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="shadowprice", description="Online load balancing and admission with dual prices."
    )
    parser.add_argument("--version", action="version", version=metadata.version("shadowprice"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        about = module.__doc__
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--verbose", action="store_true", help="show logs and tracebacks")
    args, rest = parser.parse_known_args(argv)
    command = commands.choices[args.command]
    if rest and "beam_flags" not in args:
        flag = rest[0].partition("=")[0]
        command.error(f"unknown argument {flag!r}; {suggest(flag, command._option_string_actions)}")
    args.beam_flags = rest
    return args


def _set_up_logs(verbose: bool) -> None:
    if verbose:
        logging.basicConfig(level=logging.INFO)
    else:
        logging.disable(logging.CRITICAL)
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
        warnings.simplefilter("ignore")
    warnings.simplefilter("always", ConfigWarning)
    warnings.simplefilter("always", GuaranteeWarning)
    warnings.simplefilter("always", InputWarning)
    warnings.showwarning = _show_warning


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if str(message) not in _SHOWN:
        _SHOWN.add(str(message))
        complain(f"warning: {message}")

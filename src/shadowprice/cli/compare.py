"""Run every policy on a log, and compare them with the best choices in hindsight."""

import argparse
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from shadowprice.cli import arguments
from shadowprice.cli.files import replacing
from shadowprice.cli.text import complain, counted, report_faults, say
from shadowprice.errors import ShadowpriceError, UsageError
from shadowprice.formats.text.figures import figure

if TYPE_CHECKING:
    from shadowprice.compare.comparison import Comparison, Standing
    from shadowprice.compare.logs import Log
    from shadowprice.compare.progress import Progress
    from shadowprice.compare.versus import Variant
    from shadowprice.config.checked import Config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_logs(parser)
    arguments.add_config(parser)
    arguments.add_history(parser)
    parser.add_argument(
        "--versus", action="append", default=[], metavar="CONFIG", help="also run this config"
    )
    parser.add_argument(
        "--scale",
        type=_factors,
        action="extend",
        default=[],
        metavar="N,N",
        help="also run with all limits and capacities multiplied by each of these, such as 0.9,1.1",
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument("--report", metavar="FILE.html", help="also write a page with plots")


def _factors(text: str) -> list[float]:
    """A factor of 0 is refused, so "0,9" is never taken for two of them."""
    try:
        return list(map(arguments.within(float, 1e-6, 1e6), text.split(",")))
    except (ValueError, argparse.ArgumentTypeError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not factors above 0, such as 0.9,1.1"
        ) from None


def run(args: argparse.Namespace) -> int:
    from shadowprice.allocator import load_config
    from shadowprice.cli.progress import showing_progress
    from shadowprice.compare import versus, worth
    from shadowprice.compare.as_json import as_json
    from shadowprice.compare.comparison import compare, policies_worth_running
    from shadowprice.warming import compiling_policies

    config, others = load_config(args.config), [(path, load_config(path)) for path in args.versus]
    traced = 0
    if args.report is not None:
        from shadowprice.compare import report

        _check_target(Path(args.report), report.SIGNATURE)
        traced = report.PLOTTED_KEYS
    policies = policies_worth_running(config)
    try:
        with compiling_policies(config, policies) as cold, showing_progress(cold) as progress:
            history = _history(args, args.config, progress)
            log = _read(args, config, progress)
            comparison = compare(
                log, traced=traced, history=history, progress=progress, warn=complain
            )
            variants = list(_variants(args, log, others, progress))
            limits = (
                worth.ranked_limits(comparison, history, progress)
                if traced
                else worth.limits_of(comparison)
            )
    except MemoryError:
        raise ShadowpriceError("the log does not fit in memory; compare a part of it") from None
    report_faults(comparison.result)
    if not comparison.keys:
        cause = "" if comparison.result.rejected else ": the log is empty"
        raise ShadowpriceError(f"nothing could be decided{cause}")
    if history and history.keys().isdisjoint(key.key for key in comparison.keys):
        raise UsageError(f"--history has none of the log's keys, only such as {min(history)!r}")
    for name, other in variants:
        if other.result.rejected != comparison.result.rejected:
            complain(f"warning: {name} does not decide the same requests")
            report_faults(other.result)
    tables = versus.side_by_side(comparison, variants) if variants else []
    if args.report is not None:
        page = report.render(comparison, limits, tables)
        _check_target(Path(args.report), report.SIGNATURE)
        with replacing(args.report) as file:
            file.write(page.encode())
    if args.json:
        print(json.dumps(as_json(comparison, limits, variants), allow_nan=False))
        return 0
    _print_basis(comparison)
    for standing in comparison.problems.values():
        say()
        _print_table(standing, sum(key.problem == standing.problem for key in comparison.keys))
    for headings, rows in tables:
        say()
        _print_columns([headings, *rows])
    if args.report is not None:
        say(f"The report is in {args.report}")
    return 0


def _read(args: argparse.Namespace, config: "Config", progress: "Progress") -> "Log":
    from shadowprice.cli.reading import read_logs
    from shadowprice.compare.logs import Log

    if args.versus and (pipes := list(filter(_is_pipe, [*args.inputs, *args.history]))):
        raise UsageError(f"--versus reads each log once for each config, and {pipes[0]} is a pipe")
    return Log(config, read_logs(args.inputs, config, progress))


def _is_pipe(name: str) -> bool:
    return name == "-" or Path(name).is_fifo()


def _history(
    args: argparse.Namespace, path: str, progress: "Progress", factor: float = 1
) -> dict[str, bytes]:
    from shadowprice.cli.history import learn_history
    from shadowprice.compare.scaling import scaled_config
    from shadowprice.formats.lists import read_config

    if not args.history:
        return {}
    progress.begin("Learning from the history")
    # Only `adaptive` learns, whichever policy is configured.
    config = read_config(path, "adaptive")
    return learn_history(args.history, config if factor == 1 else scaled_config(config, factor))


def _variants(
    args: argparse.Namespace, log: "Log", others: list[tuple[str, "Config"]], progress: "Progress"
) -> Iterator["Variant"]:
    from shadowprice.compare.comparison import compare
    from shadowprice.compare.scaling import scaled_log
    from shadowprice.compare.versus import Variant

    for path, config in others:
        history = _history(args, path, progress)
        yield Variant(
            path, compare(_read(args, config, progress), history=history, progress=progress)
        )
    for factor in args.scale:
        history = _history(args, args.config, progress, factor)
        yield Variant(
            f"scale {factor:g}",
            compare(scaled_log(log, factor), history=history, progress=progress),
        )


def _check_target(path: Path, signature: str) -> None:
    if not path.parent.is_dir():
        raise UsageError(f"--report: there is no folder {path.parent}")
    if not path.exists():
        return
    if not path.is_file():
        raise UsageError(f"--report: {path} is not a file")
    with path.open("rb") as file:
        if file.read(len(signature)) not in (b"", signature.encode()):
            raise UsageError(f"--report: {path} exists, and is not an earlier report")


def _print_basis(comparison: "Comparison") -> None:
    from shadowprice.compare import basis

    if guessed := basis.guessed(comparison.config.provenance):
        for line in [*guessed, ""]:
            say(line)
    account = basis.account(comparison)
    width = max(len(label) for label, _ in account)
    for label, text in account:
        say(f"{label.ljust(width)}  {text}")


def _print_table(standing: "Standing", keys: int) -> None:
    from shadowprice.compare import verdict

    measure, yardstick = verdict.measure(standing), verdict.yardstick(standing)
    sizes = f"{counted(standing.requests, 'request')} of {counted(keys, 'key')}"
    way = "Lower" if standing.problem == "balance" else "Higher"
    say(f"{sizes} in {counted(standing.epochs, 'epoch')}. {way} {measure} is better.")
    say()
    more = verdict.usage_headings(standing)
    rows = [("  policy", measure, *more, f"over {yardstick}", f"{standing.configured} is")]
    if standing.best.bound is not None:
        rows.append((f"  {yardstick}", figure(standing.best.bound), *[""] * (len(more) + 2)))
    for row in verdict.ranking(standing):
        name = ("* " if row.configured else "  ") + row.name
        edge = verdict.edge(standing, row) or "(configured)"
        usage = verdict.usage_cells(standing, row)
        rows.append((name, figure(row.objective), *usage, verdict.ratio(row), edge))
    _print_columns(rows)
    say()
    for line in [*verdict.answer(standing), *verdict.caveats(standing), *verdict.notes(standing)]:
        say(line)


def _print_columns(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        say("   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())
